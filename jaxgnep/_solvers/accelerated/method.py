"""The default solver's settings, and its pass in the numbered steps of docs/solvers.md.

Every pass linearises the game once and factorises at most once, in all methods. So the user's
functions are compiled once, and under `vmap` a member in trouble costs its neighbours no more
per pass than any other.
"""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.problem import Point, Problem
from ..._core.scales import Gauge, Scales, is_finite
from ..._model.data import as_static
from ..._solution import Status
from ..._stall import Stall, with_cause
from ..._transforms.control import Condition, rarely, select, usually, when_any
from ..base import Method, Record, Solver, State, check_count
from .attempt import FEASIBILITY, INTERIOR, MULTIPLIERS, NEWTON, Attempt
from .direction import with_direction
from .restarts import Ending, Restarts
from .search import Trial
from .stages import next_stage
from .start import WarmStart, first_point
from .stopping import Verdict
from .zigzag import Zigzag

_MAX_STEPS = 1000


class AcceleratedALM(Solver):
    """The default solver: Newton and interior-point steps, safeguarded by the paper's method.

    Its steps do not depend on the game's units, and it never evaluates a function outside the
    bounds.

    Args:
        max_steps: The most points to try, over all starts.
        restarts: How often to begin again: from another start after a failure, or downhill
            from a KKT point at which a player sits at a saddle or a maximum. With none, the
            players also keep to the start's side of each obstacle, even in a deadlock.

    Examples:
        >>> bool(gn.solve(game, x0, params, solver=gn.AcceleratedALM(max_steps=50)).success)
        True
    """

    max_steps: int = eqx.field(default=_MAX_STEPS, static=True, kw_only=True, converter=as_static)
    restarts: int = eqx.field(default=4, static=True, kw_only=True, converter=as_static)

    def __check_init__(self) -> None:
        check_count(self.max_steps, "max_steps", 1)
        check_count(self.restarts, "restarts", 0)

    def _method(self, problem: Problem, layout: Any) -> Method:
        return _Method(self.max_steps, self.restarts, descends=False)


class _Descent(Solver):
    """Every player goes downhill from the start in short steps, and so stays in its valley."""

    def _method(self, problem: Problem, layout: Any) -> Method:
        return _Method(_MAX_STEPS, restarts=0, descends=True)


DESCENT: Solver = _Descent()


class _State(State):
    warm: WarmStart | None
    gauge: Gauge
    is_at_a_start: Bool[Array, ""]  # The gauge is to be measured at the next point.
    attempt: Attempt
    restarts: Restarts
    zigzag: Zigzag | None
    has_passed: Bool[Array, ""]  # The last iterate passed the stopping test.


