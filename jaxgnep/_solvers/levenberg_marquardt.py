"""The Levenberg-Marquardt method of the paper's Section 6.1, for a semismooth F(z) = 0."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.elimination import solve_definite
from .._transforms.control import while_loop

_RETRIES = 100  # Far more than it takes for the damping to overflow or the safeguard to act.


class System(Protocol):
    def residual(self, z: Float[Array, " k"]) -> Float[Array, " k"]: ...

    def linearize(self, z: Float[Array, " k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """F, and an element of its generalized Jacobian."""

    def project(self, z: Float[Array, " k"]) -> Float[Array, " k"]:
        """The nearest point at which F may be evaluated."""


class Iterate(NamedTuple):
    z: Float[Array, " k"]
    norm: Float[Array, ""]
    alpha: Float[Array, ""]
    steps: Int[Array, ""]
    factorizations: Int[Array, ""]
    stalled: Bool[Array, ""]


class _Trial(NamedTuple):
    z: Float[Array, " k"]
    norm: Float[Array, ""]
    alpha: Float[Array, ""]
    tries: Int[Array, ""]
    negligible: Bool[Array, ""]


def levenberg_marquardt(
    system: System, z: Float[Array, " k"], alpha0: Array, tol: Array, max_steps: Array | int
) -> Iterate:
    """(S.0) and (S.1): step until |F| <= `tol`, or until no step helps."""

    def goes_on(iterate: Iterate) -> Bool[Array, ""]:
        return (iterate.norm > tol) & ~iterate.stalled & (iterate.steps < max_steps)

    zero = jnp.int32(0)
    first = Iterate(z, jnp.linalg.norm(system.residual(z)), alpha0, zero, zero, jnp.array(False))
    return while_loop(goes_on, lambda iterate: _step(system, iterate, tol), first)


def _step(system: System, old: Iterate, tol: Array) -> Iterate:
    """(S.2) to (S.4): raise the damping tenfold until |F| falls. A NaN is no fall."""
    residual, jacobian = system.linearize(old.z)
    normal, gradient = jacobian.T @ jacobian, jacobian.T @ residual
    shortest = tol / jnp.linalg.norm(jacobian)  # The paper's safeguard.

    def retry(trial: _Trial) -> _Trial:
        alpha = jnp.where(trial.tries == 0, trial.alpha, 10 * trial.alpha)
        damped = normal + alpha * old.norm * jnp.eye(old.z.size, dtype=normal.dtype)
        step = -solve_definite(damped, gradient[:, None])[:, 0]
        z = system.project(old.z + jnp.where(jnp.isfinite(step).all(), step, 0))
        norm = jnp.where(jnp.any(z != old.z), jnp.linalg.norm(system.residual(z)), jnp.inf)
        negligible = (jnp.linalg.norm(step) < shortest) | ~jnp.isfinite(shortest * normal.sum())
        return _Trial(z, norm, alpha, trial.tries + 1, negligible)

    trial = while_loop(
        lambda trial: ~(trial.norm < old.norm) & ~trial.negligible & (trial.tries < _RETRIES),
        retry,
        _Trial(old.z, old.norm, old.alpha, jnp.int32(0), jnp.array(False)),
    )
    fell = trial.norm < old.norm
    eased = jnp.maximum(0.1 * trial.alpha, float(jnp.finfo(normal.dtype).tiny) ** 0.1)
    return Iterate(
        z=jnp.where(fell, trial.z, old.z),
        norm=jnp.where(fell, trial.norm, old.norm),
        alpha=jnp.where(trial.tries == 1, eased, trial.alpha),
        steps=old.steps + jnp.int32(fell),
        factorizations=old.factorizations + trial.tries,
        stalled=~fell,
    )
