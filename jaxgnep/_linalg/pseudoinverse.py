"""Inverting `[[H, B], [A, D]]`, where `D` is diagonal, even if the matrix is singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._control import when_any
from .elimination import solve_square
from .lapack import svd


class NullSpaceInverse(NamedTuple):
    inverse: Float[Array, "n+m n+m"]
    primal: Float[Array, " n"]  # Singular values of the system for the first `n` unknowns.
    dual: Float[Array, " m"]  # Those of the last `m` columns.


def saddle_point_inverse(
    matrix: Float[Array, "n+m n+m"], n: int, noise: Float[Array, ""]
) -> Float[Array, "n+m n+m"]:
    """By LU where that is accurate, else by `null_space_inverse`."""
    inverse = solve_square(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    accuracy = jnp.maximum(10 * noise, float(jnp.finfo(matrix.dtype).eps) ** 0.5)
    doubtful = ~(jnp.abs(inverse).sum(axis=1).max() * accuracy < 1) & jnp.isfinite(matrix.sum())
    return when_any(doubtful, lambda: null_space_inverse(matrix, n, noise).inverse, inverse)


def null_space_inverse(
    matrix: Float[Array, "n+m n+m"], n: int, noise: Float[Array, ""]
) -> NullSpaceInverse:
    """The solution whose first `n` entries are shortest; the last `m` are then shortest too.

    The plain pseudoinverse would trade the two parts against each other, and would square the
    angle between nearly parallel constraints.
    """
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)  # On NaN, an SVD need not return.
    left, right = matrix[:, :n], matrix[:, n:]
    undo_right, span, dual = _pseudoinverse(right, noise)
    project = jnp.eye(len(matrix), dtype=matrix.dtype) - span @ span.T
    undo_left, _, primal = _pseudoinverse(project @ left, noise)
    first = undo_left @ project
    return NullSpaceInverse(
        jnp.vstack([first, undo_right - undo_right @ left @ first]), primal, dual
    )


def _pseudoinverse(matrix: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Also an orthonormal basis of the range, padded with zeros, and the singular values."""
    u, values, vt = svd(matrix)
    kept = values > noise
    return (vt.T * jnp.where(kept, 1 / values, 0)) @ u.T, u * kept, values
