"""What JAX leaves to LAPACK, as calls of the routines in `llvm/dense.py`."""

import math
from typing import Any

import numpy as np

from ..graph.graph import Graph
from ..graph.nodes import INDEX, Call, Cells, Pointer
from .context import Context, Rule
from .entrywise import is_finite
from .indexing import take
from .reductions import reduce, sorted_by


def _call(graph: Graph, routine: str, blocks: list[Cells], *sizes: int) -> None:
    """Of a routine that works in place on `blocks`, each of which is a stack of arrays."""
    cells, pointers = np.concatenate(blocks, None), (Pointer(each.flat[0]) for each in blocks)
    arguments: Any = *pointers, len(blocks[0]), *sizes
    graph.nodes.append(Call(routine, graph.dtype(blocks[0]), arguments, cells, cells))


def _stack(a: Cells) -> Cells:
    return a.reshape(math.prod(a.shape[:-2]), *a.shape[-2:])


def _shaped(at: Context, *results: Cells) -> list[Cells]:
    return [each.reshape(kind.shape) for each, kind in zip(results, at.types, strict=True)]


def _identities(graph: Graph, count: int, size: int, dtype: np.dtype) -> Cells:
    return graph.packed(np.tile(graph.constant(np.eye(size), dtype), (count, 1, 1)))


def _lu(at: Context, a: Cells) -> list[Cells]:
    graph, (count, m, n) = at.graph, _stack(a).shape
    order = np.tile(graph.constant(range(m), INDEX), (count, 1))
    if not a.size:
        return _shaped(at, a, order[:, :0], order)
    blocks = [graph.packed(_stack(a)), graph.block((count, min(m, n)), INDEX), graph.packed(order)]
    _call(graph, "lu", blocks, m, n)
    return _shaped(at, *blocks)


def _cholesky(at: Context, a: Cells) -> Cells:
    """A pivot that is not positive makes the last one NaN, and JAX makes all the rest so too."""
    graph, is_lower = at.graph, np.tri(a.shape[-1], dtype=bool)
    factors = graph.packed(_stack(a), is_lower)
    _call(graph, "cholesky", [factors], a.shape[-1])
    zero, nan = graph.constant([0, np.nan], at.dtype)
    exists = graph.map("gt", factors[:, -1:, -1:], zero)
    return graph.map("select", exists, np.where(is_lower, factors, zero), nan).reshape(a.shape)


def _triangular_solve(at: Context, a: Cells, b: Cells) -> Cells:
    """Transposed and reversed, every case is a lower triangle on the left."""
    graph, params, a, rhs = at.graph, at.params, _stack(a), _stack(b)
    is_turned = params["transpose_a"] == params["left_side"]
    a, rhs = a.mT if is_turned else a, rhs if params["left_side"] else rhs.mT
    order = slice(None, None, 1 if params["lower"] != is_turned else -1)
    a, x = a[:, order, order], graph.packed(rhs[:, order])
    is_read = np.tri(a.shape[-1], dtype=bool)
    if (strides := _strides(graph, a)) is None:
        a = graph.packed(a, is_read)
        strides = a[0].size, a.shape[-1], 1
    arguments = Pointer(x.flat[0]), Pointer(a.flat[0]), *x.shape, *strides, params["unit_diagonal"]
    reads = np.concatenate([x, a[:, is_read]], None)
    graph.nodes.append(Call("substitute", at.dtype, arguments, reads, x.ravel()))
    return (x[:, order] if params["left_side"] else x[:, order].mT).reshape(b.shape)


def _strides(graph: Graph, a: Cells) -> tuple[int, ...] | None:
    """If `a` is a strided view of one block, as the factors of an LU are."""
    first, grid = int(a.flat[0]), np.indices(a.shape)
    strides = tuple(int(a.take(1, axis, mode="clip").flat[0]) - first for axis in range(a.ndim))
    is_regular = np.array_equal(a, first + np.tensordot(strides, grid, 1))
    low, high = int(a.min()), int(a.max())
    is_inside = any(low in block and high in block for block in graph.blocks)
    return strides if is_regular and is_inside else None


