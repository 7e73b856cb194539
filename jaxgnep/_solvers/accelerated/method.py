"""The default solver's settings, and its pass in the numbered steps of docs/solvers.md.

Every pass linearises the game once and factorises at most once, in all phases. So the user's
functions are compiled once, and under `vmap` a member in trouble costs its neighbours no more
per pass than any other.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx

from ..._core.linearization import KKT
from ..._core.problem import Point, Problem
from ..._model.data import as_static
from ..._transforms.control import Condition, when_any
from ..base import Method, Record, Solver, check_count
from .acceptance import judge
from .direction import advance
from .ending import conclude
from .phases import next_phase
from .scaling import measure
from .state import Iteration, Plan
from .stopping import examine

_MAX_STEPS = 1000


class AcceleratedALM(Solver):
    """The default solver: Newton and interior-point steps, safeguarded by the paper's method.

    Its steps do not depend on the game's units, and it never evaluates a function outside the
    bounds.

    Args:
        max_steps: The most points to try, over all starts.
        restarts: How often to begin again: from another start after a failure, or downhill
            from a KKT point at which a player sits at a saddle or a maximum. With none, the
            players also keep to the start's side of each obstacle.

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
        return _Method(Plan(self.max_steps, self.restarts, may_cross=self.restarts > 0))


class _Planned(Solver):
    """A variant of the default solver that the library uses for itself."""

    plan: Plan = eqx.field(static=True)

    def _method(self, problem: Problem, layout: Any) -> Method:
        return _Method(self.plan)


# Every player goes downhill from the start in short steps, so it stays in the start's valley.
DESCENT: Solver = _Planned(Plan(_MAX_STEPS, restarts=0, is_gentle=True))


class _Method(Method):
    plan: Plan = eqx.field(static=True)

    @property
    def iterates(self) -> int:
        return self.plan.max_steps

    def init(
        self, problem: Problem, start: Point, warm: Condition | bool, record: Record
    ) -> Iteration:
        return Iteration.first(self.plan, problem, start, warm, record)

    def step(self, problem: Problem, before: Iteration) -> Iteration:
        point = before.search.trial(problem, before.scales.lengths)
        kkt = KKT(problem, *point, before.flatness)  # 1. Evaluate.
        state, scales, is_usable = measure(before, kkt)  # 2. Scale.
        state, trial = judge(state, kkt, scales, is_usable)  # 3. Accept or reject.
        state, verdict = examine(state, before, trial)  # 4. The stopping test.
        state, is_over = conclude(state, trial, verdict)  # 5. End the attempt, and maybe restart.
        goes_on = ~state.record.done & ~is_over
        turns = goes_on & (trial.is_stuck | trial.is_through)
        advances = goes_on & ~turns & trial.is_accepted
        state = when_any(turns, lambda: next_phase(state, trial), state)  # 6. The next phase.
        state = when_any(advances, lambda: advance(state, trial, advances), state)  # 7. Direction.

        is_outer_step = trial.is_renewed & ~before.search.is_fresh
        stats = before.record.count(is_outer_step, 1, advances, state.rho).stats
        done = state.record.done | (stats.inner_steps >= self.plan.max_steps)
        return replace(state, record=replace(state.record, stats=stats, done=done))
