"""The last two phases: the paper's outer loop, and a pure penalty for inconsistent constraints.

A subproblem is the scaled game with its unknowns pulled towards an anchor. A pull of 1 / rho on
the multipliers makes it the augmented Lagrangian subproblem with u = anchor, since its second
half then reads multipliers = max(u + rho g, 0). The pull on `x` is a proximal term, which keeps
each subproblem easy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.residuals import natural_residual
from ..._core.scales import Gauge, Scales
from ..._linalg.partition import tail
from ..._transforms.control import select
from ..complementarity import Equation
from .infeasibility import no_player_can_comply
from .newton import smoothed
from .progress import Progress

RHO0, _TAU, _GAMMA = 10.0, 0.5, 4.0  # As in the paper, on the scaled game.
_MOST_GROWTH = 100  # The factor by which one outer step may raise a multiplier.
_SMOOTHING = 0.1  # Times the mean square of the residual. More can push the iterates away for ever.
_SOLVED = 0.7  # A subproblem is solved once this part of its first error is left.
_EASY_STEPS, _MOST_STEPS = 3, 5  # For one subproblem, which is then made harder or easier.
_RELIEF, _GENTLE_RELIEF = 0.3, 0.8  # The factor on the proximal term after an easy subproblem.
_BURDEN, _LEAST_BURDEN = 4.0, 1e-3  # Its factor after a failed one, and its least value then.
_MOST_PROXIMAL = 1e5  # If even steps this short fail, the functions have a kink or a wall here.
_RETRY, _GENTLE_RETRY = 1e-2, 1e-4  # The error at which Newton steps get another chance.
_NEXT_RETRY = 1e-2  # If they fail, the factor by which the error must fall for the next.
_PROOFS = 3  # Outer steps in a row in which no player can comply, before the penalty takes over.
_RELAPSE = 1e-3  # If the penalty leaves less than this part of the violation, it can be removed.
_PROGRESS, _PATIENCE = 0.9, 100  # The error must fall by this factor within so many passes.


class Safeguard(NamedTuple):
    iterate: Float[Array, " n+m"]  # The last outer one, to which a failure returns.
    anchor: Float[Array, " n+m"]
    pull: Float[Array, " n+m"]
    mu: Float[Array, ""]
    error: Float[Array, ""]  # Of the subproblem, at the outer iterate.
    merit: Float[Array, ""]  # The length of its smoothed residual, at the last inner iterate.
    steps: Int[Array, ""]  # Spent on the subproblem.
    proximal: Float[Array, ""]
    is_gentle: Bool[Array, ""]  # The attempt begins in this loop, and keeps to short steps.
    rho: Float[Array, " players+1"]
    measure: Float[Array, " players+1"]  # What the paper's test (S.4) compares with.
    retry_below: Float[Array, ""]
    proofs: Int[Array, ""]
    penalty: Float[Array, ""]  # In the user's units. Zero unless the pure penalty has taken over.
    violation: Float[Array, ""]  # Scaled, when it did.
    progress: Progress

    @staticmethod
    def begin(problem: Problem, z: Float[Array, " n+m"], is_gentle: Array | bool) -> "Safeguard":
        one, count = jnp.ones((), z.dtype), jnp.int32(0)
        return Safeguard(
            iterate=z,
            anchor=z,
            pull=jnp.zeros_like(z),
            mu=one,
            error=one,
            merit=one,
            steps=count,
            proximal=one,
            is_gentle=jnp.asarray(is_gentle),
            rho=jnp.full(problem.rows.groups, RHO0, z.dtype),
            measure=jnp.full(problem.rows.groups, jnp.inf, z.dtype),
            retry_below=one * jnp.where(is_gentle, _GENTLE_RETRY, _RETRY),
            proofs=count,
            penalty=0 * one,
            violation=one,
            progress=Progress.none(z.dtype),
        )

    def force(self, kkt: KKT, scales: Scales) -> Float[Array, " n+m"]:
        """What the subproblem adds to the scaled functions."""
        return self.pull * (kkt.unknowns - self.anchor) / scales.unknowns

    def equation(self, kkt: KKT, scales: Scales) -> Equation:
        return smoothed(kkt, scales, self.mu, self.force(kkt, scales))

    def is_solved(self, merit: Float[Array, ""]) -> Bool[Array, ""]:
        return merit < _SOLVED * self.error

    @property
    def is_near(self) -> Bool[Array, ""]:
        """Whether Newton steps deserve another chance."""
        return self.error < self.retry_below

    @property
    def is_too_slow(self) -> Bool[Array, ""]:
        return self.steps > _MOST_STEPS

    @property
    def is_stuck(self) -> Bool[Array, ""]:
        return (self.progress.idle >= _PATIENCE) | (self.proximal > _MOST_PROXIMAL)

    @property
    def suspects_infeasibility(self) -> Bool[Array, ""]:
        return self.proofs >= _PROOFS

    def has_relapsed(self, kkt: KKT, scales: Scales) -> Bool[Array, ""]:
        return _violation(kkt, scales).max(initial=0) < _RELAPSE * self.violation

    def after_pass(self, accepted: Array, renewed: Array) -> "Safeguard":
        progress = self.progress.after(jnp.where(renewed, self.error, jnp.inf), _PROGRESS)
        return self._replace(steps=self.steps + jnp.int32(accepted), progress=progress)

    def in_its_scales(self, kkt: KKT, scales: Scales) -> Scales:
        """A pure penalty measures the constraints by their violation, however small that is."""
        sizes = jnp.minimum(self.violation * scales.constraints, kkt.violation.max(initial=0))
        multipliers = self._penalties(kkt.problem) * sizes
        gradient = jnp.maximum(scales.gradient, kkt.absolute.times_b(multipliers))
        penalised = scales._replace(multipliers=multipliers, gradient=gradient, constraints=sizes)
        return select(self.penalty * sizes.sum() > 0, penalised, scales)

    def aim(self, kkt: KKT, scales: Scales) -> "Safeguard":
        """Set up the subproblem that begins at this point, the new outer iterate."""
        problem, penalised = kkt.problem, self.penalty > 0
        growth = _MOST_GROWTH / jnp.clip(self.proximal, 1, _MOST_GROWTH)  # Less after failures.
        dual = jnp.maximum(1 / problem.rows.spread(self.rho), _violation(kkt, scales) / growth)
        pure = scales.multipliers / self._penalties(problem) / scales.constraints
        # In a `shard_map`, JAX 0.7.2 cannot `full_like` with a value that differs by device.
        primal = jnp.broadcast_to(self.proximal, kkt.x.shape)
        aimed = self._replace(
            iterate=kkt.unknowns,
            anchor=jnp.append(kkt.x, jnp.where(penalised, 0, kkt.multipliers)),
            pull=jnp.append(primal, jnp.where(penalised, pure, dual)),
            steps=jnp.int32(0),
        )
        squares = natural_residual(kkt, scales, aimed.force(kkt, scales)) ** 2
        # Under a pure penalty no objective would stop the smoothing from pushing variables away.
        mu = jnp.where(penalised, 0, _SMOOTHING * squares.mean())
        return aimed._replace(mu=mu, error=jnp.sqrt(squares.sum()))

    def after_success(self, kkt: KKT, gauge: Gauge, scales: Scales) -> "Safeguard":
        """(S.3) to (S.5): the subproblem's multipliers are the new ones, and rho may grow."""
        problem, penalised = kkt.problem, self.penalty > 0
        measure = jnp.sqrt(problem.rows.sum(tail(natural_residual(kkt, scales), kkt.x.size) ** 2))
        raised = jnp.minimum(_GAMMA * self.rho, 1 / problem.precision.damping)
        stuck = no_player_can_comply(kkt, gauge, scales)
        relief = jnp.where(self.is_gentle, _GENTLE_RELIEF, _RELIEF)
        return self._replace(
            proximal=self.proximal * jnp.where(self.steps < _EASY_STEPS, relief, 1),
            rho=jnp.where(~penalised & (measure > _TAU * self.measure), raised, self.rho),
            measure=measure,
            proofs=jnp.where(~penalised & stuck, self.proofs + 1, 0),
            # Else the objectives could hold the iterates outside a set that is within reach.
            penalty=jnp.where(stuck, self.penalty, _GAMMA * self.penalty),
        )

    def eased(self) -> "Safeguard":
        """After a subproblem that could not be solved."""
        return self._replace(
            proximal=jnp.maximum(_BURDEN * self.proximal, _LEAST_BURDEN),
            rho=jnp.maximum(self.rho / _GAMMA, RHO0),
        )

    def after_retry(self) -> "Safeguard":
        return self._replace(retry_below=_NEXT_RETRY * self.error)

    def penalised(self, kkt: KKT, scales: Scales) -> "Safeguard":
        """A penalty that drowns the objectives leaves the paper's Feasibility GNEP."""
        problem, violation = kkt.problem, kkt.problem.violation(kkt.values.constraints)
        ratio = jnp.abs(kkt.multipliers).max(initial=0) / kkt.violation.max(initial=0)
        new = self._replace(
            proofs=jnp.int32(0),
            penalty=ratio / problem.precision.tol,
            violation=_violation(kkt, scales).max(initial=0),
            progress=Progress.none(ratio.dtype),
        )
        return new._replace(iterate=jnp.append(kkt.x, new._penalties(problem) * violation))

    def _penalties(self, problem: Problem) -> Float[Array, " m"]:
        """A player divides a shared multiplier by its weight, so its own must be divided too."""
        return self.penalty / problem.rows.spread(jnp.append(problem.weights, 1))


def _violation(kkt: KKT, scales: Scales) -> Float[Array, " m"]:
    return kkt.violation / scales.constraints
