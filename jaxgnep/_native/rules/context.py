"""What a rule is given."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..._program.flat import Program, Step
from ..graph.graph import Graph
from ..graph.nodes import Cells

G, A = TypeVar("G"), TypeVar("A")  # A kind of graph, and what stands for an array in it.


class StepContext(NamedTuple, Generic[G, A]):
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


Context = StepContext[Graph, Cells]
# From the operands to the one result, or to a list of them.
Rule = Callable[..., Cells | list[Cells]]
