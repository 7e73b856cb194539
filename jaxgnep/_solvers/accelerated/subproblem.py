"""The equation that one Newton step aims to solve."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..._core.linearization import KKT
from ..._core.residuals import pairs
from ..._core.scales import Scales
from ..complementarity import Equation, between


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
