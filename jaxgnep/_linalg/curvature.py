"""The curvature of stacks of small symmetric blocks, whose entries are at most about one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._platform.lapack import eigh, piecewise
from .._precision import Precision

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


def projectors(normals: Float[Array, "count size rows"]) -> Blocks:
    """The sum of the projections on each block's `normals`, whatever their lengths."""
    largest = jnp.abs(normals).max(axis=1, keepdims=True)
    units = normals / jnp.where(largest > 0, largest, 1)
    units /= jnp.maximum(jnp.linalg.norm(units, axis=1, keepdims=True), 1)
    return units @ units.mT
