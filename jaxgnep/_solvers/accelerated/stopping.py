"""Step 4: whether an iterate is near a solution, and whether to go on all the same."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT, reciprocal
from ..._core.problem import Point, Problem
from ..._core.residuals import Errors, paper_residuals
from ..._core.scales import Gauge, Scales, have_none
from ..._solution import Residuals
from ..._transforms.control import when_any
from .state import MULTIPLIERS, NEWTON, PENALTY, Iteration, Trial

_AIM = 1e-2  # Steps go on to this part of `tol`, which tells active constraints from nearly active.
_FINEST = 1e3  # And to so many `eps`, while the residuals in the user's units exceed `tol`.
_REMAINDER = 10  # And while the next one, at the present rate, would be over so many times `tol`.
# Positions far from the origin inflate a constraint's terms. So under a looser `tol` than the
# default, a violation must be within this part of it.
_STRICTER = 0.1
_ROUNDING = 2  # A gradient within so many `eps` of its terms is zero.
_SHRINKS = 0.95  # They go on only while each, and its error, is at most this part of the last.


def examine(state: Iteration, before: Iteration, trial: Trial) -> tuple[Iteration, "Verdict"]:
    """Run the costly test where a cheap one says that it may pass, or for a report of failure."""
    record, kkt, search = state.record, trial.kkt, before.search
    may_pass = trial.error <= jnp.sqrt(record.tol)
    is_last = record.stats.inner_steps + 1 >= state.plan.max_steps
    is_reported = trial.is_stuck | state.in_outer_loop | is_last | record.wants_every_iterate

    def run() -> Verdict:
        # A step says how far the solution is only if nothing but the game has set its length.
        is_telling = may_pass & trial.is_accepted & ~search.is_fresh
        is_telling &= (state.phase == NEWTON) | state.in_interior
        is_telling &= ~state.is_soft
        step = search.full_step(kkt.problem, before.scales.lengths)
        steps = Steps(step, search.last_move, state.is_marching, is_telling, trial.fall)
        return Verdict.at(kkt, state.gauge, trial.scales, steps, record.tol)

    is_wanted = (may_pass | is_reported) & trial.is_usable & ~record.done
    verdict = when_any(is_wanted, run, Verdict.skipped(kkt.problem))
    phase = jnp.int32(state.phase >= MULTIPLIERS) + jnp.int32(state.phase == PENALTY)
    record = record.report(
        trial.is_accepted, verdict.residuals, state.rho, phase, state.in_interior
    )
    return replace(state, record=record, is_marching=verdict.is_marching), verdict


class Steps(NamedTuple):
    """How an iterate was reached, in the variables' lengths."""

    last: Float[Array, " n"]  # The whole Newton step, though the move may have been shorter.
    earlier: Float[Array, " n"]
    was_marching: Bool[Array, " n"]
    is_telling: Bool[Array, ""]
    fall: Float[Array, ""]  # Of the error over the last one, as in `Trial`.

    @property
    def rate(self) -> Float[Array, ""]:
        return jnp.abs(self.last).max() / jnp.abs(self.earlier).max()

    def march(self, distance: Array, is_far: Array, tol: Array) -> Bool[Array, " n"]:
        """Which variables are still on their way.

        A long step is harmless if it has turned back since the errors became small, as rounding
        noise does. Far out, though, rounding also turns or shortens the steps of players who chase
        each other for ever.
        """
        length, keeps_on = jnp.maximum(jnp.abs(self.last), distance), self.last * self.earlier >= 0
        is_long = jnp.where(is_far, length > tol, (length > jnp.sqrt(tol)) & keeps_on)
        return ~self.is_telling | (self.was_marching & is_long)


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
        """Small errors are not enough, as a gradient can fade behind larger terms."""
        problem, precision, short = kkt.problem, kkt.problem.precision, jnp.sqrt(tol)
        errors = Errors.at(kkt, gauge, scales, precision.floor)
        relative, point = errors.largest(), errors.point(kkt)
        moves = ~errors.is_held & (jnp.abs(steps.last) > _AIM * tol)
        distance = jnp.where(moves, _distance(kkt, scales), 0)
        is_far = precision.tol * jnp.abs(kkt.x) > gauge.lengths
        allowed = jnp.clip(precision.tol, _STRICTER * tol, tol)
        is_small = (relative.largest <= tol) & (relative.feasibility <= allowed)
        is_marching = steps.march(distance, is_far, tol) | ~is_small
        size = jnp.abs(kkt.x) / scales.lengths
        is_zero = size <= precision.tol * precision.floor
        passes = ~is_marching.any() & ~_is_singular(kkt, gauge, is_zero, errors.is_held)

        # A variable far below its length still settles to its own size.
        is_unsettled = (jnp.abs(steps.last) > short * size) & ~is_zero & ~errors.is_held
        is_unsettled |= (distance > tol) | (jnp.abs(steps.last) * steps.rate > _REMAINDER * tol)
        plain = paper_residuals(kkt, point.bound_multipliers)
        aim = jnp.where(plain.largest > tol, _FINEST * precision.eps, jnp.inf)
        is_rough = (relative.largest > jnp.minimum(aim, _AIM * tol)) & (steps.fall < _SHRINKS)
        is_improvable = (is_rough | is_unsettled.any()) & (steps.rate < _SHRINKS)
        # Damped steps along a faint curvature do not shrink, but unlike noise they lower the error.
        is_creeping = (steps.fall < 1) & jnp.any(distance > tol)

        def reported(relative: Array, plain: Array) -> Array:
            return jnp.where((relative <= tol) == (plain < relative), plain, relative)

        holds = problem.is_equality | (-kkt.values.constraints <= short * scales.constraints)
        return Verdict(
            point=_without_noise(problem, point, passes & is_zero, passes & _is_idle(kkt, scales)),
            residuals=jax.tree.map(reported, relative, plain),
            is_marching=is_marching,
            passes=passes,
            is_final=passes & ~(is_improvable | is_creeping),
            is_blind=scales.objective + kkt.absolute.times_b(holds.astype(size.dtype)) == 0,
        )


