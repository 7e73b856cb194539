"""The primitives that only move entries. All but a concatenation change no more than a view."""

import numpy as np

from ..views import View
from .context import Context, Rule


def _slice(at: Context, a: View) -> View:
    steps = at.params["strides"] or [1] * len(a.shape)
    cuts = zip(at.params["start_indices"], at.types[0].shape, steps, strict=True)
    for axis, cut in enumerate(cuts):
        a = at.graph.cut(a, axis, *cut)
    return a


def _split(at: Context, a: View) -> list[View]:
    sizes = list(map(int, at.params["sizes"]))
    pairs = zip(np.cumsum([0, *sizes]).tolist(), sizes, strict=False)
    return [at.graph.cut(a, at.params["axis"], *pair) for pair in pairs]


def _without(a: View, *axes: int) -> View:
    return a.axes(k for k in range(len(a.shape)) if k not in axes)


def _unstack(at: Context, a: View) -> list[View]:
    axis = at.params["axis"]
    return [_without(a.cut(axis, k, 1), axis) for k in range(a.shape[axis])]


def _stack(at: Context, *parts: View) -> View:
    axis, shape = at.params["axis"], parts[0].shape
    others = [k for k in range(len(shape) + 1) if k != axis]
    return at.graph.joined(
        [a.spread((*shape[:axis], 1, *shape[axis:]), others) for a in parts], axis
    )


def _reshape(at: Context, a: View) -> View:
    order = at.params["dimensions"]
    return at.graph.reshaped(a if order is None else a.axes(order), at.types[0].shape)


def _reverse(at: Context, a: View) -> View:
    for axis in at.params["dimensions"]:
        a = a.cut(axis, a.shape[axis] - 1, a.shape[axis], -1)
    return a


def _tile(at: Context, a: View) -> View:
    shape = [length for pair in zip(at.params["reps"], a.shape, strict=True) for length in pair]
    return at.graph.reshaped(a.spread(shape, range(1, len(shape), 2)), at.types[0].shape)


def _pad(at: Context, a: View, value: View) -> View:
    graph = at.graph

    def filler(axis: int, length: int) -> View:
        return value.broadcast((*a.shape[:axis], max(length, 0), *a.shape[axis + 1 :]))

    if not a.size:
        return value.broadcast(at.types[0].shape)
    for axis, (low, high, interior) in enumerate(at.params["padding_config"]):
        before, length, after = a.shape[:axis], a.shape[axis], a.shape[axis + 1 :]
        if interior:
            others = [k for k in range(len(a.shape) + 1) if k != axis + 1]
            entries = a.spread((*before, length, 1, *after), others)
            a = graph.joined(
                [entries, value.broadcast((*before, length, interior, *after))], axis + 1
            )
            a = graph.reshaped(a, (*before, length * (interior + 1), *after))
            a = a.cut(axis, 0, a.shape[axis] - interior)
        a = graph.joined([filler(axis, low), a, filler(axis, high)], axis)
        a = graph.cut(a, axis, max(-low, 0), at.types[0].shape[axis])
    return a


def _iota(at: Context) -> View:
    shape, axis = at.types[0].shape, at.params["dimension"]
    return at.graph.counting(shape[axis], at.dtype).spread(shape, [axis])


RULES: dict[str, Rule] = {
    "broadcast_in_dim": lambda at, a: a.spread(
        at.types[0].shape, at.params["broadcast_dimensions"]
    ),
    "concatenate": lambda at, *parts: at.graph.joined(parts, at.params["dimension"]),
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda at, a: _without(a, *at.params["dimensions"]),
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda at, a: a.axes(at.params["permutation"]),
    "unstack": _unstack,
}
