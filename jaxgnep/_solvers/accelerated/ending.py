"""Step 5: whether an attempt is over, and if so whether the solve ends or another one begins."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._solution import Status
from ..._transforms.control import rarely, when_any
from .restarts import Doubt
from .start import off_the_bounds, origin
from .state import MULTIPLIERS, PENALTY, START, Iteration, Trial
from .stopping import Verdict


def conclude(state: Iteration, trial: Trial, verdict: Verdict) -> tuple[Iteration, Bool[Array, ""]]:
    """Record the point, and say whether it has ended the attempt."""
    # Steps beyond the first pass only polish, so a poor one ends them.
    is_solved = verdict.is_final | (state.has_passed & (~verdict.passes | trial.is_stuck))
    state, is_over = _recorded(state, trial, verdict, is_solved)
    return replace(state, has_passed=verdict.passes & ~is_over), is_over


def _recorded(
    state: Iteration, trial: Trial, verdict: Verdict, is_solved: Array
) -> tuple[Iteration, Array]:
    kkt, scales, record, problem = trial.kkt, trial.scales, state.record, trial.kkt.problem
    past = state.restarts.having_seen(kkt, scales, trial.is_usable)
    failure, may_restart = _Failure.at(state, trial), past.made < state.plan.restarts
    is_infeasible = failure.is_least_violation & ~past.saw_feasible

    # Only a player whose last step was bent can be at a saddle.
    is_bent = verdict.passes & state.search.is_bent
    doubt = rarely(is_bent, lambda: Doubt.at(kkt, scales), Doubt.none(problem))
    # A stranded variable may lie where its objective has underflowed. One more attempt, which
    # starts it at the origin, replaces this solution if it leaves fewer variables blind.
    stranded, blind = _stranded(trial, verdict), verdict.is_blind.sum(dtype=jnp.int32)
    is_check, wants_check = past.blind > 0, verdict.passes & stranded.any() & (past.blind == 0)
    is_doubtful = jnp.any(doubt.way_down != 0) | (wants_check & may_restart)
    counts = verdict.passes & ~doubt.is_saddle & ~(is_check & (blind >= past.blind))

    record = record.revoke(is_check & failure.has_failed & ~state.has_passed, failure.reason)
    record = record.revoke(past.saw_feasible & (record.status == Status.infeasible), Status.stalled)
    record = record.offer(verdict.point, verdict.residuals, counts, is_infeasible)
    record = record.explain(failure.has_failed, failure.reason)

    is_over = is_solved | is_doubtful | failure.has_failed
    has_hope = failure.has_failed & ~past.is_pointless(kkt, scales, is_infeasible)
    again = (is_doubtful | has_hope) & may_restart & ~record.done
    record = record.explain(is_doubtful & ~again, Status.stalled)
    record = replace(record, done=record.done | (is_over & ~again))
    state = replace(state, record=record, restarts=past)

    def restart() -> Iteration:
        lengths = jnp.where(verdict.passes, scales.lengths, state.gauge.lengths)
        z = past.next_start(kkt, lengths, state.start.x, doubt, stranded, verdict.passes)
        noted = past.after(kkt, jnp.where(wants_check, blind, 0))
        # Newton steps are drawn to a saddle as much as to a minimum, and would go back.
        return replace(state.restart(problem, z, doubt.is_saddle), restarts=noted)

    return when_any(again, restart, state), is_over


class _Failure(NamedTuple):
    has_failed: Bool[Array, ""]
    reason: Status
    is_least_violation: Bool[Array, ""]  # The pure penalty gets no further.

    @staticmethod
    def at(state: Iteration, trial: Trial) -> "_Failure":
        kkt, safeguard, precision = trial.kkt, state.safeguard, trial.kkt.problem.precision
        is_unbounded = kkt.problem.room(kkt.x, kkt.x) == jnp.inf
        is_far = jnp.any(is_unbounded & (jnp.abs(kkt.x) > precision.far * state.gauge.lengths))
        is_far &= (state.phase == MULTIPLIERS) & trial.is_accepted
        # Where constraints bound the game, a distant point is infeasible and proves nothing.
        is_feasible = jnp.all(kkt.violation <= precision.tol**0.5 * trial.scales.constraints)
        stalls = state.in_outer_loop & safeguard.is_stuck
        is_settled = trial.is_renewed & (safeguard.error <= precision.tol)
        is_least = (state.phase == PENALTY) & (is_settled | stalls)
        is_blocked = safeguard.suspects_infeasibility & ~state.may_penalise & ~state.record.done
        is_blocked &= ~when_any(is_blocked, lambda: state.proves_infeasible(trial), is_blocked)
        not_finite = _starts_badly(state, trial)
        reason = Status.where(is_far & is_feasible, Status.diverged, Status.stalled)
        reason = Status.where(not_finite, Status.not_finite, reason)
        return _Failure(not_finite | is_far | stalls | is_blocked | is_least, reason, is_least)


def _starts_badly(state: Iteration, trial: Trial) -> Bool[Array, ""]:
    """Whether the start cannot be used, and the survey has found no other."""
    start = state.search.origin
    is_unmoved = ~trial.is_usable & jnp.all(start == trial.kkt.unknowns)
    return (state.phase <= START) & (is_unmoved | ~jnp.isfinite(start.sum()))


def _stranded(trial: Trial, verdict: Verdict) -> Bool[Array, " n"]:
    """The blind variables that are not where a start at the origin would put them."""
    problem, x, lengths = trial.kkt.problem, trial.kkt.x, trial.scales.lengths
    start = off_the_bounds(problem, origin(problem), lengths, True)
    distance = jnp.minimum(jnp.abs(x - origin(problem)), jnp.abs(x - start))
    return verdict.is_blind & (distance > problem.precision.tol * lengths) & ~problem.is_fixed
