"""A maximum that keeps NaN, which XLA's drops on a CPU once a batch has 4,096 entries in all."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@partial(jax.jit, static_argnames=("axis", "initial"), inline=True)
def largest(
    values: Float[Array, "..."], axis: int | None = None, initial: float | None = None
) -> Float[Array, "..."]:
    """For whatever a verdict or a reported number rests on."""
    return jnp.where(jnp.isnan(values).any(axis), jnp.nan, values.max(axis, initial=initial))
