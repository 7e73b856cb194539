"""The default solver from one start: a line search on whichever subproblem is current.

Every pass linearises the game once and factorises at most once, in all phases. So the user's
functions are compiled once, and under `vmap` a member in trouble costs its neighbours no more
per pass than any other.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._control import select, when_any
from .._kkt import KKT, Scales, Sizes
from .._problem import Problem
from .._solution import Residuals, Status
from .base import Record
from .safeguard import NEWTON, PENALTY, Safeguard
from .smoothing import Subproblem

_MEMORY = 3  # A Newton step must improve on the worst of this many merits.
_SHORTEST = 1e-2  # The line search gives up below this step.
_NEWTON_PATIENCE = 8  # Newton steps without progress before the safeguard takes over.
_INNER_STEPS = 5  # Steps for one subproblem before it is made easier.
_PATIENCE = 200  # Passes without progress before the attempt is given up.
_POLISH_PATIENCE = 3  # The same, once the tolerance is met.


class LineSearch(NamedTuple):
    origin: Float[Array, " n+m"]
    direction: Float[Array, " n+m"]
    length: Float[Array, ""]
    merits: Float[Array, " memory"]  # Infinite if the origin itself is to be evaluated.
    error: Float[Array, ""]

    @staticmethod
    def at(z: Float[Array, " n+m"]) -> "LineSearch":
        zero = jnp.zeros((), z.dtype)
        return LineSearch(z, jnp.zeros_like(z), zero, jnp.full(_MEMORY, jnp.inf, z.dtype), zero)

    @property
    def is_fresh(self) -> Bool[Array, ""]:
        return jnp.isinf(self.merits[0])

    def trial(self, problem: Problem) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        """A variable keeps a fraction of its distance to a bound, which shrinks with the error."""
        origin = self.origin[: problem.lower.size]
        x, multipliers = jnp.split(self.origin + self.length * self.direction, [origin.size])
        kept = jnp.minimum(self.error, 1e-2)
        low, high = (
            jnp.where(jnp.isinf(bound), bound, bound + kept * (origin - bound))
            for bound in (problem.lower, problem.upper)
        )
        x = problem.inside(jnp.clip(x, low, high), 0.0)
        return x, jnp.where(problem.is_equality, multipliers, jnp.maximum(multipliers, 0))


class Progress(NamedTuple):
    """The lowest error so far, and for how long it has stood."""

    lowest: Float[Array, ""]
    idle: Int[Array, ""]

    @staticmethod
    def none(dtype: jnp.dtype) -> "Progress":
        return Progress(jnp.full((), jnp.inf, dtype), jnp.int32(0))

    def after(self, error: Float[Array, ""]) -> "Progress":
        better = error < 0.9 * self.lowest
        return Progress(jnp.where(better, error, self.lowest), jnp.where(better, 0, self.idle + 1))


class Attempt(eqx.Module):
    safeguard: Safeguard
    subproblem: Subproblem
    search: LineSearch
    target: Float[Array, ""]  # The merit at which the subproblem counts as solved.
    inner_steps: Int[Array, ""]
    newton: Progress
    overall: Progress
    polish: Progress
    ending: Status  # `step_limit` while the attempt goes on.
    way_down: Float[Array, " n"]  # Nonzero if it ended at a saddle.

    @staticmethod
    def begin(problem: Problem, z: Float[Array, " n+m"], descend: Bool[Array, ""]) -> "Attempt":
        n, none = problem.lower.size, Progress.none(z.dtype)
        ones = jnp.ones_like(z)
        return Attempt(
            safeguard=Safeguard.begin(problem, z, descend),
            subproblem=Subproblem(Scales(ones[:n], ones[n:], ones[n:]), z, 0 * ones, ones[0]),
            search=LineSearch.at(z),
            target=ones[0],
            inner_steps=jnp.int32(0),
            newton=none,
            overall=none,
            polish=none,
            ending=jax.tree.map(jnp.asarray, Status.step_limit),
            way_down=jnp.zeros_like(problem.lower),
        )

    @property
    def is_over(self) -> Bool[Array, ""]:
        return self.ending != Status.step_limit


def step(
    problem: Problem, attempt: Attempt, record: Record, at_start: Sizes
) -> tuple[Attempt, Record, Sizes]:
    """Evaluate the trial point, judge it, and choose the next one."""
    search, safeguard = attempt.search, attempt.safeguard
    kkt = KKT(problem, *search.trial(problem))
    at_start = select(record.stats.inner_steps == 0, kkt.sizes, at_start)
    point = kkt.point()
    residuals = kkt.residuals(point.bound_multipliers, at_start)

    merit = jnp.linalg.norm(attempt.subproblem.equation(kkt).residual)
    decrease = merit < (1 - 1e-4 * search.length) * search.merits.max()
    accepted = kkt.is_finite & (search.is_fresh | decrease)
    was_newton = safeguard.phase == NEWTON
    succeeded = accepted & ~was_newton & ~search.is_fresh & (merit < attempt.target)
    safeguard = select(succeeded, safeguard.after_success(kkt, attempt.inner_steps <= 3), safeguard)

    renewed = succeeded | (accepted & (was_newton | search.is_fresh))
    subproblem, error = safeguard.subproblem(kkt, attempt.subproblem.mu)
    newton = select(was_newton, attempt.newton, Progress.none(error.dtype))
    newton = select(accepted, newton.after(error), newton)
    too_slow = jnp.where(
        was_newton,
        newton.idle >= _NEWTON_PATIENCE,
        ~renewed & (attempt.inner_steps >= _INNER_STEPS),
    )
    failed = jnp.where(accepted, too_slow, search.length < 2 * _SHORTEST)

    solved = residuals.largest <= record.tol
    known = jnp.where(accepted | solved, error, jnp.inf)
    polishing = solved | jnp.isfinite(attempt.polish.lowest)
    attempt = replace(
        attempt,
        safeguard=safeguard,
        subproblem=select(renewed, subproblem, attempt.subproblem),
        inner_steps=jnp.where(renewed, 0, attempt.inner_steps) + accepted,
        newton=newton,
        overall=attempt.overall.after(known),
        polish=select(polishing, attempt.polish.after(known), attempt.polish),
    )
    ending = _ending(attempt, kkt, residuals, known / kkt.length.max(), record.tol)
    attempt = replace(attempt, ending=ending)

    retreats = failed | safeguard.suspects_infeasibility
    advances = accepted & ~retreats & ~attempt.is_over & ~record.done
    attempt = replace(attempt, search=search._replace(length=search.length / 2))
    attempt = select(advances, _advance(attempt, kkt, renewed, error, advances), attempt)
    attempt = select(retreats, _retreat(attempt, kkt), attempt)

    rho = safeguard.rho.max()
    record = record.report(accepted | solved, residuals, rho, safeguard.phase)
    record = record.offer(point, residuals, ending == Status.infeasible)
    record = record.count(renewed & ~search.is_fresh, 1, advances, rho)
    way_down = when_any(
        solved & attempt.is_over & ~record.done,
        lambda: kkt.negative_curvature()[1],
        attempt.way_down,
    )
    return replace(attempt, way_down=way_down), record, at_start


def _ending(attempt: Attempt, kkt: KKT, residuals: Residuals, error: Array, tol: Array) -> Status:
    """Going a little past the tolerance tells active constraints from nearly active ones."""
    safeguard, precision = attempt.safeguard, kkt.problem.precision
    penalised = (safeguard.phase == PENALTY) & (residuals.feasibility > tol)
    polished = (residuals.largest <= tol) & (error <= tol / 10)
    polished |= attempt.polish.idle >= _POLISH_PATIENCE
    endings = [
        ((attempt.overall.idle >= _PATIENCE) | (safeguard.proximal > 1e8), Status.stalled),
        (jnp.abs(kkt.x).max() > precision.far, Status.diverged),
        (attempt.search.is_fresh & ~kkt.is_finite, Status.not_finite),
        (penalised & (error <= precision.tol), Status.infeasible),
        (polished, Status.solved),
    ]
    ending = attempt.ending
    for condition, status in endings:
        ending = Status.where(condition, status, ending)
    return ending


def _advance(attempt: Attempt, kkt: KKT, renewed: Array, error: Array, needed: Array) -> Attempt:
    """Start a line search along the Newton step of the subproblem."""
    subproblem, search = attempt.subproblem, attempt.search
    newton = attempt.safeguard.phase == NEWTON
    error = jnp.where(renewed, error, search.error)
    equation = subproblem.equation(kkt)
    merit = jnp.linalg.norm(equation.residual)
    damping = jnp.where(newton, jnp.minimum(1e-3 * error, 1e-4), subproblem.pull)
    damping = jnp.maximum(damping, kkt.problem.precision.damping)
    direction = when_any(
        needed, lambda: subproblem.newton_step(kkt, equation, damping), search.direction
    )
    usable = jnp.isfinite(direction.sum())
    earlier = jnp.where(newton & ~search.is_fresh, search.merits[:-1], 0)
    search = LineSearch(
        origin=jnp.concatenate([kkt.x, kkt.multipliers]),
        direction=jnp.where(usable, direction, 0),
        length=usable.astype(merit.dtype),
        merits=jnp.where(usable, jnp.append(merit, earlier), 0),
        error=error,
    )
    target = jnp.where(renewed, 0.3 * jnp.minimum(merit, error), attempt.target)
    return replace(attempt, search=search, target=target)


def _retreat(attempt: Attempt, kkt: KKT) -> Attempt:
    """Return to the last outer iterate, to face another subproblem there."""
    old = attempt.safeguard
    safeguard = select(old.suspects_infeasibility, old.penalise(kkt), old.after_failure())
    overall = select(old.phase == NEWTON, Progress.none(kkt.x.dtype), attempt.overall)
    search = LineSearch.at(safeguard.anchor)
    return replace(attempt, safeguard=safeguard, search=search, overall=overall)
