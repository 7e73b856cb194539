"""The primitives that only move entries, on NumPy arrays of labels that stand for those."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Int

from .flat import Step

Labels = Int[np.ndarray, "..."]


def move(step: Step, *operands: Labels) -> list[Labels]:
    """The results of a step of the kind `MOVE`."""
    moved = _MOVES[step.name](*operands, **step.params)
    return list(map(np.asarray, moved if isinstance(moved, list) else [moved]))


def _broadcast(a: Labels, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Labels:
    kept = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, a.shape, strict=True):
        kept[axis] = size
    ordered = a.transpose(sorted(range(a.ndim), key=broadcast_dimensions.__getitem__))
    result = np.empty(shape, a.dtype)
    result[...] = ordered.reshape(kept)
    return result


def _slice(a: Labels, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Labels:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _pad(a: Labels, value: Labels, *, padding_config: Any, **_: Any) -> Labels:
    for axis, (low, high, interior) in enumerate(padding_config):
        a, size = a.swapaxes(axis, 0), a.shape[axis]
        padded = np.full((low + high + size + max(size - 1, 0) * interior, *a.shape[1:]), value)
        places = low + (interior + 1) * np.arange(size)
        inside = (places >= 0) & (places < len(padded))
        padded[places[inside]] = a[inside]
        a = padded.swapaxes(0, axis)
    return a


def _reshape(a: Labels, *, new_sizes: Any, dimensions: Any, **_: Any) -> Labels:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda a, *, dimensions, **_: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, *, sizes, axis, **_: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions, **_: a.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "tile": lambda a, *, reps, **_: np.tile(a, reps),
    "transpose": lambda a, *, permutation, **_: a.transpose(permutation),
    "unstack": lambda a, *, axis, **_: list(np.moveaxis(a, axis, 0)),
}
