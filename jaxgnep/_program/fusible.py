"""Operations that a GPU's compiler can fuse with their neighbours.

For small arrays, launching a kernel takes longer than its work. A scatter is a kernel or three, a
concatenation ends one, and a loop has its own for every pass.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .evaluation import Run
from .flat import Program, Step
from .windows import Layout

_SMALL = 4096  # Entries that a rewritten step may go through.
_FEW = 4  # Parts of a concatenation.


def fusible(program: Program, step: Step) -> Run | None:
    """What to run in the place of a step, if anything."""
    rule = _RULES.get(step.name) if step.kind else None
    return rule and rule(program, step)


def _by_selection(program: Program, step: Step) -> Run | None:
    """A scatter whose window spans one entry or all along each axis, as that of `x[i]` does."""
    layout, shape = Layout.of(step, program), program.shape(step.outputs[0])
    widths = {axis: layout.shape[k] for k, axis in layout.moves}
    chosen = [axis for axis, limit in zip(layout.axes, layout.limits, strict=True) if limit]
    windows = [k for k in range(len(layout.shape)) if k not in dict(layout.moves)]
    whole = (*shape, *(layout.shape[k] for k in windows))
    is_regular = all(widths.get(k, 1) == (1 if k in chosen else n) for k, n in enumerate(shape))
    overwrites = step.name == "scatter"
    may_overlap = overwrites and math.prod(whole) > math.prod(shape)
    if not is_regular or may_overlap or not 0 < math.prod(whole) <= _SMALL:
        return None
    places = dict(layout.moves) | {k: len(shape) + j for j, k in enumerate(windows)}

    def spread(array: Array, axes: Sequence[int]) -> Array:
        targets = [places[k] for k in axes]
        return jax.lax.broadcast_in_dim(
            jnp.transpose(array, np.argsort(targets).tolist()), whole, sorted(targets)
        )

    def run(target: Array, indices: Array, updates: Array) -> list[Array]:
        terms, is_met = spread(updates, range(len(layout.shape))), jnp.ones(whole, bool)
        for j, (axis, limit) in enumerate(zip(layout.axes, layout.limits, strict=True)):
            start = spread(jnp.asarray(indices)[..., j], layout.index_axes)
            start = jnp.clip(start, 0, limit) if layout.clamps else start
            is_met &= start == (jax.lax.broadcasted_iota(start.dtype, whole, axis) if limit else 0)
        if overwrites:
            return [jnp.where(is_met.reshape(shape), terms.reshape(shape), target)]
        return [target + terms.sum(range(len(shape), len(whole)), terms.dtype, where=is_met)]

    return run


def _by_padding(program: Program, step: Step) -> Run | None:
    shape, axis = program.shape(step.outputs[0]), step.params["dimension"]
    if len(step.inputs) > _FEW or not 0 < math.prod(shape) <= _SMALL:
        return None

    def run(*parts: Array) -> list[Array]:
        positions, start = jax.lax.broadcasted_iota(jnp.int32, shape, axis), 0
        result = jnp.zeros_like(parts[0], shape=shape)
        for part in parts:
            widths = [(0, 0)] * len(shape)
            widths[axis] = start, shape[axis] - start - part.shape[axis]
            padded = jnp.pad(part, widths)
            result = jnp.where(positions >= start, padded, result) if start else padded
            start += part.shape[axis]
        return [result]

    return run


_RULES = {"concatenate": _by_padding, "scatter": _by_selection, "scatter-add": _by_selection}
