"""The equation that one Newton step aims to solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.residuals import pairs
from ..._core.scales import Scales
from ..complementarity import Equation, between
from . import settings


class Subproblem(NamedTuple):
    """The scaled KKT conditions, smoothed, and with a proximal term about the step's origin.

    A term of 1 / rho on the multipliers makes this the augmented Lagrangian subproblem, since its
    second half then reads `multipliers = max(old multipliers + rho g, 0)` (Rockafellar, 1976).
    """

    smoothing: Float[Array, ""]
    regularisation: Float[Array, " n+m"]  # The weights of the proximal term.
    offset: Float[Array, " n+m"]  # Added to the functions.

    def equation(self, kkt: KKT, scales: Scales, move: Array | None = None) -> Equation:
        """At the origin, or a scaled `move` away. The slopes leave the proximal term out."""
        below, above, functions = pairs(kkt, scales)
        functions += self.offset if move is None else self.offset + self.regularisation * move
        return between(below, above if kkt.problem.has_upper else None, functions, self.smoothing)


def next_proximal(
    weight: Float[Array, ""], is_good: Bool[Array, ""], is_poor: Bool[Array, ""]
) -> Float[Array, ""]:
    """The weight of a proximal term grows after a poor step, and else shrinks after a good one."""
    raised = jnp.maximum(settings.GROWTH * weight, settings.NEGLIGIBLE)
    return jnp.where(is_poor, raised, jnp.where(is_good, weight / 10, weight))
