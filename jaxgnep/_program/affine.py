"""Whether a traced function is affine, from its primitives alone."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from .flat import Program, Step
from .table import Kind, Linearity


def is_affine(program: Program) -> bool:
    """In its first input. If in doubt, it is not."""
    varying = {program.inputs[0]}
    for step in program.steps:
        if any(varies := [slot in varying for slot in step.inputs]):
            if not is_linear(step, program, varies):
                return False
            flags = varies if step.kind is Kind.COPY else [True] * len(step.outputs)
            varying.update(slot for slot, flag in zip(step.outputs, flags, strict=True) if flag)
    return True


def is_linear(step: Step, program: Program, varies: Sequence[bool]) -> bool:
    """Whether the table says so of these operands, with the others held or zero."""
    if isinstance(step.rule, str) or not all(is_inexact(program.types[k]) for k in step.outputs):
        return False  # No index or test may vary.
    positions = [k for k, flag in enumerate(varies) if flag]
    return {
        Linearity.NONE: False,
        Linearity.JOINT: True,
        Linearity.EACH: len(positions) == 1,
        Linearity.FIRST: positions == [0],
        Linearity.SECOND: positions == [1],
    }[step.rule.linearity]


def is_inexact(kind: Any) -> bool:
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.inexact)
