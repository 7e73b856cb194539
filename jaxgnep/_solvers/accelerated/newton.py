"""A smoothing Newton method on the KKT conditions (Kanzow, 1996). Most games need no other."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from . import settings
from .progress import Progress
from .search import Search, Trial
from .subproblem import Subproblem


class Newton(NamedTuple):
    smoothing: Float[Array, ""]  # It never grows.
    poor: Progress

    @staticmethod
    def begin(dtype: Any) -> "Newton":
        return Newton(jnp.full((), jnp.inf, dtype), Progress.none(dtype))

    def after(self, trial: Trial, search: Search) -> tuple["Newton", Bool[Array, ""]]:
        """After an accepted step, and whether the method gives up."""
        # The error cannot judge a step down a nonconvex objective, nor one among roundings.
        is_judged = ~search.is_corrected & (trial.error > trial.kkt.problem.precision.tol)
        poor = self.poor.after(trial.error, 0.1, is_judged & (trial.fall > settings.POOR_STEP))
        is_lost = (trial.merit > search.reference) & (search.reference >= 1)
        is_lost |= search.has_overreached & (trial.fall > 1)
        new = Newton(jnp.minimum(self.smoothing, smoothing(trial)), poor)
        return new, is_lost | (poor.idle >= settings.POOR_STEPS)

    def subproblem(self, trial: Trial) -> Subproblem:
        zeros = jnp.zeros_like(trial.kkt.unknowns)
        regularisation = settings.NEWTON_REGULARISATION * jnp.minimum(trial.error, 0.1)
        return Subproblem(self.smoothing, zeros + regularisation, zeros)


def smoothing(trial: Trial) -> Float[Array, ""]:
    error, size = trial.error, trial.kkt.unknowns.size
    return settings.SMOOTHING * jnp.minimum(error**2 / size, error**3)


def first_length(trial: Trial, search: Search, dx: Float[Array, " n"]) -> Float[Array, ""]:
    """One, unless `dx` repeats the last direction: then twice the last length (Griewank, 1985).

    Such steps creep along a power law or an exponential. A longer one stops short of the origin.
    """
    step = dx / trial.scales.lengths
    last, size = search.direction[: dx.size] / search.origin.scales.lengths, jnp.abs(step).max()
    repeats = (jnp.abs(step - last).max() < 0.1 * size) & (size > settings.NEGLIGIBLE)
    most = jnp.min(jnp.where(dx * trial.kkt.x < 0, 0.9, settings.WIDENING) / jnp.abs(step))
    return jnp.where(repeats, jnp.maximum(jnp.minimum(most, 2 * search.length), 1), 1)
