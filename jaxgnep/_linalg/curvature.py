"""The curvature of stacks of small symmetric blocks, whose entries are at most about one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._transforms.control import fori_loop, rarely
from .lapack import eigh, piecewise
from .partition import Owned
from .precision import Precision

Blocks = Float[Array, "count size size"]


def balanced(blocks: Blocks, balance: Float[Array, "count size"]) -> Blocks:
    return balance[:, :, None] * blocks * balance[:, None, :]


def are_dominant(blocks: Blocks) -> Bool[Array, ""]:
    """Whether Gershgorin's discs all lie to the right of zero."""
    diagonal = jnp.eye(blocks.shape[1], dtype=bool)
    return jnp.all(jnp.where(diagonal, blocks, -jnp.abs(blocks)).sum(axis=2) >= 0)


def are_definite(blocks: Blocks, diagonal: Float[Array, "count size"]) -> Bool[Array, " count"]:
    """Whether each block plus its `diagonal` has a Cholesky factor."""
    if (size := blocks.shape[1]) == 1:
        return blocks[:, 0, 0] + diagonal[:, 0] > 0
    blocks += diagonal[:, :, None] * jnp.eye(size, dtype=blocks.dtype)[None]
    return jnp.isfinite(jax.vmap(piecewise(jax.lax.linalg.cholesky, size**3))(blocks)[:, -1, -1])


def ways_down(
    blocks: Blocks, normals: Float[Array, "count size rows"], free: Bool[Array, "count size"]
) -> Float[Array, "count size"]:
    """Each block's lowest eigenvector orthogonal to `normals`, if its eigenvalue is negative."""
    precision = Precision.of(blocks.dtype)
    blocks = jnp.where(free[:, :, None] & free[:, None, :], blocks, 0)
    normals = jnp.where(free[:, :, None], normals, 0)
    if blocks.shape[1] == 1:
        falls = (blocks[:, 0] < -precision.flat) & jnp.all(normals == 0, axis=2)
        return falls.astype(blocks.dtype)
    matrices = jnp.nan_to_num(blocks + precision.stiffness * projectors(normals))
    values, vectors = jax.vmap(eigh)(matrices)
    return jnp.where(values[:, :1] < -precision.flat, vectors[:, :, 0], 0)


def are_definite_by_owner(
    run: Owned, block: Blocks, diagonal: Float[Array, "1 size"]
) -> Bool[Array, " count"]:
    """`are_definite` for owners, whose blocks lie shuffled in one matrix.

    LAPACK stops at the first pivot that fails, so it cannot say who else would.
    """
    block = jnp.where(run.together[None], block, 0)

    def eliminate(k: Array, matrix: Array) -> Array:
        later = jnp.where((jnp.arange(len(matrix)) > k) & (matrix[k, k] > 0), matrix[k], 0)
        return matrix - jnp.outer(later, later / jnp.where(matrix[k, k] > 0, matrix[k, k], 1))

    def verdicts() -> Bool[Array, " count"]:
        pivots = jnp.diag(fori_loop(diagonal.size, eliminate, block[0] + jnp.diag(diagonal[0])))
        return run.max(jnp.where(pivots > 0, 0, jnp.ones_like(diagonal))) == 0

    return rarely(~are_definite(block, diagonal)[0], verdicts, jnp.ones(run.count, bool))


def ways_down_by_owner(
    run: Owned, block: Blocks, normals: Float[Array, "1 size rows"], free: Bool[Array, "1 size"]
) -> Float[Array, " size"]:
    """`ways_down` for owners. An eigenvector may mix them, but the projection on all cannot."""
    precision, free = Precision.of(block.dtype), free[0]
    normals = jnp.where(free[None, :, None], normals, 0)
    largest = run.spread(run.max(jnp.abs(normals)))
    units = normals[0] / jnp.where(largest > 0, largest, 1)
    units /= jnp.sqrt(jnp.maximum(run.spread(run.sum(units[None] ** 2)), 1))
    matrix = block[0] + precision.stiffness * units @ units.T
    counts = run.together & free[:, None] & free[None]
    values, vectors = eigh(jnp.nan_to_num(jnp.where(counts, matrix, 0)))
    vectors = jnp.where(values[None] < -precision.flat, vectors, 0)
    projection = jnp.where(counts, vectors @ vectors.T, 0)
    # An owner's part of the trace is the number of its ways down.
    has_way = run.spread(run.sum(jnp.diag(projection)[None])) > 0.5
    longest = jnp.argmax(jnp.where(run.together, jnp.diag(projection)[None], -1), axis=1)
    return jnp.where(has_way, projection[jnp.arange(free.size), longest], 0)


def projectors(normals: Float[Array, "count size rows"]) -> Blocks:
    """The sum of the projections on each block's `normals`, whatever their lengths."""
    largest = jnp.abs(normals).max(axis=1, keepdims=True)
    units = normals / jnp.where(largest > 0, largest, 1)
    units /= jnp.maximum(jnp.linalg.norm(units, axis=1, keepdims=True), 1)
    return units @ units.mT
