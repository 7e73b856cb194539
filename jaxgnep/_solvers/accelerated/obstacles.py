"""Concave inequalities, whose tangents are walls that the constraints themselves do not have."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._linalg.partition import tail
from . import settings
from .search import Search, Trial


class Obstacles(NamedTuple):
    """What the last Newton step showed of them."""

    may_cross: Bool[Array, ""]  # Else the players keep to their sides, even in a deadlock.
    was_jumped: Bool[Array, ""]  # One held at the origin, and yet its new tangent says otherwise.
    were_met: Bool[Array, ""]  # By any step so far.
    beyond: Float[Array, " m"]  # Their values after that step. Zero for other constraints.

    def after(self, trial: Trial, search: Search) -> "Obstacles":
        kkt, n, sizes = trial.kkt, trial.kkt.x.size, trial.scales.constraints
        there = tail(search.origin.functions, n)
        bend = jnp.where(kkt.problem.is_equality, 0, kkt.off_tangent(search.origin.z[:n], there))
        jumps = jnp.any(jnp.minimum(there, 0) - bend > settings.CROSSING * sizes)
        beyond = jnp.where(bend < -settings.NEGLIGIBLE * sizes, kkt.values.constraints, 0)
        were_met = jnp.any(bend < -kkt.problem.precision.tol * sizes) & ~search.is_first
        were_met &= jnp.any(kkt.curvature < 0)  # A budget bends too, but in no one variable.
        return Obstacles(self.may_cross, jumps & ~search.is_first, self.were_met | were_met, beyond)

    def barrier_factor(self, problem: Problem, scaled: Float[Array, " m"]) -> Float[Array, ""]:
        """Less than one for a start whose `scaled` constraints hold and all but touch an obstacle.

        It has been planned round them, and a large barrier could push it to their other side.
        """
        nearest = jnp.max(scaled, where=self.beyond != 0, initial=-1)
        miss = jnp.max(jnp.abs(problem.violation(scaled)), initial=0)
        clearance = jnp.maximum(jnp.abs(nearest), miss) / settings.PUSH
        factor = jnp.clip(clearance**2, settings.LEAST_BARRIER_FACTOR, 1)
        return jnp.where(self.was_jumped, factor, 1)

    def block(self, kkt: KKT) -> Bool[Array, ""]:
        """Whether the obstacles that the players press against had room to spare beyond."""
        here = jnp.minimum(kkt.values.constraints, 0)
        loss = jnp.sum(kkt.multipliers * (self.beyond - 3 * here), where=self.beyond != 0)
        return self.may_cross & self.was_jumped & (loss < 0)

    def deadlock(self, trial: Trial, unsettled: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether they block, and bring a negative curvature beyond what is still `unsettled`."""
        lengths = trial.scales.lengths
        pressure = jnp.sum(jnp.maximum(-trial.kkt.curvature, 0) * lengths**2)
        costs = jnp.sum(trial.scales.objective * lengths)
        return self.block(trial.kkt) & (pressure > (settings.DEADLOCK + unsettled) * costs)
