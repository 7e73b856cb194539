"""A function whose work on the values that it closed over is done once, beforehand."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .closure import Closure
from .evaluation import Run, run_step
from .flat import Program, Slot, Step

T = TypeVar("T")
U = TypeVar("U")

_SPREADING = "broadcast_in_dim", "iota"  # Quicker to make again than to read.


def hoisted(
    function: Callable[[T], U],
    example: T,
    instead: Callable[[Program, Step], Run | None] = lambda *_: None,
) -> Callable[[T], U]:
    """`instead` may replace the steps that lie in no loop or branch."""
    closure = Closure.of(function, example)
    program = closure.program()

    def run(step: Step, values: dict[Slot, Any]) -> None:
        operands, other = [values[slot] for slot in step.inputs], instead(program, step)
        results = other(*operands) if other else run_step(step, operands)
        values.update(zip(step.outputs, results, strict=True))

    known, later = dict(program.constants), []
    for step in program.steps:
        is_invariant = not step.has_effects and all(slot in known for slot in step.inputs)
        if is_invariant:
            run(step, known)
        if not is_invariant or step.name in _SPREADING:
            later.append(step)

    def call(argument: T) -> U:
        values = known | dict(zip(program.inputs, jax.tree.leaves(argument), strict=True))
        for step in later:
            run(step, values)
        return closure.results.with_arrays([values[slot] for slot in program.outputs])

    return call
