"""Solving one square system."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float, Int

from .._transforms.control import fori_loop
from .._transforms.hardware import Hardware
from .lapack import piecewise

# Up to this size LAPACK is no faster, in a batch often slower, and takes longer to compile.
_TINY = 160  # Entries of the matrix and the right-hand sides.
_SMALL = 32  # Rows.


class Factors(NamedTuple):
    """An LU factorization. A tiny matrix is kept as it is, and eliminated by each solve."""

    matrix: Float[Array, "n n"]
    order: Int[Array, " n"] | None

    def solve(self, rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """A singular matrix gives a result that is not finite."""
        if self.order is None:
            return _gauss_jordan(self.matrix, rhs)
        return piecewise(_substitute, self.matrix.size * rhs.shape[1])(self.matrix, self.order, rhs)


def factorize(matrix: Float[Array, "n n"], columns: int = 1) -> Factors:
    """With partial pivoting, for right-hand sides of about so many `columns`."""
    # An accelerator would launch several kernels for each row of the elimination.
    is_tiny = matrix.size + len(matrix) * columns <= _TINY
    if is_tiny and (len(matrix) <= 1 or not Hardware.current().is_accelerator):
        return Factors(matrix, None)
    return Factors(*piecewise(_lu, len(matrix) ** 3)(matrix))


def solve_square(matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return factorize(matrix, rhs.shape[1]).solve(rhs)


def solve_definite(matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """By Cholesky, for a symmetric matrix. The result is NaN unless it is positive definite."""

    def solve(matrix: Array, rhs: Array) -> Array:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), rhs)

    return piecewise(solve, len(matrix) ** 2 * max(rhs.shape))(matrix, rhs)


def lower_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's, from the lower triangle. Its last entry is NaN unless the matrix is definite."""
    cholesky = partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    return piecewise(cholesky, len(matrix) ** 3)(matrix)


def solve_with(lower: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """From a `lower_factor`."""

    def solve(lower: Array, rhs: Array) -> Array:
        half = partial(jax.lax.linalg.triangular_solve, lower, left_side=True, lower=True)
        return half(half(rhs), transpose_a=True)

    return piecewise(solve, lower.size)(lower, rhs[:, None])[:, 0]


def _lu(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Int[Array, " n"]]:
    factors, swaps, order = jax.lax.linalg.lu(matrix)
    return factors, _unrolled_order(swaps) if len(matrix) <= _SMALL else order


def _substitute(factors: Array, order: Array, rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    solve = partial(jax.lax.linalg.triangular_solve, factors, left_side=True)
    return solve(solve(rhs.at[order].get(mode="promise_in_bounds"), lower=True, unit_diagonal=True))


def _unrolled_order(swaps: Int[Array, " n"]) -> Int[Array, " n"]:
    """The rows' permutation in one kernel. JAX's own loop takes several for each swap."""
    order = jnp.arange(len(swaps), dtype=swaps.dtype)
    for k in reversed(range(len(swaps))):
        order = jnp.where(order == k, swaps[k], jnp.where(order == swaps[k], k, order))
    return order


def _gauss_jordan(matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Each row pivots on its largest entry.

    With the usual choice, the largest of a column, an ill-conditioned system is left with a large
    residual, and Newton's method crawls on degenerate games.
    """
    n = len(matrix)

    def entry(array: Array, *index: Array | slice) -> Array:
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def eliminate(k: Array, tableau: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(tableau, k, keepdims=False, allow_negative_indices=False)
        pivot = jax.lax.argmax(jnp.abs(row[:n]), 0, jnp.int32)
        # The pivot must become exactly one, which a division by way of a reciprocal may miss.
        row = jnp.where(
            jnp.arange(row.size, dtype=pivot.dtype) == pivot, 1, row / entry(row, pivot)
        )
        others = tableau - entry(tableau, slice(None), pivot)[:, None] * row[None]
        return jnp.where(jnp.arange(n)[:, None] == k, row, others)

    tableau = fori_loop(n, eliminate, jnp.hstack([matrix, rhs]))
    permutation, solution = jnp.split(tableau, [n], axis=1)
    return permutation.T @ solution
