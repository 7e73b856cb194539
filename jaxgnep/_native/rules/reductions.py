"""Reductions, running sums and sorts, each in a number of maps that grows like a logarithm."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from ..graph import folding
from ..graph.graph import Graph
from ..graph.nodes import INDEX, Cells
from .context import Context, Rule
from .entrywise import is_nan

_CHAIN = 8  # Terms that one pass of a loop combines. Longer rows are reduced as a tree.
OPERATIONS = {"sum": "add_any", "prod": "mul"} | {
    name: name for name in ("and", "max", "min", "or")
}


def reduce(graph: Graph, name: str, dtype: np.dtype, *factors: Cells) -> Cells:
    """Combine along the last axis the entries of one array, or the products of two."""
    *shape, length = factors[0].shape
    if not factors[0].size:
        return np.full(shape, identity(graph, name, dtype))
    chains = -(-length // _CHAIN)
    width = -(-length // chains)
    if chains > 1:
        padding = np.full((*shape, chains * width - length), identity(graph, name, dtype))
        factors = tuple(np.concatenate([each, padding], -1) for each in factors)
        partial = reduce(graph, name, dtype, *(f.reshape(*shape, chains, width) for f in factors))
        return reduce(graph, name, dtype, partial)
    terms = (_product(graph, *(each[..., k] for each in factors)) for k in range(length))
    total = next(terms)
    for term in terms:
        total = graph.map(name, total, term)
    return total


def reduce_groups(
    graph: Graph, name: str, dtype: np.dtype, groups: Int[np.ndarray, " terms"], *factors: Cells
) -> tuple[Int[np.ndarray, " count"], Cells]:
    """The distinct `groups`, which must be sorted, and what the terms of each one reduce to."""
    if not groups.size:
        return groups, np.zeros(0, np.int32)
    is_first = np.append(True, groups[1:] != groups[:-1])
    ranks = np.arange(groups.size) - np.flatnonzero(is_first)[is_first.cumsum() - 1]
    longest = int(ranks.max()) + 1
    width = -(-longest // -(-longest // _CHAIN))
    begins = ranks % width == 0
    rows = np.full((len(factors), begins.sum(), width), identity(graph, name, dtype))
    rows[:, begins.cumsum() - 1, ranks % width] = factors
    partial = reduce(graph, name, dtype, *rows)
    if longest == width:
        return groups[begins], partial
    return reduce_groups(graph, name, dtype, groups[begins], partial)


def identity(graph: Graph, name: str, dtype: np.dtype) -> Cells:
    """Its zero is not structural, as that would spread to a sum that is zero."""
    return graph.constant(folding.identity(name, dtype), dtype)


def sorted_by(graph: Graph, arrays: Sequence[Cells], keys: int) -> list[Cells]:
    """Along the last axis, stably, by the first `keys` arrays. The last result is the order."""
    positions = np.broadcast_to(graph.constant(range(arrays[0].shape[-1]), INDEX), arrays[0].shape)
    arrays = [each.copy() for each in (*arrays, positions)]
    for low, high in _merge_exchange(positions.shape[-1]):
        swaps = _precedes(graph, arrays[-1][..., high], arrays[-1][..., low])
        for key in reversed(arrays[:keys]):
            first, second = key[..., low], key[..., high]
            swaps = graph.map("and", swaps, graph.map("not", _precedes(graph, first, second)))
            swaps = graph.map("or", swaps, _precedes(graph, second, first))
        for array in arrays:
            first, second = array[..., low], array[..., high]
            array[..., low] = graph.map("select", swaps, second, first)
            array[..., high] = graph.map("select", swaps, first, second)
    return arrays


def _product(graph: Graph, *factors: Cells) -> Cells:
    return factors[0] if len(factors) == 1 else graph.map("mul", *factors)


def _rows(a: Cells, axes: Sequence[int]) -> Cells:
    """With the `axes` as one, which comes last."""
    others = [axis for axis in range(a.ndim) if axis not in axes]
    length = math.prod(a.shape[axis] for axis in axes)
    return a.transpose(*others, *axes).reshape(*(a.shape[axis] for axis in others), length)


def _reduction(at: Context, a: Cells) -> Cells:
    graph, name = at.graph, OPERATIONS[at.step.name.removeprefix("reduce_")]
    rows = _rows(a, at.params["axes"])
    if name != "add_any" or rows.shape[-1] <= _CHAIN or not (are_zero := graph.is_zero(rows)).any():
        return reduce(graph, name, at.dtype, rows)
    totals = np.where(graph.is_structural(rows).any(-1), *_zeros(graph, at.dtype))
    terms = np.flatnonzero(~are_zero)
    groups, sums = reduce_groups(
        graph, name, at.dtype, terms // rows.shape[-1], rows.ravel()[terms]
    )
    totals.flat[groups] = sums
    return totals


def _zeros(graph: Graph, dtype: np.dtype) -> tuple[Cells, Cells]:
    return graph.structural_zero(dtype), graph.constant(0, dtype)


def _position_of_extreme(at: Context, a: Cells) -> Cells:
    """A tournament, in which a tie goes to the earlier entry and NaN beats all numbers."""
    graph, beats = at.graph, "gt" if at.step.name == "argmax" else "lt"
    values = _rows(a, at.params["axes"])
    positions = np.broadcast_to(graph.constant(range(values.shape[-1]), at.dtype), values.shape)
    while (length := values.shape[-1]) > 1:
        first, second, odd = (
            slice(0, length - 1, 2),
            slice(1, None, 2),
            slice(length // 2 * 2, None),
        )
        wins = graph.map(beats, values[..., second], values[..., first])
        wins = _or_only_nan(graph, wins, values[..., second], values[..., first])
        values, positions = (
            np.concatenate(
                [graph.map("select", wins, x[..., second], x[..., first]), x[..., odd]], -1
            )
            for x in (values, positions)
        )
    return positions[..., 0]


def _or_only_nan(graph: Graph, flags: Cells, a: Cells, other: Cells) -> Cells:
    """`flags`, or else whether `a` is NaN and `other` is not."""
    if graph.dtype(a).kind != "f":
        return flags
    return graph.map("or", flags, graph.map("and", is_nan(graph, a), graph.map("eq", other, other)))


def _running(at: Context, a: Cells) -> Cells:
    """By Sklansky's prefix network (1960)."""
    name, result = OPERATIONS[at.step.name.removeprefix("cum")], a.copy()
    rows = np.moveaxis(result, at.params["axis"], -1)[..., :: -1 if at.params["reverse"] else 1]
    length = rows.shape[-1]
    for span in (2**level for level in range((length - 1).bit_length())):
        later = np.flatnonzero(np.arange(length) & span)
        rows[..., later] = at.graph.map(name, rows[..., later // span * span - 1], rows[..., later])
    return result


def _sort(at: Context, *arrays: Cells) -> list[Cells]:
    axis = at.params["dimension"]
    rows = sorted_by(at.graph, [np.moveaxis(a, axis, -1) for a in arrays], at.params["num_keys"])
    return [np.moveaxis(each, -1, axis) for each in rows[:-1]]


def _precedes(graph: Graph, a: Cells, b: Cells) -> Cells:
    """NaN comes last."""
    return _or_only_nan(graph, graph.map("lt", a, b), b, a)


def _merge_exchange(length: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batcher's sorting network (Knuth, volume 3, algorithm 5.2.2M): the pairs of each round."""
    largest = p = 2 ** (length - 1).bit_length() // 2
    while p:
        q, r, distance = largest, 0, p
        while distance:
            low = np.flatnonzero(np.arange(length - distance) & p == r)
            if low.size:
                yield low, low + distance
            q, r, distance = q // 2, p, q - p
        p //= 2


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _reduction for name in OPERATIONS},
    **dict.fromkeys(("argmax", "argmin"), _position_of_extreme),
    **dict.fromkeys(("cummax", "cummin", "cumprod", "cumsum"), _running),
    "sort": _sort,
}
