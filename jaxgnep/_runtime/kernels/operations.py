"""Scatters and matrix products in plainer operations, since no kernel can hold XLA's own."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

_MOST_TERMS = 4095  # XLA may hand a larger sum to a library, which no kernel can call.


def scatter(
    combine: Callable[[Array, Array], Array],
    operand: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: Any,
    **_: Any,
) -> list[Array]:
    if not updates.size or not operand.size:
        return [operand]
    targets, values = _targets(operand, indices, updates, dimension_numbers, mode), updates.ravel()

    def update(k: Array, flat: Array) -> Array:
        target = at(targets, k)[0]
        old = at(flat, target)
        return put(flat, lax.select(target >= 0, combine(old, at(values, k)), old), target)

    return [lax.fori_loop(0, targets.size, update, operand.ravel()).reshape(operand.shape)]


def _targets(
    operand: Array, indices: Array, updates: Array, dims: lax.ScatterDimensionNumbers, mode: Any
) -> Int[Array, " updates"]:
    """The flat place of each update, or -1 if it is dropped: what the reverse gather reads."""
    window = (updates.shape[axis] for axis in dims.update_window_dims)
    single = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    sizes = [1 if axis in single else next(window) for axis in range(operand.ndim)]
    places = jnp.arange(operand.size, dtype=jnp.int32).reshape(operand.shape)
    mode = mode if mode == lax.GatherScatterMode.CLIP else "fill"
    reverse = lax.GatherDimensionNumbers._make(dims)
    return lax.gather(places, indices, reverse, sizes, mode=mode, fill_value=-1).ravel()


def product(
    left: Array, right: Array, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> list[Array]:
    dtype, shapes, stacks = preferred_element_type or left.dtype, [], []
    for array, summed, batch in zip((left, right), *dimension_numbers, strict=True):
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        shapes.append([[array.shape[axis] for axis in axes] for axes in (batch, summed, free)])
        ordered = array.astype(dtype).transpose(*batch, *summed, *free)
        stacks.append(ordered.reshape(*map(math.prod, shapes[-1])))
    left, right = stacks[0][:, :, :, None], stacks[1][:, :, None, :]
    count, terms, rows, columns = shape = lax.broadcast_shapes(left.shape, right.shape)

    def add_term(k: Array, total: Array) -> Array:
        return total + at(left, k, 1) * at(right, k, 1)

    if math.prod(shape) <= _MOST_TERMS:
        total = jnp.sum(left * right, 1, dtype)
    else:
        total = lax.fori_loop(0, terms, add_term, jnp.zeros((count, 1, rows, columns), dtype))
    return [total.reshape(*shapes[0][0], *shapes[0][2], *shapes[1][2])]


def at(array: Array, index: Array, axis: int = 0) -> Array:
    """The slice at `index`, with its axis kept."""
    axis %= array.ndim
    return lax.dynamic_index_in_dim(array, index, axis, allow_negative_indices=False)


def put(array: Array, part: Array, index: Array, axis: int = 0) -> Array:
    axis %= array.ndim
    return lax.dynamic_update_slice_in_dim(array, part, index, axis, allow_negative_indices=False)
