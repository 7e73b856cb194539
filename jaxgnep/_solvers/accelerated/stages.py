"""Which method takes over when one gives up, and at which point.

    NEWTON -> INTERIOR -> MULTIPLIERS -> FEASIBILITY -> LEAST_VIOLATION

A proof that the constraints are inconsistent leads straight to FEASIBILITY. If that finds a
feasible point after all, NEWTON begins again there. Obstacles that block INTERIOR or MULTIPLIERS
lead to MULTIPLIERS with soft ones. If that fails, NEWTON begins again on the sides it has chosen.
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._core.scales import Gauge, Scales
from ..._solution import Status
from ..._transforms.control import Condition, select
from . import settings
from .attempt import CENTRING, FEASIBILITY, INTERIOR, MULTIPLIERS, NEWTON, Attempt
from .interior import Interior, first_point, nearer_point
from .multipliers import Multipliers
from .progress import Progress
from .search import Trial
from .stopping import is_feasible


def next_stage(
    attempt: Attempt,
    trial: Trial,
    scales: Scales,
    gauge: Gauge,
    saw_feasible: Condition,
    is_sound: Condition,
) -> tuple[Attempt, Condition, Status]:
    """The attempt with its next method. If there is none, it has failed, for the reason given."""
    kkt, problem = trial.kkt, trial.kkt.problem
    stage, exists = _following(attempt, trial, scales, saw_feasible)
    backtracks = jnp.any(nearer_point(kkt, attempt.start.x, gauge) != kkt.x)
    stage = jnp.where((stage == INTERIOR) & backtracks, CENTRING, stage)
    recovers = (attempt.stage >= FEASIBILITY) & trial.is_usable & is_feasible(kkt, scales)
    was_soft = attempt.multipliers.is_soft  # The players have chosen their sides, and keep them.
    recovers |= was_soft & trial.is_usable
    may_cross = attempt.obstacles.may_cross & ~was_soft
    again = Attempt.at(problem, kkt.x, 0 * kkt.multipliers, False, may_cross)
    new = select(recovers, again, _begin(stage, attempt, trial, scales, gauge, is_sound))

    starts_badly = attempt.search.is_first & ~trial.is_usable & (attempt.stage == NEWTON)
    diverges = attempt.diverges(trial, gauge)
    # Where constraints bound the game, a distant point is infeasible and proves nothing.
    holds = jnp.all(kkt.violation <= problem.precision.tol**0.5 * scales.constraints)
    reason = Status.where(diverges & holds, Status.diverged, Status.stalled)
    reason = Status.where(starts_badly, Status.not_finite, reason)
    has_failed = ~(exists | recovers) | starts_badly | diverges
    return select(has_failed, attempt, new), has_failed, reason


def _begin(
    stage: Int[Array, ""],
    attempt: Attempt,
    trial: Trial,
    scales: Scales,
    gauge: Gauge,
    is_sound: Condition,
) -> Attempt:
    """From the start, unless the last method came near a solution and its point `is_sound`."""
    kkt, problem, start = trial.kkt, trial.kkt.problem, attempt.start
    scaled = start.constraints / attempt.search.origin.scales.constraints
    barrier_factor = attempt.obstacles.barrier_factor(problem, scaled)
    interior, centred = Interior.begin(kkt, scales, barrier_factor)
    plain = Multipliers.begin(problem)
    is_blocked = (attempt.stage == MULTIPLIERS) | attempt.obstacles.block(kkt)
    sizes = jnp.where(stage == FEASIBILITY, scales.constraints, 1)
    pure = plain.least_violation(kkt, scales._replace(multipliers=gauge.multipliers), sizes)
    # From an infeasible start, the obstacles' negative curvature would jam the interior steps.
    violation = jnp.abs(problem.violation(start.constraints)) / scales.constraints
    flattens = attempt.obstacles.were_met & jnp.any(violation > settings.NEGLIGIBLE)
    flat = plain._replace(flatness=(flattens & (stage == INTERIOR)).astype(kkt.x.dtype))
    multipliers = select((stage == MULTIPLIERS) & is_blocked, plain.through_obstacles(), flat)

    has_parted = (attempt.multipliers.flatness > 0) & (attempt.multipliers.flatness < 1)
    is_near = (trial.error < settings.NEGLIGIBLE / 10) | has_parted
    is_near &= (attempt.stage == INTERIOR) & is_sound
    first = first_point(problem, start.x, gauge, barrier_factor)
    first = jnp.where(attempt.stage == CENTRING, nearer_point(kkt, start.x, gauge), first)
    points = (
        (is_near, kkt.x, kkt.multipliers),
        (stage == CENTRING, first, jnp.zeros_like(centred)),
        (stage == INTERIOR, kkt.x, centred),
        (stage >= FEASIBILITY, kkt.x, pure.penalties * problem.violation(kkt.values.constraints)),
    )
    z = jnp.append(start.x, start.multipliers)
    for applies, x, rows in points:
        z = select(applies, jnp.append(x, rows), z)
    return attempt._replace(
        stage=stage,
        search=attempt.search.moved_to(problem, z),
        progress=Progress.none(z.dtype),
        interior=interior,
        multipliers=select(stage >= FEASIBILITY, pure, multipliers),
    )


def _following(
    attempt: Attempt, trial: Trial, scales: Scales, saw_feasible: Condition
) -> tuple[Int[Array, ""], Condition]:
    kkt, problem, old = trial.kkt, trial.kkt.problem, attempt.stage
    has_pairs = jnp.any(jnp.isfinite(kkt.gap) & ~problem.is_fixed) | jnp.any(~problem.is_equality)
    skips = ((old == NEWTON) & ~has_pairs) | ((old == CENTRING) & ~trial.is_usable)
    softens = (old == MULTIPLIERS) & ~attempt.multipliers.is_soft
    softens &= attempt.obstacles.may_cross & attempt.obstacles.was_jumped
    new = jnp.where(skips | softens, MULTIPLIERS, old + 1)
    new = jnp.where(attempt.has_proof & ~saw_feasible, jnp.maximum(new, FEASIBILITY), new)

    violation = jnp.linalg.norm(kkt.violation / scales.constraints)
    is_stationary = attempt.multipliers.error(trial) <= problem.precision.tol**0.25 * violation
    # Along a curved valley the slope is small too, but the steps still gain.
    is_stationary &= attempt.has_proof | ~attempt.multipliers.has_lowered(kkt, attempt.search)
    exists = (new < FEASIBILITY) | (~saw_feasible & trial.is_usable)
    return new, exists & ((old < FEASIBILITY) | ((old == FEASIBILITY) & is_stationary))
