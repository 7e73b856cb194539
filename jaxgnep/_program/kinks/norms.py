"""Recognising a Euclidean norm: the root of a sum of squares."""

import math
from typing import NamedTuple

from ..flat import Program, Slot, Step

_RESHAPES = "broadcast_in_dim", "reshape", "squeeze"


class Squares(NamedTuple):
    """The squares of an array's entries, summed over some of its axes."""

    slot: Slot
    axes: tuple[int, ...]


Makers = dict[Slot, Step]


def squared(step: Step) -> Slot | None:
    """What the step squares, if it does."""
    is_square = step.name == "square" or (step.name == "integer_pow" and step.params["y"] == 2)
    is_square |= step.name == "mul" and step.inputs[0] == step.inputs[1]
    return step.inputs[0] if is_square and step.kind else None


def norm_of(step: Step, program: Program, makers: Makers) -> list[Squares] | None:
    """The terms under the root, if the step takes a norm. Each has one sum for each result."""
    is_root = step.name == "sqrt" and step.kind is not None
    return _terms(step.inputs[0], program, makers) if is_root else None


def _terms(slot: Slot, program: Program, makers: Makers) -> list[Squares] | None:
    if (step := makers.get(slot)) is None or step.kind is None:
        return None
    if (operand := squared(step)) is not None:
        return [Squares(operand, ())]
    if step.name == "dot_general" and step.inputs[0] == step.inputs[1] and not program.shape(slot):
        left, right = step.params["dimension_numbers"][0]
        return [Squares(step.inputs[0], tuple(left))] if tuple(left) == tuple(right) else None
    if step.name == "reduce_sum":
        (operand,), axes = step.inputs, tuple(step.params["axes"])
        terms = _terms(operand, program, makers) or []
        is_plain = all(not axes and program.shape(v) == program.shape(operand) for v, axes in terms)
        return [Squares(each.slot, axes) for each in terms] if terms and is_plain else None
    keeps_the_order = step.name in _RESHAPES and not (
        step.name == "reshape" and step.params["dimensions"]
    )
    if step.name == "add" or keeps_the_order:
        size = math.prod(program.shape(slot))
        parts = [_terms(operand, program, makers) for operand in step.inputs]
        if all(parts) and all(math.prod(program.shape(each)) == size for each in step.inputs):
            return [term for part in parts for term in part or ()]
    return None
