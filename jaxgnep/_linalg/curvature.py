"""Negative curvature of small symmetric blocks on a subspace."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._control import when_any
from .._precision import Precision
from .lapack import eigh


def lowest_eigenpairs(
    blocks: Float[Array, "count size size"],
    normals: Float[Array, "count size rows"],
    free: Bool[Array, "count size"],
) -> tuple[Float[Array, " count"], Float[Array, "count size"]]:
    """For blocks with entries up to about one, orthogonally to `normals`. Zero unless negative."""
    precision = Precision.of(blocks.dtype)
    blocks = jnp.where(free[:, :, None] & free[:, None, :], blocks, 0)
    normals = jnp.where(free[:, :, None], normals, 0)
    nothing = jnp.zeros(free.shape[:1], blocks.dtype), jnp.zeros(free.shape, blocks.dtype)

    def decompose() -> tuple[Array, Array]:
        lengths = jnp.linalg.norm(normals, axis=1, keepdims=True)
        units = normals / jnp.where(lengths > 0, lengths, 1)
        values, vectors = jax.vmap(eigh)(blocks + precision.stiffness * units @ units.mT)
        return values[:, 0], vectors[:, :, 0]

    if blocks.shape[1] == 1:
        values = jnp.where(jnp.any(normals != 0, axis=(1, 2)), 0, blocks[:, 0, 0])
        vectors = jnp.ones_like(nothing[1])
    else:
        # Gershgorin's discs clear most convex players without a decomposition.
        discs = 2 * jnp.diagonal(blocks, axis1=1, axis2=2) - jnp.abs(blocks).sum(axis=2)
        values, vectors = when_any(jnp.any(discs < -precision.flat), decompose, nothing)
    negative = values < -precision.flat
    return jnp.where(negative, values, 0), jnp.where(negative[:, None], vectors, 0)
