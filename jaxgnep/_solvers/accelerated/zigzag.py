"""Noticing that the iterates cross a kink again and again, as they do if a solution lies on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.problem import Problem
from . import settings


class Zigzag(NamedTuple):
    pieces: Float[Array, " k"]  # At the last pass.
    crossings: Float[Array, " k"]  # A fading count.

    @staticmethod
    def none(problem: Problem) -> "Zigzag | None":
        if problem.kinks is None:
            return None
        zeros = jnp.zeros(problem.kinks.size, problem.lower.dtype)
        return Zigzag(zeros + jnp.nan, zeros)

    def after(self, kkt: KKT) -> "Zigzag":
        assert kkt.problem.kinks is not None
        pieces = kkt.problem.kinks.pieces(kkt.x)
        has_crossed = jnp.abs(pieces - self.pieces) > 0.5
        return Zigzag(pieces, settings.MEMORY * self.crossings + has_crossed.astype(pieces.dtype))

    @property
    def persists(self) -> Bool[Array, ""]:
        return jnp.any(self.crossings > settings.CROSSINGS)
