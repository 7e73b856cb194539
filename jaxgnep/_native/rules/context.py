"""What a rule is given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ..._program.flat import Program, Step
from ..graph.graph import Graph
from ..graph.nodes import Cells

G = TypeVar("G")
A = TypeVar("A")  # What stands for an array in a graph.


class Builder(Protocol[A]):
    """What the graph of cells and that of arrays have in common."""

    def constant(self, values: Any, dtype: np.dtype) -> A: ...

    def map(self, name: str, *operands: A, dtype: np.dtype | None = None) -> A: ...

    def dtype(self, a: A, /) -> np.dtype: ...

    def are_constant(self, a: A, /) -> bool: ...

    def values(self, a: A, /) -> np.ndarray: ...


@dataclass(slots=True)
class StepContext(Generic[G, A]):
    graph: G
    program: Program
    step: Step
    translate: Callable[[G, Program, Sequence[A]], list[A]]  # For its bodies.

    @property
    def params(self) -> dict[str, Any]:
        return self.step.params

    @property
    def types(self) -> list[Any]:
        """Of the results."""
        return [self.program.types[slot] for slot in self.step.outputs]

    @property
    def dtype(self) -> np.dtype:
        """Of the first result."""
        return self.program.types[self.step.outputs[0]].dtype

    def run(self, body: int, operands: Sequence[A]) -> list[A]:
        """One of the step's bodies, which picks its own from all the step's `operands`."""
        program, positions = self.step.bodies[body]
        return self.translate(self.graph, program, [operands[k] for k in positions])


def translated(
    graph: Builder[A],
    program: Program,
    arguments: Sequence[A],
    apply: Callable[[Step, Iterator[A]], list[A]],
) -> list[A]:
    """The program's results. `apply` gives a step's, and need not read its operands."""
    values = dict(zip(program.inputs, arguments, strict=True))

    def read(slot: int) -> A:
        if slot not in values:
            values[slot] = graph.constant(program.constants[slot], program.types[slot].dtype)
        return values[slot]

    for step in program.steps:
        values.update(zip(step.outputs, apply(step, map(read, step.inputs)), strict=True))
    return list(map(read, program.outputs))


Context = StepContext[Graph, Cells]
# From the operands to the one result, or to a list of them.
Rule = Callable[..., Any]
