"""What a rule is given."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._program.flat import Program, Step
from ..graph.graph import Graph
from ..graph.nodes import Cells


class Context(NamedTuple):
    graph: Graph
    program: Program
    step: Step
    translate: Callable[[Graph, Program, Sequence[Cells]], list[Cells]]  # For its bodies.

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

    def run(self, body: int, operands: Sequence[Cells]) -> list[Cells]:
        """One of the step's bodies, which picks its own from all the step's `operands`."""
        program, positions = self.step.bodies[body]
        return self.translate(self.graph, program, [operands[k] for k in positions])


# From the operands to the one result, or to a list of them.
Rule = Callable[..., Cells | list[Cells]]
