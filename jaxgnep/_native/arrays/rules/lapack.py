"""Matrix products and factorizations, as calls of SciPy's BLAS and LAPACK."""

import math
from typing import NamedTuple

import numpy as np

from ...graph.nodes import INDEX
from ...rules.entrywise import convert
from ..graph import Graph
from ..nodes import Call
from ..views import View
from .context import Context, Rule
from .reductions import total

_WORTH_A_CALL = 1000  # Multiplications. A smaller product is a loop.
_WORTH_A_TRIANGLE = 64  # Rows of a symmetric product, of which only half is then worked out.


class _Matrix(NamedTuple):
    """A stack of matrices, as Fortran sees it."""

    first: View
    lead: int
    is_turned: bool  # It is stored by rows, so Fortran sees its transpose.

    @staticmethod
    def of(graph: Graph, a: View) -> "_Matrix":
        first, (rows, columns), (down, across) = _firsts(a, 2), a.shape[-2:], a.strides[-2:]
        if (across == 1 or columns == 1) and (down >= columns or rows == 1):
            return _Matrix(first, max(down, columns), True)
        if (down == 1 or rows == 1) and (across >= rows or columns == 1):
            return _Matrix(first, max(across, rows), False)
        return _Matrix.of(graph, View.of(graph.whole(a), a.shape))


def _firsts(a: View, rank: int) -> View:
    return a.axes(range(len(a.shape) - rank))


def _turned(a: View) -> View:
    rank = len(a.shape)
    return a.axes([*range(rank - 2), rank - 1, rank - 2])


def _call(
    graph: Graph, routine: str, results: list[View], *arguments: View | float | str, reuse: int = 1
) -> None:
    batch = next(each.shape for each in arguments if isinstance(each, View))
    name = {"float32": "s", "float64": "d"}.get(results[0].dtype.name, "") + routine
    graph.nodes.append(Call(name, batch, arguments, [each.buffer for each in results], reuse))


def _dot(at: Context, left: View, right: View) -> View:
    """Both operands are first given all the axes of the result, and then those that are summed."""
    graph, shape, (summed, batch) = at.graph, at.types[0].shape, at.params["dimension_numbers"]
    if not (left.size and right.size):
        return graph.constant(0, at.dtype)
    whole, operands, free = (*shape, *(left.shape[k] for k in summed[0])), [], len(batch[0])
    inner = range(len(shape), len(whole))
    for a, its_summed, its_batch in zip((left, right), summed, batch, strict=True):
        own = [k for k in range(len(a.shape)) if k not in (*its_summed, *its_batch)]
        places = [*range(len(its_batch)), *range(free, free := free + len(own)), *inner]
        a = convert(graph, a, at.dtype).axes([*its_batch, *own, *its_summed])
        operands.append(a.spread(whole, places))
    a, b = operands

    # An axis of the batch along which one operand is broadcast makes the other's matrices larger.
    stack, rows, columns = (
        [k for k in range(len(shape)) if (bool(a.strides[k]), bool(b.strides[k])) == moves]
        for moves in ((True, True), (True, False), (False, True))
    )
    m, n, k = (math.prod(whole[axis] for axis in axes) for axes in (rows, columns, inner))
    outer = [*stack, *rows, *columns]
    if at.dtype.kind != "f" or m * n * k < _WORTH_A_CALL or k == 1 or m * n == 1:
        is_by_rows = bool(columns) and b.strides[columns[-1]] == 1
        order = [*stack, *rows, *inner, *columns] if is_by_rows else [*outer, *inner]
        terms = graph.map("mul", a.axes(order), b.axes(order))
        return total(graph, terms, [order.index(axis) for axis in inner]).spread(shape, outer)
    counts = [whole[axis] for axis in stack]
    a = graph.reshaped(a.axes([*stack, *rows, *inner]), (*counts, m, k))
    b = graph.reshaped(b.axes([*stack, *inner, *columns]), (*counts, k, n))
    product = graph.once(("product", a, b), [a, b], lambda: _product(graph, a, b))
    return View.of(product.buffer, [whole[axis] for axis in outer]).spread(shape, outer)


