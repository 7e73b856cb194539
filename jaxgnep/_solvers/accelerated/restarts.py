"""What the attempts so far have shown, and where the next one begins."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.active import ActiveSet, way_down
from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.scales import Scales
from ..._linalg.partition import halves
from .start import downhill, elsewhere, origin

_SAME = 1e-3  # Two attempts that stall within so many lengths have found the same dead end.


class Doubt(NamedTuple):
    """Why a point that passes the stopping test may still be no equilibrium."""

    way_down: Float[Array, " n"]  # Along which a player's objective curves downwards.
    is_saddle: Bool[Array, ""]  # For certain: no weakly active constraint can block that way.

    @staticmethod
    def none(problem: Problem) -> "Doubt":
        return Doubt(problem.zeros().x, jnp.array(False))

    @staticmethod
    def at(kkt: KKT, scales: Scales) -> "Doubt":
        found = ActiveSet.at(kkt, scales)
        way = way_down(kkt, scales, found.active & ~found.weak)
        weak_bounds, weak_rows = halves(found.weak, way.size)
        crosses = kkt.absolute.transpose().times_a(jnp.abs(way)) > 0
        blocked = jnp.any(weak_bounds & (way != 0)) | jnp.any(weak_rows & crosses)
        return Doubt(way, jnp.any(way != 0) & ~blocked)


class Restarts(NamedTuple):
    made: Int[Array, ""]
    proofs: Int[Array, ""]  # That affine constraints are inconsistent.
    saw_feasible: Bool[Array, ""]
    dead_end: Float[Array, " n"]  # Where the last attempt ended.
    blind: Int[Array, ""]  # The blind variables of a solution that is being checked, if any.

    @staticmethod
    def none(problem: Problem) -> "Restarts":
        zero = jnp.int32(0)
        return Restarts(zero, zero, jnp.array(False), problem.zeros().x + jnp.inf, zero)

    def having_seen(self, kkt: KKT, scales: Scales, is_usable: Bool[Array, ""]) -> "Restarts":
        precision = kkt.problem.precision
        holds = kkt.violation <= precision.tol * precision.floor * scales.constraints
        return self._replace(saw_feasible=self.saw_feasible | (is_usable & holds.all()))

    def after(self, kkt: KKT, blind: Int[Array, ""]) -> "Restarts":
        """An attempt that ended at this point."""
        return self._replace(made=self.made + 1, dead_end=kkt.x, blind=blind)

    def with_proof(self, proven: Bool[Array, ""]) -> "Restarts":
        return self._replace(proofs=self.proofs + jnp.int32(proven))

    @property
    def is_proven(self) -> Bool[Array, ""]:
        """Whether every attempt has found a proof, and no feasible point has refuted it."""
        return (self.proofs > self.made) & ~self.saw_feasible

    def is_pointless(self, kkt: KKT, scales: Scales, infeasible: Array) -> Bool[Array, ""]:
        """Whether two attempts have failed for the same reason.

        One proof is not enough, as the two points at which it found the constraints affine may
        have been one. Curved constraints get every restart.
        """
        same = jnp.all(jnp.abs(kkt.x - self.dead_end) <= _SAME * scales.lengths)
        return jnp.where(infeasible, self.proofs >= 2, same)

    def next_start(
        self, kkt: KKT, lengths: Array, start: Array, doubt: Doubt, stranded: Array, passed: Array
    ) -> Float[Array, " n+m"]:
        """After a failure, another point. After a doubtful solution, one beside it."""
        problem = kkt.problem
        beside = downhill(kkt, doubt.way_down, lengths, start, self.made)
        beside = jnp.where(stranded, problem.inside(origin(problem), 0.0), beside)
        x = jnp.where(passed, beside, elsewhere(problem, lengths, start, self.made))
        return jnp.append(x, jnp.where(passed, kkt.multipliers, 0))
