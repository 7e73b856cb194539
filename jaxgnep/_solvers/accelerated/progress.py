"""Counting the steps that bring nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Progress(NamedTuple):
    """The lowest error so far, and for how many steps it has stood."""

    lowest: Float[Array, ""]
    idle: Int[Array, ""]

    @staticmethod
    def none(dtype: Any) -> "Progress":
        return Progress(jnp.full((), jnp.inf, dtype), jnp.int32(0))

    def after(
        self, error: Float[Array, ""], factor: float = 0.5, counts: Bool[Array, ""] | bool = True
    ) -> "Progress":
        """Only a fall by `factor` is progress. Any other step is idle, if it `counts`."""
        better = error < factor * self.lowest
        idle = jnp.where(better, 0, self.idle + jnp.int32(counts))
        return Progress(jnp.where(better, error, self.lowest), idle)
