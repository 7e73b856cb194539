"""Counting the passes that bring nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Progress(NamedTuple):
    """The lowest error so far, and for how long it has stood."""

    lowest: Float[Array, ""]
    idle: Float[Array, ""]

    @staticmethod
    def none(dtype: Any) -> "Progress":
        return Progress(jnp.full((), jnp.inf, dtype), jnp.zeros((), dtype))

    def after(
        self, error: Float[Array, ""], factor: float, cost: Array | float = 1.0
    ) -> "Progress":
        """Only a fall by `factor` counts. Any other pass adds its `cost` to `idle`."""
        better = error < factor * self.lowest
        idle = jnp.where(better, 0, self.idle + cost)
        return Progress(jnp.where(better, error, self.lowest), idle)
