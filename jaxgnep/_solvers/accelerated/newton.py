"""The first phase: full Newton steps on the smoothed KKT conditions. Most games end in it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.residuals import pairs
from ..._core.scales import Scales
from ..complementarity import Equation, between
from .progress import Progress

_SMOOTHING = 0.3  # Times the mean square of the residual, or its cube if that is less.
_DAMPING = 1e-4  # Times the error. It vanishes fast enough to keep the quadratic rate.
_MOST_DAMPING = 1e-5
_GOOD_STEP = 0.7  # A step that leaves more than this part of the error is a poor one.
_PROGRESS = 0.1  # A fall of the error by this factor makes up for all the poor steps before it.
_PATIENCE = 4  # Poor steps before the phase is given up.
# What a step counts for where the error cannot judge it: on the way down a nonconvex objective,
# and at the level of rounding, where a tiny variable may still be settling.
_UNJUDGED = 0.1
_GOOD = 0.04  # Even good steps count a little, as they also lead along a flat tail for ever.
# A step that repeats the last to within this part of its size is creeping along a power law. Such
# steps are stretched, each twice as much as the last.
_REPEATS = 0.1
_LEAST_STRIDE = 1e-2  # In lengths. Shorter steps are not worth it, and may be rounding.
_OUTWARD, _INWARD = 3.0, 0.9  # The longest stretched moves. One towards zero must not cross it.


class Newton(NamedTuple):
    mu: Float[Array, ""]  # The smoothing, which never grows.
    progress: Progress
    has_bent: Bool[Array, ""]
    stride: Float[Array, " n"]  # The last Newton step, in lengths.
    stretch: Float[Array, ""]  # The factor that it was given.

    @staticmethod
    def begin(x: Float[Array, " n"]) -> "Newton":
        one, progress = jnp.ones((), x.dtype), Progress.none(x.dtype)
        return Newton(one * jnp.inf, progress, jnp.array(False), jnp.zeros_like(x), one)

    def after(
        self, residual: Float[Array, " n+m"], fall: Float[Array, ""], bent: Array, tol: float
    ) -> "Newton":
        """At a new iterate. `fall` is the ratio of its error to the last, in the same scales."""
        error, has_bent = jnp.linalg.norm(residual), self.has_bent | bent
        mu = _SMOOTHING * jnp.minimum(error**2 / residual.size, error**3)
        cost = jnp.where(
            has_bent | (error < tol), _UNJUDGED, jnp.where(fall > _GOOD_STEP, 1, _GOOD)
        )
        progress = self.progress.after(error, _PROGRESS, cost.astype(error.dtype))
        mu = jnp.where(error < tol, 0, jnp.minimum(self.mu, mu))
        return self._replace(mu=mu, progress=progress, has_bent=has_bent)

    def striding(self, x: Array, stride: Float[Array, " n"], may_stretch: Array) -> "Newton":
        """With the `stretch` for the step `stride` from `x`."""
        size = jnp.abs(stride).max()
        repeats = (jnp.abs(stride - self.stride).max() < _REPEATS * size) & (size > _LEAST_STRIDE)
        most = jnp.min(jnp.where(stride * x < 0, _INWARD, _OUTWARD) / jnp.abs(stride))
        stretch = jnp.where(repeats & may_stretch, jnp.clip(most, 1, 2 * self.stretch), 1)
        return self._replace(stride=stride, stretch=stretch)

    @property
    def has_faltered(self) -> Bool[Array, ""]:
        """Whether a poor step has not yet been made up for."""
        return self.progress.idle >= 1

    @property
    def is_stuck(self) -> Bool[Array, ""]:
        return self.progress.idle >= _PATIENCE


def smoothed(kkt: KKT, scales: Scales, mu: Array, force: Array | float = 0.0) -> Equation:
    """The scaled KKT conditions, with `force` added and with their corners rounded."""
    below, above, functions = pairs(kkt, scales)
    return between(below, above if kkt.problem.has_upper else None, functions + force, mu)


def newton_pull(error: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.minimum(_DAMPING * error, _MOST_DAMPING)