class _Method(Method):
    takes_kinks: ClassVar[bool] = True
    max_steps: int = eqx.field(static=True)
    restarts: int = eqx.field(static=True)
    descends: bool = eqx.field(static=True)

    @property
    def iterates(self) -> int:
        return self.max_steps

    def init(
        self, problem: Problem, start: Point, warm: Condition | bool, record: Record
    ) -> _State:
        x, was_held = problem.inside(start.x, 0.0), start.bound_multipliers != 0
        return _State(
            record=record,
            warm=None if warm is False else WarmStart(jnp.asarray(warm), was_held),
            gauge=Gauge.of(problem, jnp.ones_like(x)),
            is_at_a_start=jnp.array(True),
            attempt=Attempt.at(problem, x, start.multipliers, self.descends, self.restarts > 0),
            restarts=Restarts.none(problem),
            zigzag=Zigzag.none(problem),
            has_passed=jnp.array(False),
        )

    def step(self, problem: Problem, state: _State) -> _State:
        record, old, is_live = state.record, state.attempt, ~state.record.done
        kkt = KKT(problem, *old.search.point(problem), old.multipliers.flatness)  # 1. Evaluate.

        gauge, scales, start = _measure(kkt, state)  # 2. Scale.
        has_moved = jnp.any(start != kkt.x) & state.is_at_a_start
        is_usable = is_finite(kkt, scales) & ~has_moved
        gauge = select(is_usable & old.search.is_first, gauge.completed(scales), gauge)

        trial = old.trial(kkt, scales, is_usable, is_live)  # 3. Accept or reject.
        is_accepted = old.accepts(trial)
        attempt, is_over = old.after(trial, is_accepted, gauge, is_live)
        moved = old.search.moved_to(problem, jnp.append(start, kkt.multipliers))
        attempt = attempt._replace(search=select(has_moved, moved, attempt.search))
        is_over &= ~has_moved

        # 4. Test.
        verdict = self._test(state, trial._replace(scales=scales), gauge, is_accepted, is_over)
        holds = trial.is_usable & old.shows_feasible(kkt, scales)
        past = state.restarts.noting(holds, verdict.obstruction)
        phase = jnp.int32(old.stage >= MULTIPLIERS) + jnp.int32(old.stage >= FEASIBILITY)
        rho = old.multipliers.rho
        record = record.report(is_accepted, verdict.residuals, rho, phase, old.stage == INTERIOR)
        # Steps beyond the first that passes only polish, so a poor one ends them.
        is_solved = jnp.where(verdict.passes, verdict.is_final | is_over, state.has_passed)
        is_sound = trial.is_usable & verdict.is_sound
        is_over |= trial.is_usable & ~is_sound

        # 5. Change the method.
        no = jnp.array(False)
        attempt, has_failed, reason = when_any(
            is_over & ~is_solved & is_live,
            lambda: next_stage(attempt, trial, scales, gauge, past.saw_feasible, is_sound),
            (attempt, no, record.status),
        )
        # The sizes at an infeasible start may be far from those of the feasible points.
        is_restored = (old.stage >= FEASIBILITY) & (attempt.stage == NEWTON)

        # 6. End the attempt.
        ending = Ending(kkt, scales, verdict, has_failed, reason)
        record = record.offer(verdict.point, verdict.residuals, no)
        past, record, attempt, has_ended, again = when_any(
            (verdict.passes | has_failed) & is_live,
            lambda: past.conclude(record, attempt, ending, gauge, self.restarts),
            (past, record, attempt, no, no),
        )
        has_ended |= is_solved
        zigzag = state.zigzag and state.zigzag.after(kkt)
        if zigzag is not None:  # The lifted problem takes over.
            gives_up = has_failed & (past.obstruction == Stall.KINK)
            gives_up |= zigzag.persists & ~verdict.passes & ~is_solved
            past = past.noting(False, jnp.where(gives_up, jnp.int32(Stall.KINK), 0))
            record = record.explain(gives_up, Status.stalled)
            has_ended, again = has_ended | gives_up, again & ~gives_up

        advances = is_live & is_accepted & ~is_over & ~has_ended  # 7. Find a direction.
        attempt = usually(advances, lambda: with_direction(attempt, trial, advances), attempt)

        record = record.count(is_accepted & ~old.search.is_first, 1, advances, rho)
        done = (has_ended & ~again) | (record.stats.inner_steps >= self.max_steps)
        is_unchecked = done & ~(has_ended & ~again) & (past.flat > 0)
        record = _finished(record.revoke(is_unchecked, Status.step_limit), done, past)
        has_passed = verdict.passes & ~has_ended
        return _State(record, state.warm, gauge, is_restored, attempt, past, zigzag, has_passed)

    def has_a_usual_path(self, state: _State) -> bool:
        return not (self.descends or state.record.wants_every_iterate)

    def is_usual(self, state: _State) -> Condition:
        """A Newton step that is not yet near enough for the stopping test."""
        error = state.attempt.search.origin.error
        return (state.attempt.stage == NEWTON) & (error > jnp.sqrt(state.record.tol))

    def _test(
        self, state: _State, trial: Trial, gauge: Gauge, is_accepted: Condition, is_over: Condition
    ) -> Verdict:
        """The stopping test, where the point may pass it or be the best that a failure has."""
        record, stage, search = state.record, state.attempt.stage, state.attempt.search
        may_pass = is_accepted & ~search.is_first & (stage < FEASIBILITY)
        may_pass &= trial.error <= jnp.sqrt(record.tol)
        is_last = record.stats.inner_steps + 1 >= self.max_steps
        is_reported = is_over | (stage >= MULTIPLIERS) | is_last | record.wants_every_iterate
        return when_any(
            (may_pass | is_reported) & trial.is_usable & ~record.done,
            lambda: Verdict.at(trial, search, gauge, record.tol, may_pass),
            Verdict.skipped(trial.kkt.problem),
        )


def _measure(kkt: KKT, state: _State) -> tuple[Gauge, Scales, Float[Array, " n"]]:
    """At a start it also finds the typical lengths, and may move the point off its bounds."""

    def afresh() -> tuple[Gauge, Float[Array, " n"]]:
        is_given = state.record.stats.inner_steps == 0
        lengths, start = first_point(kkt, jax.tree.map(lambda each: each & is_given, state.warm))
        return Gauge.of(kkt.problem, lengths), start

    gauge, start = rarely(state.is_at_a_start & ~state.record.done, afresh, (state.gauge, kkt.x))
    return gauge, Scales.at(kkt, gauge), start


def _finished(record: Record, done: Condition, past: Restarts) -> Record:
    is_near = record.residuals.largest <= jnp.sqrt(record.tol)
    cause = jnp.maximum(past.obstruction, jnp.where(is_near, jnp.int32(Stall.NEARLY_SOLVED), 0))
    stalls = done & ~record.done & (record.status == Status.stalled)
    rho_max = with_cause(record.stats.rho_max, jnp.where(stalls, cause, 0))
    stats = replace(record.stats, rho_max=rho_max)
    return replace(record, stats=stats, done=record.done | done)
