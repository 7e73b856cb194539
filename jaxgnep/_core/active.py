"""Which bounds and constraints hold with equality, at a point near a solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.extrema import largest
from .._linalg.partition import halves, tail
from .linearization import KKT
from .residuals import natural_residual, pairs
from .scales import Scales

_SAFETY = 10  # The distance to the solution is taken to be at most so many times the residual.


class ActiveSet(NamedTuple):
    """One flag for each variable's bounds, and then one for each constraint."""

    active: Bool[Array, " n+m"]
    weak: Bool[Array, " n+m"]  # Active, but with a multiplier that may well be zero.
    noise: Float[Array, ""]  # How far the point may be from the solution, in scaled units.

    @staticmethod
    def at(kkt: KKT, scales: Scales) -> "ActiveSet":
        """A slack counts as zero if it is below its multiplier, or within the point's own error.

        That is Facchinei, Fischer and Kanzow's rule (1998). A weakly active constraint is active.
        """
        problem, n = kkt.problem, kkt.x.size
        noise = _SAFETY * (largest(jnp.abs(natural_residual(kkt, scales))) + problem.precision.eps)
        below, above, functions = pairs(kkt, scales)
        at_lower = below[:n] <= jnp.maximum(functions[:n], noise)
        at_upper = above[:n] <= jnp.maximum(-functions[:n], noise)
        held = tail(functions, n) <= jnp.maximum(tail(below, n), noise)
        active = jnp.concatenate([at_lower | at_upper, held])
        multipliers = jnp.concatenate([jnp.abs(functions[:n]), tail(below, n)])
        movable = jnp.concatenate([~problem.is_fixed, ~problem.is_equality])
        return ActiveSet(active, active & movable & (multipliers <= _SAFETY * noise), noise)


def way_down(kkt: KKT, scales: Scales, held: Bool[Array, " n+m"]) -> Float[Array, " n"]:
    """For each player at a saddle or a maximum, a direction that keeps what is `held`."""
    at_bound, rows = halves(held, kkt.x.size)
    variables, balance = kkt.problem.variables, kkt.problem.where_minimising(scales.balance)
    return balance * kkt.jacobian.negative_curvature(variables, balance, ~at_bound, rows)
