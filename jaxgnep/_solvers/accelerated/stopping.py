"""Step 4: whether an iterate is near a solution, and whether to go on all the same."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._control import when_any
from ..._kkt.linearization import KKT
from ..._kkt.residuals import Errors, paper_residuals
from ..._kkt.scales import Gauge, Scales
from ..._problem import Point, Problem
from ..._solution import Residuals
from .state import MULTIPLIERS, NEWTON, PENALTY, Iteration, Trial

_AIM = 1e-2  # Steps go on to this part of `tol`, which tells active constraints from nearly active.
_SHRINKS = 0.95  # They go on only while each is at most this part of the last.


def examine(state: Iteration, before: Iteration, trial: Trial) -> tuple[Iteration, "Verdict"]:
    """Run the costly test where a cheap one says that it may pass, or for a report of failure."""
    record, kkt, search = state.record, trial.kkt, before.search
    may_pass = trial.error <= jnp.sqrt(record.tol)
    is_last = record.stats.inner_steps + 1 >= state.plan.max_steps
    is_reported = trial.is_stuck | (state.phase > NEWTON) | is_last | record.wants_every_iterate

    def run() -> Verdict:
        # A step says how far the solution is only if nothing but the game has set its length.
        is_telling = may_pass & trial.is_accepted & ~search.is_fresh
        is_telling &= (state.phase == NEWTON) | state.in_interior
        step = search.full_step(kkt.problem, before.scales.lengths)
        steps = Steps(step, search.last_move, state.is_marching, is_telling)
        return Verdict.at(kkt, state.gauge, trial.scales, steps, record.tol)

    is_wanted = (may_pass | is_reported) & trial.is_usable & ~record.done
    verdict = when_any(is_wanted, run, Verdict.skipped(kkt.problem))
    phase = (state.phase >= MULTIPLIERS).astype(jnp.int32) + (state.phase == PENALTY)
    record = record.report(trial.is_accepted, verdict.residuals, state.rho, phase)
    return replace(state, record=record, is_marching=verdict.is_marching), verdict


class Steps(NamedTuple):
    """How an iterate was reached, in the variables' lengths."""

    last: Float[Array, " n"]  # The whole Newton step, though the move may have been shorter.
    earlier: Float[Array, " n"]
    was_marching: Bool[Array, " n"]
    is_telling: Bool[Array, ""]


class Verdict(NamedTuple):
    """The stopping test at an iterate."""

    point: Point
    residuals: Residuals  # As they are reported: at most `tol` exactly where the errors are.
    is_marching: Bool[Array, " n"]  # Its steps are long, and have kept their direction.
    passes: Bool[Array, ""]
    is_final: Bool[Array, ""]  # It passes, and more steps would add nothing.
    is_blind: Bool[Array, " n"]  # No objective and no active constraint depends on it here.

    @staticmethod
    def skipped(problem: Problem) -> "Verdict":
        point, no = problem.zeros(), jnp.array(False)
        unknown, every = jnp.full((), jnp.inf, point.x.dtype), jnp.ones(point.x.shape, bool)
        return Verdict(point, Residuals(unknown, unknown, unknown), every, no, no, ~every)

    @staticmethod
    def at(kkt: KKT, gauge: Gauge, scales: Scales, steps: Steps, tol: Array) -> "Verdict":
        """Small errors are not enough, as a gradient can fade behind larger terms.

        A long step is harmless only if it has turned back since the errors became small, as
        rounding noise does.
        """
        step, last_step, was_marching, is_telling = steps
        problem, precision = kkt.problem, kkt.problem.precision
        errors = Errors.at(kkt, gauge, scales, precision.floor)
        relative, point = errors.largest(), errors.point(kkt)
        are_small, short = is_telling & (relative.largest <= tol), jnp.sqrt(tol)
        marches = (jnp.abs(step) > short) & (step * last_step >= 0)
        is_marching = ~are_small | (was_marching & marches)
        passes = ~is_marching.any()

        size = jnp.abs(kkt.x) / scales.lengths
        is_zero = size <= precision.tol * precision.floor
        unsettled = (jnp.abs(step) > short * size) & ~is_zero & ~errors.is_held
        improvable = (relative.largest > _AIM * tol) | unsettled.any()
        shrinks = jnp.abs(step).max() < _SHRINKS * jnp.abs(last_step).max()
        # Exact zeros spare `verify`, warm starts and derivatives a length that is only noise.
        x = problem.inside(jnp.where(passes & is_zero, 0, kkt.x), 0.0)

        def reported(relative: Array, plain: Array) -> Array:
            return jnp.where((relative <= tol) == (plain < relative), plain, relative)

        plain = paper_residuals(kkt, point.bound_multipliers)
        holds = problem.is_equality | (-kkt.values.constraints <= short * scales.constraints)
        return Verdict(
            point=point._replace(x=x),
            residuals=jax.tree.map(reported, relative, plain),
            is_marching=is_marching,
            passes=passes,
            is_final=passes & ~(improvable & shrinks),
            is_blind=scales.objective + kkt.absolute().times_b(holds.astype(x.dtype)) == 0,
        )
