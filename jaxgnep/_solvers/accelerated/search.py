"""A projected line search, with the nonmonotone test of Grippo, Lampariello and Lucidi (1986)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.residuals import natural_residual
from ..._core.scales import Scales
from ..._linalg.partition import halves
from ..._transforms.control import when_any
from . import settings
from .subproblem import Subproblem


class Origin(NamedTuple):
    """The last accepted point, and the subproblem that the step from it aims to solve."""

    z: Float[Array, " n+m"]
    functions: Float[Array, " n+m"]  # The gradients and the constraints.
    scales: Scales
    error: Float[Array, ""]
    subproblem: Subproblem
    residual: Float[Array, " n+m"]  # Of the subproblem.
    merit: Float[Array, ""]  # Its norm.


class Trial(NamedTuple):
    """The point of one pass, and how the step to it went."""

    kkt: KKT
    scales: Scales
    error: Float[Array, ""]  # The norm of the natural residual, in `scales`.
    move: Float[Array, ""]  # The longest of a variable. This and the next two use the old scales.
    fall: Float[Array, ""]  # The error over the origin's.
    merit: Float[Array, ""]
    descends: Bool[Array, ""]  # The players' costs fell, to judge by their slopes at both ends.
    is_usable: Bool[Array, ""]
    overreaches: Bool[Array, ""]  # The move was long, and the origin's model says nothing here.


class Search(NamedTuple):
    origin: Origin
    direction: Float[Array, " n+m"]
    is_corrected: Bool[Array, ""]  # The direction needed an inertia correction.
    length: Float[Array, ""]  # Zero if the origin itself is still to be evaluated.
    radius: Float[Array, ""]  # No variable moves further.
    reference: Float[Array, ""]  # A fading maximum of the merits so far.
    rejections: Int[Array, ""]

    @staticmethod
    def at(problem: Problem, z: Float[Array, " n+m"]) -> "Search":
        zero, zeros = jnp.zeros((), z.dtype), jnp.zeros_like(z)
        x, rows = halves(zeros + 1, problem.lower.size)
        scales, subproblem = Scales(x, rows, x, rows, x), Subproblem(zero, zeros, zeros)
        origin = Origin(z, zeros, scales, zero, subproblem, zeros, zero)
        reference = zero + 2 * settings.FIRST_REFERENCE
        return Search(origin, zeros, jnp.array(False), zero, zero, reference, jnp.int32(0))

    def moved_to(self, problem: Problem, z: Float[Array, " n+m"]) -> "Search":
        """`at`, but it writes only what a first pass reads."""
        return Search.at(problem, z)._replace(origin=self.origin._replace(z=z))

    @property
    def is_first(self) -> Bool[Array, ""]:
        return self.length == 0

    @property
    def is_exhausted(self) -> Bool[Array, ""]:
        return self.is_first | (self.rejections >= settings.REJECTIONS)

    @property
    def has_overreached(self) -> Bool[Array, ""]:
        """Whether a trial point was so far out that the radius had to shrink."""
        return ~self.is_first & ~self.is_corrected & (self.radius < jnp.inf)

    def point(self, problem: Problem) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        """The next trial point, strictly inside the bounds."""
        n, kept = problem.lower.size, jnp.minimum(self.origin.error, 1 - settings.TO_BOUNDARY)
        (x, multipliers), (dx, dy) = halves(self.origin.z, n), halves(self.direction, n)
        reach = self.radius * self.origin.scales.lengths
        low = jnp.maximum(problem.lower + kept * (x - _finite(problem.lower)), x - reach)
        high = jnp.minimum(problem.upper - kept * (_finite(problem.upper) - x), x + reach)
        x = jnp.where(self.is_first, x, jnp.clip(x + self.length * dx, low, high))
        multipliers += self.length * dy
        multipliers = jnp.where(problem.is_equality, multipliers, jnp.maximum(multipliers, 0))
        return problem.inside(x, 0.0), multipliers

    def trial(
        self, kkt: KKT, scales: Scales, is_finite: Bool[Array, ""], enough: Float[Array, ""] | float
    ) -> Trial:
        """A merit of `enough` or less needs no second opinion from the slopes."""
        origin, old, is_step = self.origin, self.origin.scales, ~self.is_first
        step = (kkt.unknowns - origin.z) / old.unknowns
        move = jnp.abs(step[: kkt.x.size]).max()
        fall = jnp.linalg.norm(natural_residual(kkt, old)) / origin.error
        overreaches = _collapses(old, scales) & (move > 2 * settings.RADIUS)
        overreaches |= ~(fall < 1) & (move > 2 * settings.LONG_MOVE)
        residual = origin.subproblem.equation(kkt, old, step).residual
        merit = jnp.linalg.norm(residual)
        by_slope = when_any(
            is_step & ~(merit <= enough),
            lambda: _merit_by_slope(kkt.problem, origin, step, residual),
            merit,
        )
        return Trial(
            kkt=kkt,
            scales=scales,
            error=jnp.linalg.norm(natural_residual(kkt, scales)),
            move=move,
            fall=jnp.where(is_step, fall, 0),
            merit=jnp.where(is_step, jnp.fmin(merit, by_slope), 0),
            descends=by_slope < origin.merit / 2,
            is_usable=is_finite & ~(is_step & _underflows(kkt.problem, old, scales)),
            overreaches=is_step & is_finite & overreaches,
        )

    def accepts(self, trial: Trial, reference: Float[Array, ""]) -> Bool[Array, ""]:
        """A few halvings only, since a merit function has local minima that are no solutions."""
        is_tired = self.rejections >= settings.BACKTRACKS
        return self.is_first | (trial.merit <= reference) | is_tired

    def shortened(self, trial: Trial) -> "Search":
        """After a rejection: within a smaller radius if it overreached, else half as far."""
        radius = jnp.clip(trial.move / settings.LONG_MOVE, settings.RADIUS, settings.LONG_MOVE)
        return self._replace(
            length=jnp.where(trial.overreaches, self.length, self.length / 2),
            radius=jnp.where(trial.overreaches, radius, self.radius),
            rejections=self.rejections + jnp.int32(~trial.overreaches),
        )

    def along(
        self, origin: Origin, direction: Array, length: Array, is_corrected: Bool[Array, ""]
    ) -> "Search":
        """The next search. It is exhausted at once if the linear system had no solution."""
        exists = jnp.isfinite(direction.sum())
        return Search(
            origin=origin,
            direction=direction,
            is_corrected=is_corrected,
            length=jnp.where(exists, length, 1),
            radius=jnp.where(is_corrected, settings.RADIUS, jnp.full_like(length, jnp.inf)),
            reference=jnp.maximum(origin.merit, self.reference / 2),
            rejections=jnp.where(exists, jnp.int32(0), settings.REJECTIONS),
        )


def longest_dual_step(trial: Trial, dy: Float[Array, " m"]) -> Float[Array, ""]:
    """The length at which the inequalities' multipliers are nearest to zero, if `dy` overshoots it.

    Dependent constraints leave a ray of multipliers, and clipping would lose all of them at once.
    """
    kkt, sizes = trial.kkt, trial.scales.multipliers
    multipliers = jnp.where(kkt.problem.is_equality, 0, kkt.multipliers / sizes)
    rate = -jnp.sum(multipliers * dy / sizes) / jnp.sum(multipliers**2)
    return jnp.where(rate > 1, 1 / rate, jnp.inf)


def _merit_by_slope(
    problem: Problem, origin: Origin, step: Float[Array, " n+m"], residual: Float[Array, " n+m"]
) -> Float[Array, ""]:
    """Low after a step along a curved valley, which lowers the costs and yet raises the gradients.

    It is half the origin's merit if the players' slopes along the step have merely changed sign:
    the approximate Wolfe condition of Hager and Zhang (2005). Other equations count as they are.
    """
    players, n = problem.variables, problem.lower.size
    costs = origin.scales.gradient * origin.scales.lengths
    work = problem.where_minimising(step[:n] * costs / players.spread(players.mean(costs)))
    before = -jnp.sum(origin.residual[:n] * work)
    after = jnp.sum(jnp.maximum(players.sum(residual[:n] * work), 0))
    gradients, rows = halves(residual, n)
    others = jnp.linalg.norm(jnp.append(gradients - problem.where_minimising(gradients), rows))
    return jnp.maximum(jnp.where(before > 0, origin.merit * after / (2 * before), jnp.inf), others)


def _collapses(old: Scales, new: Scales) -> Bool[Array, ""]:
    """Whether an objective that was a leading term of its gradient has gone flat."""
    fades = new.objective * new.lengths < settings.COLLAPSE * old.objective * old.lengths
    return jnp.any(fades & (settings.LONG_MOVE * old.objective > old.gradient))


def _underflows(problem: Problem, old: Scales, new: Scales) -> Bool[Array, ""]:
    """Whether a fading objective is about to round to zero, which would pass for a solution."""
    tiny = problem.precision.tiny
    fading = (new.objective < old.objective) & (old.objective < tiny**0.75)
    return jnp.any(fading & (new.objective < tiny))


def _finite(bound: Array) -> Array:
    return jnp.where(jnp.isfinite(bound), bound, 0)
