"""From a direction to trial points."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.scales import Scales
from ..._linalg.partition import tail

# Radii and moves are measured in the variables' lengths.
_BENT_RADIUS = 0.3  # The longest move of a player whose model was not convex.
_LONG = 10.0  # A longer move than this must lessen the error, or it is cut to a tenth.
_SMALLEST_RADIUS = 1e-4  # Keeps a variable that has oscillated from being frozen.
# A move back counts from this part of the last. Radii halve, so at a half rounding would decide.
_TURN = 0.45
_COLLAPSE = 1e-6  # A move that shrinks an objective's terms so much has left for a flat tail.
_LEADING = 0.1  # That matters only if the objective made up this part of the gradient's terms.
_MOST_REJECTIONS = 8  # Halvings of one step before its phase is stuck.
_KEPT = 1e-2  # A variable keeps at least this part of its gap to a bound, or the error if less.


class Search(NamedTuple):
    """A line search from `origin`, in which each variable also keeps within a radius."""

    origin: Float[Array, " n+m"]
    direction: Float[Array, " n+m"]
    length: Float[Array, ""]  # Zero if the origin itself is to be evaluated.
    rejections: Int[Array, ""]
    error: Float[Array, ""]  # At the origin.
    is_bent: Bool[Array, ""]
    radius: Float[Array, " n"]
    last_move: Float[Array, " n"]  # The one that led to the origin.

    @staticmethod
    def at(problem: Problem, z: Float[Array, " n+m"]) -> "Search":
        zero, still = jnp.zeros((), z.dtype), jnp.zeros_like(problem.lower)
        straight = jnp.array(False)
        return Search(
            z, jnp.zeros_like(z), zero, jnp.int32(0), zero, straight, still + jnp.inf, still
        )

    @property
    def is_fresh(self) -> Bool[Array, ""]:
        return self.length == 0

    @property
    def is_exhausted(self) -> Bool[Array, ""]:
        return self.rejections >= _MOST_REJECTIONS

    @property
    def bent_radius(self) -> Float[Array, " n"]:
        return jnp.minimum(self.radius, _BENT_RADIUS)

    def trial(
        self, problem: Problem, lengths: Array
    ) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        n, kept = lengths.size, jnp.minimum(self.error, _KEPT)
        origin, move, reach = self.origin[:n], self.length * self.direction, self.radius * lengths
        low = jnp.maximum(problem.lower + kept * (origin - _finite(problem.lower)), origin - reach)
        high = jnp.minimum(problem.upper - kept * (_finite(problem.upper) - origin), origin + reach)
        x, multipliers = (
            jnp.clip(origin + move[:n], low, high),
            tail(self.origin, n) + tail(move, n),
        )
        multipliers = jnp.where(problem.is_equality, multipliers, jnp.maximum(multipliers, 0))
        return problem.inside(x, 0.0), multipliers

    def move(self, kkt: KKT, lengths: Float[Array, " n"]) -> Float[Array, " n"]:
        """From the origin to the trial point."""
        return (kkt.x - self.origin[: lengths.size]) / lengths

    def full_step(self, problem: Problem, lengths: Float[Array, " n"]) -> Float[Array, " n"]:
        """The move that the direction asked for, as far as the bounds allow."""
        origin, direction = self.origin[: lengths.size], self.direction[: lengths.size]
        return jnp.clip(direction, problem.lower - origin, problem.upper - origin) / lengths

    def after(self, move: Float[Array, " n"]) -> "Search":
        """A radius that was needed doubles, unless its variable turned back, which halves it."""
        is_long = jnp.abs(move) > _TURN * jnp.maximum(jnp.abs(self.last_move), self.radius)
        halves = (move * self.last_move < 0) & is_long
        grown = jnp.maximum(self.radius, 2 * jnp.abs(move))
        radius = jnp.where(halves, jnp.maximum(self.radius / 2, _SMALLEST_RADIUS), grown)
        return self._replace(radius=radius, last_move=move)

    def shortened(self, move: Float[Array, " n"], overreached: Bool[Array, ""]) -> "Search":
        """After a rejection: within a smaller radius if it `overreached`, else half as far."""
        radius = jnp.clip(jnp.abs(move).max() / _LONG, _BENT_RADIUS, _LONG)
        return self._replace(
            length=jnp.where(overreached, self.length, self.length / 2),
            rejections=self.rejections + jnp.int32(~(overreached | self.is_fresh)),
            radius=jnp.where(overreached, jnp.minimum(self.radius, radius), self.radius),
        )

    def along(
        self, kkt: KKT, direction: Array, length: Array, error: Array, is_bent: Bool[Array, " n"]
    ) -> "Search":
        """The next search. It is exhausted at once if the linear system had no solution."""
        exists = jnp.isfinite(direction.sum())
        return Search(
            origin=kkt.unknowns,
            direction=direction,
            length=jnp.where(exists, length, 1),
            rejections=jnp.where(exists, 0, _MOST_REJECTIONS).astype(jnp.int32),
            error=error,
            is_bent=is_bent.any(),
            radius=jnp.where(is_bent, self.bent_radius, self.radius),
            last_move=self.last_move,
        )


def overreaches(move: Array, old: Scales, new: Scales, improves: Array) -> Bool[Array, ""]:
    """Whether a long move ended where the model at its origin had nothing to say."""
    longest = jnp.abs(move).max()
    fades = new.objective * new.lengths < _COLLAPSE * old.objective * old.lengths
    collapsed = jnp.any(fades & (old.objective > _LEADING * old.gradient))
    return (collapsed & (longest > 2 * _BENT_RADIUS)) | (~improves & (longest > 2 * _LONG))


def underflows(problem: Problem, old: Scales, new: Scales) -> Bool[Array, ""]:
    """Whether a fading objective is about to round to zero, which would pass for a solution."""
    tiny = problem.precision.tiny
    fading = (new.objective < old.objective) & (old.objective < tiny**0.75)
    return jnp.any(fading & (new.objective < tiny))


def _finite(bound: Array) -> Array:
    return jnp.where(jnp.isfinite(bound), bound, 0)
