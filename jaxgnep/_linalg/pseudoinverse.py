"""Inverting `[[H, B], [A, D]]`, where `D` is diagonal, even if the matrix is singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._transforms.control import rarely
from .._transforms.stacks import one_by_one
from .elimination import solve_square
from .lapack import svd

_BATCHED_SVD = 32  # Rows. A GPU decomposes larger matrices one at a time.


class NullSpaceInverse(NamedTuple):
    inverse: Float[Array, "n+m n+m"]
    primal: Float[Array, " n"]  # Singular values of the system for the first `n` unknowns.
    dual: Float[Array, " m"]  # Those of the last `m` columns.


def saddle_point_inverse(
    matrix: Float[Array, "n+m n+m"], lengths: Float[Array, " n"], noise: Float[Array, ""]
) -> Float[Array, "n+m n+m"]:
    """By LU where that is accurate, else by `null_space_inverse`."""
    inverse = solve_square(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    accuracy = jnp.maximum(10 * noise, float(jnp.finfo(matrix.dtype).eps) ** 0.5)
    doubtful = ~jnp.all(jnp.abs(inverse).sum(axis=1) * accuracy < 1) & jnp.isfinite(matrix.sum())

    def slowly(*arrays: Array) -> Array:
        return null_space_inverse(*arrays).inverse

    if len(matrix) > _BATCHED_SVD:
        return one_by_one(doubtful, slowly, inverse, matrix, lengths, noise)
    return rarely(doubtful, lambda: slowly(matrix, lengths, noise), inverse)


def null_space_inverse(
    matrix: Float[Array, "n+m n+m"], lengths: Float[Array, " n"], noise: Float[Array, ""]
) -> NullSpaceInverse:
    """The solution whose first `n` entries times `lengths` are shortest, and then its last `m`.

    The plain pseudoinverse would trade the two parts against each other, and would square the
    angle between nearly parallel constraints.
    """
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)  # On NaN, an SVD need not return.
    left, right = jnp.split(matrix, [lengths.size], axis=1)
    undo_right, span, dual = _pseudoinverse(right, noise)
    project = jnp.eye(len(matrix), dtype=matrix.dtype) - span @ span.T
    undo_left, _, primal = _pseudoinverse(project @ left, noise)
    first = undo_left @ project
    first = _shortest(first, first @ left, lengths)
    return NullSpaceInverse(
        jnp.vstack([first, undo_right - undo_right @ left @ first]), primal, dual
    )


def _shortest(solutions: Array, row_space: Float[Array, "n n"], lengths: Array) -> Array:
    """Move each column of `solutions` along the null space, until it is shortest in `lengths`.

    Lengths count only up to a limit on their ratios. Beyond it, the rounding in a null vector
    would be used to shorten entries that the null space does not touch.
    """
    kept = lengths > 0
    middle = jnp.exp(
        jnp.log(jnp.where(kept, lengths, 1)).sum() / jnp.maximum(kept.sum(dtype=lengths.dtype), 1)
    )
    spread = float(jnp.finfo(lengths.dtype).eps) ** -0.1
    metric = jnp.clip(lengths / middle, 1 / spread, spread) ** 2
    null = jnp.eye(lengths.size, dtype=lengths.dtype) - row_space
    weighted = null * metric[None]
    return solutions - null @ solve_square(weighted @ null + row_space, weighted @ solutions)


def _pseudoinverse(matrix: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Also an orthonormal basis of the range, padded with zeros, and the singular values."""
    u, values, vt = svd(matrix)
    kept = values[None] > noise
    return (vt.T * jnp.where(kept, 1 / values[None], 0)) @ u.T, jnp.where(kept, u, 0), values
