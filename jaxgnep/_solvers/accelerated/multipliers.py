"""The safeguard: a proximal method of multipliers (Rockafellar, 1976), with the paper's update.

Each subproblem gets one Newton step. The proximal term grows if that step failed to solve it, and
shrinks if it succeeded, when the penalty grows too. So the steps follow the players' own dynamics
until Newton's model can be trusted. Two settings give it other jobs:

- `through_obstacles` lets the players take the paths that they would like, and then parts them.
- `least_violation` is a pure penalty, which drowns the objectives and so leaves the paper's
  Feasibility GNEP. Its steps are Levenberg and Marquardt's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.residuals import natural_residual
from ..._core.scales import Scales
from ..._linalg.partition import tail
from ..._transforms.control import select
from . import settings
from .newton import smoothing
from .search import Search, Trial
from .start import irregular
from .subproblem import Subproblem, next_proximal


class Multipliers(NamedTuple):
    proximal: Float[Array, ""]
    rho: Float[Array, ""]  # The penalty, on the scaled game. It is always a power of two.
    flatness: Float[Array, ""]  # The part of the constraints' curvature that is left out.
    is_soft: Bool[Array, ""]
    is_pure: Bool[Array, ""]
    penalties: Float[Array, " m"]  # In the user's units, for either of those two settings.

    @staticmethod
    def begin(problem: Problem) -> "Multipliers":
        rows, no = problem.zeros().multipliers, jnp.array(False)
        one = jnp.ones((), rows.dtype)
        return Multipliers(one, one, 0 * one, no, no, rows)

    @property
    def takes_any_step(self) -> Bool[Array, ""]:
        """While the obstacles are still soft. Later the steps could cycle without a line search."""
        return self.is_soft & (self.rho < settings.SOFTNESS**2)

    def excess(self, problem: Problem) -> Float[Array, ""]:
        """The factor by which good steps have raised the penalty beyond the usual limit.

        Held to that limit, the multipliers of nearly parallel constraints would creep.
        """
        return jnp.where(self.is_soft, 1, jnp.maximum(self.rho * problem.precision.damping, 1))

    def through_obstacles(self) -> "Multipliers":
        """Gauss-Newton steps, as Newton's would be drawn to paths straight through an obstacle."""
        zero = jnp.zeros_like(self.rho)
        return self._replace(proximal=zero, flatness=zero + 1, is_soft=jnp.array(True))

    def least_violation(self, kkt: KKT, scales: Scales, sizes: Array) -> "Multipliers":
        """In the norm that divides each constraint by its entry of `sizes`."""
        problem, precision = kkt.problem, kkt.problem.precision
        # A player divides a shared multiplier by its weight, so its own must be divided too.
        weights = 1 / (problem.rows.spread(jnp.append(problem.weights, 1)) * sizes**2)
        matching = scales.multipliers / (scales.constraints * weights)
        level = jnp.max(matching, where=kkt.violation > 0, initial=0)
        penalties = weights * level / (precision.eps * precision.tol)
        return self._replace(is_pure=jnp.array(True), penalties=penalties)

    def scaled(self, kkt: KKT, scales: Scales) -> Scales:
        """For a pure penalty, under which the multipliers' scale is that of the violations."""
        multipliers = self.penalties * scales.constraints
        gradient = jnp.maximum(scales.gradient, kkt.absolute.times_b(multipliers))
        return scales._replace(multipliers=multipliers, gradient=gradient)

    def error(self, trial: Trial) -> Float[Array, ""]:
        """Under a pure penalty it is the error of the Feasibility GNEP."""
        return jnp.linalg.norm(natural_residual(trial.kkt, trial.scales, self._anchor(trial)))

    def is_least(self, trial: Trial, search: Search, error: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether the violation is stationary, and the last step has not lowered it either."""
        kkt, tol = trial.kkt, trial.kkt.problem.precision.tol
        size = jnp.minimum(jnp.linalg.norm(kkt.violation / trial.scales.constraints), 1)
        return (error <= tol**0.75 * size) & ~search.is_first & ~self.has_lowered(kkt, search)

    def has_lowered(self, kkt: KKT, search: Search) -> Bool[Array, ""]:
        """Whether the last step has lowered the violation."""
        before = kkt.problem.violation(tail(search.origin.functions, kkt.x.size))
        now, then = (jnp.sum(self.penalties * each * each) for each in (kkt.violation, before))
        return now < (1 - settings.LEAST_DECREASE) * then

    def after(self, trial: Trial, search: Search) -> "Multipliers":
        """After an accepted step."""
        scales, left = trial.scales, trial.merit / search.origin.merit
        is_good = (left < settings.GOOD_MODEL) & (search.rejections == 0)
        is_poor = ~(left < settings.POOR_MODEL) | (search.rejections >= settings.BACKTRACKS)
        rho = jnp.where(self.is_soft, 2 * self.rho, self.rho)
        rho = jnp.where(is_good, settings.GROWTH * self.rho, rho)
        new = self._replace(
            proximal=next_proximal(self.proximal, is_good, is_poor),
            rho=jnp.where(self.rho < trial.kkt.problem.precision.rho_max, rho, self.rho),
            flatness=jnp.where(self.is_soft, jnp.minimum(settings.SOFTNESS * trial.error, 1), 0),
        )
        # Penalties that followed the scales would grow wherever the players press.
        soft = settings.SOFTNESS * scales.multipliers / scales.constraints
        first = self._replace(penalties=jnp.where(self.is_soft, soft, self.penalties))
        return select(search.is_first, first, new)

    def subproblem(self, trial: Trial) -> Subproblem:
        kkt, scales = trial.kkt, trial.scales
        hard = jnp.maximum(1 / self.rho, kkt.violation / (settings.SOFTNESS * scales.constraints))
        soft = scales.multipliers / (scales.constraints * self.penalties * self.rho)
        dual = jnp.where(self.is_soft, jnp.where(kkt.problem.is_equality, 0, soft), hard)
        size = jnp.minimum(jnp.minimum(settings.SOFTNESS / self.rho, 1), trial.error)
        size = jnp.where(self.is_soft, settings.PERTURBATION * size, 0)
        push = size * (2 * irregular(kkt.x, 0) - 1) * jnp.abs(kkt.curvature) * scales.balance**2
        primal = jnp.broadcast_to(self.proximal, kkt.x.shape)
        return Subproblem(
            # Under a pure penalty no objective would stop the smoothing from moving the variables.
            smoothing=jnp.where(self.is_pure, 0, settings.SMOOTHING * smoothing(trial)),
            regularisation=jnp.append(primal, jnp.where(self.is_pure, 1, dual)),
            offset=jnp.append(push, jnp.zeros_like(dual)) + self._anchor(trial),
        )

    def _anchor(self, trial: Trial) -> Float[Array, " n+m"]:
        """A pure penalty centres the multipliers' proximal term on zero."""
        multipliers = jnp.where(self.is_pure, trial.kkt.multipliers / trial.scales.multipliers, 0)
        return jnp.append(jnp.zeros_like(trial.kkt.x), multipliers)