def _normalised(graph: Graph, a: Cells, dtype: np.dtype) -> tuple[Cells, Cells]:
    """Matrices with entries of at most one, and their scales, which are NaN unless finite."""
    largest = reduce(graph, "max", dtype, graph.map("abs", a).reshape(len(a), 1, -1))
    largest = graph.map("max", largest, graph.constant(np.finfo(dtype).tiny, dtype))
    scales = graph.map("select", is_finite(graph, largest), largest, graph.constant(np.nan, dtype))
    return graph.packed(graph.map("div", a, scales[:, None])), scales


def _reordered(graph: Graph, rows: Cells, order: Cells, scales: Cells) -> Cells:
    """The first rows of each matrix in this `order`. All are NaN where its scale is."""
    (count, size, length), dtype = rows.shape, graph.dtype(rows)
    # A rotation by no angle, made for another lane's sake, can turn -0 into +0. So does this.
    rows = graph.map("add", rows, graph.constant(0, dtype))
    firsts = graph.map("mul", order, graph.constant(length, INDEX))
    offsets = np.arange(count)[:, None, None] * size * length + np.arange(length)
    places = graph.map("add", firsts[:, :, None], graph.constant(offsets, INDEX))
    rows = np.concatenate([take(graph, rows, places), rows[:, order.shape[1] :]], axis=1)
    return graph.map(
        "select", is_finite(graph, scales)[:, None], rows, graph.constant(np.nan, dtype)
    )


def _eigh(at: Context, a: Cells) -> list[Cells]:
    graph, a, n = at.graph, _stack(a), a.shape[-1]
    is_given = np.tri(n, dtype=bool) if at.params["lower"] else np.tri(n, dtype=bool).T
    a, scales = _normalised(graph, np.where(is_given, a, a.mT), at.dtype)
    vectors = _identities(graph, len(a), n, at.dtype)
    _call(graph, "eigh", [a, vectors], n)
    values, order = sorted_by(graph, [graph.map("mul", a.diagonal(0, 1, 2), scales)], 1)
    values = graph.map("add", values, graph.constant(0, at.dtype))  # As in `_reordered`.
    return _shaped(at, _reordered(graph, vectors, order, scales).mT, values)


def _svd(at: Context, a: Cells) -> list[Cells]:
    graph, is_wide = at.graph, a.shape[-2] < a.shape[-1]
    if not a.size:
        eyes = (np.eye(*kind.shape[-2:]) if k else 0 for k, kind in enumerate(at.types))
        pairs = zip(eyes, at.types, strict=True)
        return [graph.constant(np.broadcast_to(eye, kind.shape), at.dtype) for eye, kind in pairs]
    a, scales = _normalised(graph, _stack(a).mT if is_wide else _stack(a), at.dtype)
    count, m, n = a.shape
    left, right = (_identities(graph, count, size, at.dtype) for size in (m, n))
    _call(graph, "svd", [a, left, right], m, n)
    diagonal = graph.map("mul", a.diagonal(0, 1, 2), scales)
    values, order = sorted_by(graph, [graph.map("neg", graph.map("abs", diagonal))], 1)
    values = graph.map("neg", values)
    if not at.params["compute_uv"]:
        return _shaped(at, values)
    is_negative = graph.map("lt", diagonal, graph.constant(0, at.dtype))[:, :, None]
    right = graph.map("select", is_negative, graph.map("neg", right), right)
    left = left if at.params["full_matrices"] else left[:, :n]
    left, right = (_reordered(graph, rows, order, scales) for rows in (left, right))
    return _shaped(at, values, *((right.mT, left) if is_wide else (left.mT, right)))


RULES: dict[str, Rule] = {
    "cholesky": _cholesky,
    "eigh": _eigh,
    "lu": _lu,
    "svd": _svd,
    "triangular_solve": _triangular_solve,
}
