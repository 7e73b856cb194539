"""The end of an attempt: what the record keeps of it, and whether and where another begins."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.scales import Gauge, Scales
from ..._solution import Status
from ..._stall import Stall
from ..._transforms.control import Condition, rarely, when_any
from ..base import Record
from . import settings
from .attempt import LEAST_VIOLATION, Attempt
from .doubts import Curvature, flat_variables
from .start import downhill, elsewhere, origin
from .stopping import Verdict


class Ending(NamedTuple):
    """A pass at which an attempt has found a KKT point, or has failed."""

    kkt: KKT
    scales: Scales
    verdict: Verdict
    has_failed: Bool[Array, ""]
    reason: Status  # If it has.


class Restarts(NamedTuple):
    """What the attempts so far have shown."""

    made: Int[Array, ""]
    proofs: Int[Array, ""]  # That affine constraints are inconsistent.
    saw_feasible: Bool[Array, ""]
    obstruction: Int[Array, ""]  # A `Stall`.
    dead_end: Float[Array, " n"]  # Where the last attempt ended.
    flat: Int[Array, ""]  # The flat variables of a KKT point in doubt. A solution must have fewer.

    @staticmethod
    def none(problem: Problem) -> "Restarts":
        zero = jnp.int32(0)
        return Restarts(zero, zero, jnp.array(False), zero, problem.zeros().x + jnp.inf, zero)

    def noting(self, is_feasible: Condition | bool, obstruction: Int[Array, ""]) -> "Restarts":
        worst = jnp.maximum(self.obstruction, obstruction)
        return self._replace(saw_feasible=self.saw_feasible | is_feasible, obstruction=worst)

    def conclude(
        self, record: Record, attempt: Attempt, ending: Ending, gauge: Gauge, limit: int
    ) -> tuple["Restarts", Record, Attempt, Condition, Condition]:
        """With the attempt to go on with, whether the old one is over, and whether it is new."""
        kkt, scales, verdict, has_failed, reason = ending
        problem, passes, may_restart = kkt.problem, verdict.passes, self.made < limit
        # Only a player whose last step needed an inertia correction can be at a saddle.
        curvature = rarely(
            passes & attempt.search.is_corrected,
            lambda: Curvature.at(kkt, scales),
            Curvature.none(problem),
        )
        flat, is_away = flat_variables(kkt, scales)
        is_check = self.flat > 0
        is_news = passes & (~is_check | (flat < self.flat))
        wants_check = is_news & is_away.any()
        is_doubtful = jnp.any(curvature.way_down != 0) | (wants_check & may_restart)
        counts = is_news & ~curvature.is_saddle
        is_infeasible = has_failed & (attempt.stage == LEAST_VIOLATION)

        is_refuted = self.saw_feasible & (record.status == Status.infeasible)
        record = record.revoke(is_check & has_failed, reason).revoke(is_refuted, Status.stalled)
        record = record.offer(verdict.point, verdict.residuals, counts, is_infeasible)
        has_hope = has_failed & ~self._is_pointless(kkt, scales, is_infeasible, attempt.has_proof)
        again = (is_doubtful | has_hope) & may_restart
        record = record.explain(has_failed, reason).explain(is_doubtful & ~again, Status.stalled)

        def restart() -> tuple[Restarts, Attempt]:
            start, made = attempt.start.x, self.made + 1
            beside = downhill(kkt, curvature.way_down, scales.lengths, start, self.made)
            beside = jnp.where(is_away, problem.inside(origin(problem), 0.0), beside)
            x = jnp.where(passes, beside, elsewhere(problem, gauge.lengths, start, self.made))
            multipliers = jnp.where(passes, kkt.multipliers, 0)
            noted = self._replace(
                made=made,
                proofs=self.proofs + jnp.int32(attempt.has_proof),
                dead_end=kkt.x,
                flat=jnp.where(wants_check, flat, jnp.where(counts, 0, self.flat)),
            )
            # Newton's steps could return to a saddle, and a barrier to where nothing is at stake.
            descends = curvature.is_saddle | wants_check
            return noted, Attempt.at(problem, x, multipliers, descends, made % 2 == 0)

        noted, attempt = when_any(again, restart, (self, attempt))
        noted = noted.noting(False, jnp.where(curvature.is_saddle, jnp.int32(Stall.SADDLE), 0))
        return noted, record, attempt, is_doubtful | has_failed, again

    def _is_pointless(
        self, kkt: KKT, scales: Scales, is_infeasible: Condition, has_proof: Condition
    ) -> Condition:
        """Whether two attempts have failed for the same reason.

        One proof is not enough, as the two points at which it found the constraints affine may
        have been one. Curved constraints get every restart.
        """
        same = jnp.all(jnp.abs(kkt.x - self.dead_end) <= settings.NEGLIGIBLE * scales.lengths)
        return jnp.where(is_infeasible, has_proof & (self.proofs > 0), same)