def _without_noise(
    problem: Problem, point: Point, is_zero: Bool[Array, " n"], is_idle: Bool[Array, " m"]
) -> Point:
    """Exact zeros spare `verify`, warm starts and derivatives a scale that is only noise."""
    x = problem.inside(jnp.where(is_zero, 0, point.x), 0.0)
    return point._replace(x=x, multipliers=jnp.where(is_idle, 0, point.multipliers))


def _is_idle(kkt: KKT, scales: Scales) -> Bool[Array, " m"]:
    """The multipliers that have vanished because no objective pushes against them."""
    problem, is_flat = kkt.problem, have_none(kkt.problem, scales.objective)
    has_vanished = jnp.abs(kkt.multipliers) <= problem.precision.tol * scales.multipliers
    return has_vanished & problem.rows.spread(jnp.append(is_flat, is_flat.all()))


def _is_singular(
    kkt: KKT, gauge: Gauge, is_zero: Bool[Array, " n"], is_held: Bool[Array, " n"]
) -> Bool[Array, ""]:
    """Whether a variable counts as zero or as on its bound, where the rest of the way may matter.

    Prices that all fall to zero still act through their ratios. A gradient that is so steep in
    other variables shows that, and then the steps must go all the way themselves.
    """
    problem, precision = kkt.problem, kkt.problem.precision
    has_arrived = jnp.minimum(jnp.abs(kkt.x), kkt.gap) <= 2 * problem.least_gap(kkt.x)
    is_short = (is_zero | is_held) & ~has_arrived

    def is_steep_in(variables: Bool[Array, " n"]) -> Bool[Array, " n"]:
        moves = jnp.where(variables, precision.tol * precision.floor * gauge.lengths, 0)
        own = (1 + precision.tol) * jnp.abs(kkt.curvature) * moves
        change = kkt.absolute.times_h(moves) - own
        return change > precision.tol**0.5 * (gauge.gradient + jnp.abs(kkt.gradient))

    return jnp.any(is_steep_in(is_short) | (is_short & is_steep_in(is_zero)))


def _distance(kkt: KKT, scales: Scales) -> Float[Array, " n"]:
    """The undamped step of each variable alone, in lengths.

    Where a multiplier cancels most of a gradient, the rest can be small against its terms but
    large against the curvature. The damping then cuts the real step short.
    """
    rest = jnp.abs(kkt.gradient) - _ROUNDING * kkt.problem.precision.eps * scales.gradient
    return rest * reciprocal(kkt.absolute.times_h(scales.lengths))
