"""What LAPACK does for JAX, as loops that a kernel can hold.

Each function takes and returns what the primitive of its name does. They index their stacks of
matrices by hand, since `vmap` would turn an update into a scatter.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .operations import at, put

Matrices = Float[Array, "*stack n n"]

_MOST_SWEEPS = 30  # Of Jacobi's method, which converges quadratically.


def lu(matrix: Float[Array, "*stack m n"]) -> list[Array]:
    rows, columns = _indices(matrix)
    steps = min(matrix.shape[-2:])

    def eliminate(k: Array, carry: list[Array]) -> list[Array]:
        matrix, swaps, order = carry
        sizes = jnp.where(rows >= k, jnp.abs(at(matrix, k, -1)), -1)
        chosen = lax.argmax(sizes, sizes.ndim - 2, jnp.int32)[..., None]

        def swapped(array: Array) -> tuple[Array, Array]:
            row = jnp.take_along_axis(array, chosen, -2, mode="promise_in_bounds")
            return jnp.where(
                rows == k, row, jnp.where(rows == chosen, at(array, k, -2), array)
            ), row

        (matrix, row), (column, pivot) = swapped(matrix), swapped(at(matrix, k, -1))
        factors = column / jnp.where(pivot == 0, 1, pivot)
        rest = jnp.where(columns == k, factors, matrix - factors * row)
        matrix = jnp.where((rows > k) & (columns >= k), rest, matrix)
        return [matrix, put(swaps, chosen[..., 0], k, -1), swapped(order)[0]]

    order = jnp.broadcast_to(rows, (*matrix.shape[:-1], 1))
    matrix, swaps, order = _loop(steps, eliminate, [matrix, order[..., :steps, 0], order])
    return [matrix, swaps, order[..., 0]]


def cholesky(matrix: Matrices) -> list[Array]:
    rows, columns = _indices(matrix)

    def eliminate(k: Array, matrix: Array) -> Array:
        column = at(matrix, k, -1)
        column /= jnp.sqrt(at(column, k, -2))
        return jnp.where(
            columns > k, matrix - column * column.mT, jnp.where(columns == k, column, matrix)
        )

    factor = jnp.where(rows >= columns, _loop(rows.size, eliminate, matrix), 0)
    return [jnp.where(jnp.isnan(factor[..., -1:, -1:]), jnp.nan, factor)]


def triangular_solve(
    matrix: Matrices,
    rhs: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> list[Array]:
    if transpose_a == left_side:
        matrix, lower = matrix.mT, not lower
    rows = _indices(matrix)[0]

    def substitute(step: Array, rhs: Array) -> Array:
        k = step if lower else rows.size - 1 - step
        column, found = at(matrix, k, -1), at(rhs, k, -2)
        found = found if unit_diagonal else found / at(column, k, -2)
        is_open = rows > k if lower else rows < k
        return jnp.where(is_open, rhs - column * found, jnp.where(rows == k, found, rhs))

    solution = _loop(rows.size, substitute, rhs if left_side else rhs.mT)
    return [solution if left_side else solution.mT]


def eigh(matrix: Matrices, *, lower: bool, **_: Any) -> list[Array]:
    """By Jacobi's rotations, each of which zeroes one entry."""
    rows, columns = _indices(matrix)
    matrix = jnp.where((rows >= columns) == lower, matrix, matrix.mT)
    firsts, seconds = (jnp.asarray(each, jnp.int32) for each in np.triu_indices(rows.size, 1))

    def rotate(pair: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        p, q = at(firsts, pair)[0], at(seconds, pair)[0]
        pp, pq, qq = (at(at(carry[0], i, -2), j, -1) for i, j in ((p, p), (p, q), (q, q)))
        cotangent = (qq - pp) / (2 * pq)
        tangent = jnp.where(pq == 0, 0, 1 / (jnp.abs(cotangent) + jnp.sqrt(1 + cotangent**2)))
        cosine = lax.rsqrt(1 + tangent**2)
        sine = cosine * jnp.where(cotangent < 0, -tangent, tangent)

        def turned(array: Array, axis: int) -> Array:
            first, second = at(array, p, axis), at(array, q, axis)
            array = put(array, cosine * first - sine * second, p, axis)
            return put(array, sine * first + cosine * second, q, axis)

        return turned(turned(carry[0], -1), -2), turned(carry[1], -1)

    rounding = jnp.finfo(matrix.dtype).eps * jnp.abs(matrix).max((-2, -1), keepdims=True, initial=0)

    def goes_on(carry: tuple[Array, tuple[Array, Array]]) -> Array:
        sweeps, (matrix, _) = carry
        return (sweeps < _MOST_SWEEPS) & jnp.any((jnp.abs(matrix) > rounding) & (rows < columns))

    def sweep(carry: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        return carry[0] + 1, _loop(firsts.size, rotate, carry[1])

    identity = jnp.where(rows == columns, 1, jnp.zeros_like(matrix))
    matrix, vectors = lax.while_loop(goes_on, sweep, (jnp.int32(0), (matrix, identity)))[1]
    values = jnp.where(rows == columns, matrix, 0).sum(-1, keepdims=True)
    is_before = (values < values.mT) | ((values == values.mT) & (rows < columns))
    ranks = is_before.sum(-2, jnp.int32, keepdims=True)
    order = lax.argmax(ranks.mT == columns, matrix.ndim - 2, jnp.int32)[..., None, :]
    vectors, values = (
        jnp.take_along_axis(each, order, -1, mode="promise_in_bounds")
        for each in (vectors, values.mT)
    )
    return [vectors, values[..., 0, :]]


def _indices(matrix: Array) -> tuple[Int[Array, "... m 1"], Int[Array, "... 1 n"]]:
    *stack, m, n = matrix.shape
    ones = (1,) * len(stack)
    return jnp.arange(m, dtype=jnp.int32).reshape(*ones, m, 1), jnp.arange(
        n, dtype=jnp.int32
    ).reshape(*ones, 1, n)


def _loop(count: int, body: Any, first: Any) -> Any:
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, first) if count else first
