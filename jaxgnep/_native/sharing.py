"""Work that all members of a batch have in common, such as the factorization behind a Jacobian."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._program.flat import Program, Slot, Step
from . import choice
from .region import Batches, Region, mapped, natively


def with_shared_work(region: Region, batches: Batches) -> Callable[..., Any] | None:
    """The region as two, if that is worth it along one of its axes.

    The first may mix tangents with other values, so this must wait until the region is lowered.
    """
    for flags in batches:
        common, own = _divided(region.program, flags)
        if choice.is_worth_sharing(region.program, common):
            return mapped(partial(_in_two_regions, region, common, own), batches)
    return None


def _divided(program: Program, is_batched: Sequence[bool]) -> tuple[list[Step], list[Step]]:
    """The steps that are the same for all members, and the rest."""
    batched = {slot for slot, flag in zip(program.inputs, is_batched, strict=True) if flag}
    common, own = list[Step](), list[Step]()
    for step in program.steps:
        if batched.isdisjoint(step.inputs):
            common.append(step)
        else:
            own.append(step)
            batched.update(step.outputs)
    return common, own


def _in_two_regions(region: Region, common: list[Step], own: list[Step], *operands: Array) -> Any:
    program = region.program
    values = program.constants | dict(zip(program.inputs, operands, strict=True))
    read = {*program.outputs, *(slot for step in own for slot in step.inputs)}
    shared = [slot for step in common for slot in step.outputs if slot in read]
    found = natively(region.name, partial(_run, common, values, shared))
    values |= zip(shared, found, strict=True)
    return natively(region.name, partial(_run, own, values, program.outputs))


def _run(steps: list[Step], given: dict[Slot, Any], wanted: list[Slot]) -> list[Array]:
    values = dict(given)
    for step in steps:
        values |= zip(step.outputs, step(*(values[slot] for slot in step.inputs)), strict=True)
    return [jnp.asarray(values[slot]) for slot in wanted]
