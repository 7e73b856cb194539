"""A region under `vmap`, which only notes its axis. That becomes the lanes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax.interpreters import batching
from jaxtyping import Array

from .._program.flat import Program, Slot, Step
from . import choice
from .explanation import noting
from .region import Batches, Region, by_xla, mapped, natively, primitive, sharded


def _vmap(operands: Any, axes: Any, *, region: Region, batches: Batches) -> tuple[Any, Any]:
    pairs = zip(operands, axes, strict=True)
    operands = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    batches = tuple(axis is not None for axis in axes), *batches
    common, own = _divided(region.program, batches[0])
    if reason := sharded(operands):
        with noting(region.name, reason):
            results = by_xla(*operands, region=region, batches=batches)
    elif choice.is_worth_sharing(region.program, common):
        results = mapped(partial(_in_two_regions, region, common, own), batches)(*operands)
    else:
        results = primitive.bind(*operands, region=region, batches=batches)
    return results, [0] * len(results)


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
    """So the columns of a Jacobian share one factorization."""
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


batching.primitive_batchers[primitive] = _vmap
