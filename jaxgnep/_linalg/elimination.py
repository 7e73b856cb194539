"""Solving one square system."""

from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float, Int

from .lapack import piecewise

# Up to this size, a batch spends longer calling LAPACK than eliminating.
_TINY = 8
_SMALL = 32


def solve_square(matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """With partial pivoting. A singular matrix gives a result that is not finite."""
    if len(matrix) <= _TINY:
        return _gauss_jordan(jnp.hstack([matrix, rhs]))[:, len(matrix) :]
    return piecewise(_by_lu, len(matrix) ** 2 * max(rhs.shape))(matrix, rhs)


def solve_definite(matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """By Cholesky, for a symmetric matrix. The result is NaN unless it is positive definite."""

    def solve(matrix: Array, rhs: Array) -> Array:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), rhs)

    return piecewise(solve, len(matrix) ** 2 * max(rhs.shape))(matrix, rhs)


def _by_lu(matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    factors, swaps, order = jax.lax.linalg.lu(matrix)
    if len(matrix) <= _SMALL:
        order = _unrolled_order(swaps)
    solve = partial(jax.lax.linalg.triangular_solve, factors, left_side=True)
    return solve(solve(rhs.at[order].get(mode="promise_in_bounds"), lower=True, unit_diagonal=True))


def _unrolled_order(swaps: Int[Array, " n"]) -> Int[Array, " n"]:
    """The rows' permutation in one kernel. JAX's own loop takes several for each swap."""
    order = jnp.arange(len(swaps), dtype=swaps.dtype)
    for k in reversed(range(len(swaps))):
        order = jnp.where(order == k, swaps[k], jnp.where(order == swaps[k], k, order))
    return order


def _gauss_jordan(tableau: Float[Array, "n n+k"]) -> Float[Array, "n n+k"]:
    index = jnp.arange(len(tableau), dtype=jnp.int32)

    def entry(array: Array, position: Array, axis: int = 0) -> Array:
        return jnp.moveaxis(array, axis, 0).at[position].get(mode="promise_in_bounds")

    def eliminate(tableau: Array, k: Array) -> tuple[Array, None]:
        column = entry(tableau, k, axis=1)
        pivot = jax.lax.argmax(jnp.where(index >= k, jnp.abs(column), -1), 0, jnp.int32)
        row = entry(tableau, pivot) / entry(column, pivot)
        displaced = entry(tableau, k) - entry(column, k) * row
        others = jnp.where((index == pivot)[:, None], displaced, tableau - column[:, None] * row)
        return jnp.where((index == k)[:, None], row, others), None

    return jax.lax.scan(eliminate, tableau, index)[0]