def _product(graph: Graph, a: View, b: View) -> View:
    (*counts, m, k), n = a.shape, b.shape[-1]
    if m == 1:
        return _product(graph, _turned(b), _turned(a))
    c, left, right = (
        graph.variable((*counts, m, n), a.dtype),
        *(_Matrix.of(graph, x) for x in (a, b)),
    )
    if n == 1:
        sizes = ("T", k, m) if left.is_turned else ("N", m, k)
        step = right.lead if right.is_turned else 1
        _call(graph, "gemv", [c], *sizes, 1.0, *left[:2], right.first, step, 0.0, _firsts(c, 2), 1)
    elif a == _turned(b) and m >= _WORTH_A_TRIANGLE:
        letters = "U", "NT"[left.is_turned]
        _call(
            graph,
            "syrk",
            [c],
            *letters,
            m,
            k,
            1.0,
            *left[:2],
            0.0,
            _firsts(c, 2),
            m,
            reuse=min(m, k),
        )
        rows = graph.counting(m, INDEX).spread((m, m), [0])
        return View.of(
            graph.whole(graph.map("select", graph.map("ge", rows, _turned(rows)), c, _turned(c))),
            c.shape,
        )
    else:  # Fortran is to find the transpose.
        letters = "TN"[right.is_turned], "TN"[left.is_turned]
        factors = *right[:2], *left[:2]
        _call(
            graph,
            "gemm",
            [c],
            *letters,
            n,
            m,
            k,
            1.0,
            *factors,
            0.0,
            _firsts(c, 2),
            n,
            reuse=min(m, n, k),
        )
    return c


def _lu(at: Context, a: View) -> list[View]:
    graph, (*counts, m, n) = at.graph, a.shape
    if not a.size:
        return [a, graph.constant(0, INDEX), graph.constant(np.arange(m), INDEX)]
    factors = graph.overwritable(_turned(a))
    swaps, order, info = (graph.variable((*counts, size), INDEX) for size in (min(m, n), m, 1))
    arrays = _firsts(factors, 2), m, _firsts(swaps, 1), _firsts(info, 1)
    _call(graph, "getrf", [factors, swaps, info], m, n, *arrays, reuse=min(m, n))
    swaps = graph.map("sub", swaps, graph.constant(1, INDEX))
    swaps = View.of(graph.whole(swaps), swaps.shape)
    _call(graph, "permutation", [order], _firsts(order, 1), m, _firsts(swaps, 1), min(m, n))
    return [_turned(factors), swaps, order]


def _cholesky(at: Context, a: View) -> View:
    """Unless it is positive definite, all of it is NaN."""
    graph, (*counts, n, _) = at.graph, a.shape
    factors, info = graph.overwritable(a), graph.variable((*counts, 1, 1), INDEX)
    _call(
        graph, "potrf", [factors, info], "U", n, _firsts(factors, 2), n, _firsts(info, 2), reuse=n
    )
    exists = graph.map("eq", info, graph.constant(0, INDEX))
    return graph.map("select", exists, factors, graph.constant(np.nan, at.dtype))


def _triangular_solve(at: Context, a: View, b: View) -> View:
    graph, params, (rows, columns) = at.graph, at.params, b.shape[-2:]
    matrix, x = _Matrix.of(graph, a), graph.overwritable(b)
    half, unit = "UL"[params["lower"] != matrix.is_turned], "NU"[params["unit_diagonal"]]
    is_turned, arrays = params["transpose_a"] != matrix.is_turned, (*matrix[:2], _firsts(x, 2))
    if params["left_side"] and columns == 1:
        _call(graph, "trsv", [x], half, "NT"[is_turned], unit, rows, *arrays, 1)
    else:  # Fortran sees the transposed system.
        letters = "LR"[params["left_side"]], half, "TN"[is_turned], unit
        _call(
            graph,
            "trsm",
            [x],
            *letters,
            columns,
            rows,
            1.0,
            *arrays,
            columns,
            reuse=min(rows, columns),
        )
    return x


RULES: dict[str, Rule] = {
    "cholesky": _cholesky,
    "dot_general": _dot,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}
