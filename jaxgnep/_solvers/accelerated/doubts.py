"""Why a point that passes the stopping test may still be no equilibrium."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.active import ActiveSet, way_down
from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.scales import Scales
from ..._linalg.partition import halves
from . import settings
from .start import off_the_bounds, origin


class Curvature(NamedTuple):
    """The second-order test, on the moves that keep the active constraints as they are."""

    way_down: Float[Array, " n"]  # Along which a player's objective curves downwards.
    is_saddle: Bool[Array, ""]  # For certain: no weakly active constraint blocks that way.

    @staticmethod
    def none(problem: Problem) -> "Curvature":
        return Curvature(problem.zeros().x, jnp.array(False))

    @staticmethod
    def at(kkt: KKT, scales: Scales) -> "Curvature":
        problem, found = kkt.problem, ActiveSet.at(kkt, scales)
        way = way_down(kkt, scales, found.active & ~found.weak)
        if problem.auxiliary:  # The test has not seen the kinks that hold a player.
            holds = problem.is_auxiliary & ~found.active[: way.size]
            turn = jnp.abs(kkt.jacobian.times_h(way)) / kkt.absolute.times_h(jnp.abs(way))
            way = jnp.where(jnp.any(holds & (turn > settings.NEGLIGIBLE)), 0, way)
        weak_bounds, weak_rows = halves(found.weak, way.size)
        meets_row = kkt.absolute.times_b(weak_rows.astype(way.dtype)) > 0

        def is_open(way: Array) -> Bool[Array, " players"]:
            meets_bound = weak_bounds & (problem.room(kkt.x, way) <= kkt.gap)
            blocked = jnp.where(meets_bound | meets_row, jnp.abs(way), 0)
            return (problem.variables.max(blocked) == 0) & (problem.variables.max(jnp.abs(way)) > 0)

        return Curvature(way, jnp.any(is_open(way) | is_open(-way)))


def flat_variables(kkt: KKT, scales: Scales) -> tuple[Int[Array, ""], Bool[Array, " n"]]:
    """How many variables nothing depends on here, and which of them lie away from the origin.

    Those may lie where their objective has underflowed.
    """
    problem, tol = kkt.problem, kkt.problem.precision.tol
    holds = problem.is_equality | (-kkt.values.constraints <= tol**0.5 * scales.constraints)
    is_flat = scales.objective + kkt.absolute.times_b(holds.astype(kkt.x.dtype)) == 0
    is_flat &= ~problem.is_auxiliary
    start = off_the_bounds(problem, origin(problem), scales.lengths, True)
    distance = jnp.minimum(jnp.abs(kkt.x - origin(problem)), jnp.abs(kkt.x - start))
    is_away = is_flat & (distance > tol * scales.lengths) & ~problem.is_fixed
    return is_flat.sum(dtype=jnp.int32), is_away
