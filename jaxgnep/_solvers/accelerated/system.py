"""The Newton system of the scaled KKT conditions, bent where a player would go uphill."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._control import bounded_loop, in_any_member, when_any
from ..._kkt.linearization import KKT
from ..._kkt.scales import Scales
from ..._linalg.jacobian import NewtonSystem
from ..complementarity import Equation

_ROUNDING = 10  # A variable is damped by so many `eps` of its constraints' weight in the matrix.
_LEAST_CURVATURE = 1e-3  # A negative curvature turns into at least this part of its own size.
_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFTS = 1e-4, 4.0, 20  # The search for a shift that is enough.
_SHIFT_MARGIN = 2.0  # A shift that is only just enough would leave the matrix nearly singular.


class Bend(NamedTuple):
    """Damping that makes every player's own model convex."""

    damping: Float[Array, " n"]
    is_bent: Bool[Array, " n"]  # For each variable, whether its player needed any.


def newton_system(
    kkt: KKT, scales: Scales, equation: Equation, damping: Float[Array, " n+m"], error: Array
) -> NewtonSystem:
    """Damping makes the multipliers' block diagonal invertible, which leaves `n` unknowns.

    While `error` is large, it pulls the multipliers of equalities to zero and not to their last
    values. Those of redundant equalities would otherwise keep a huge offset from the first steps.
    """
    n, precision, absolute = kkt.x.size, kkt.problem.precision, kkt.absolute()
    residual, by_unknown, by_function = equation
    of_rows = jnp.maximum(damping[n:], precision.damping)
    offsets = jnp.where(kkt.problem.is_equality, kkt.multipliers / scales.multipliers, 0)
    diagonal = by_unknown[n:] + by_function[n:] * of_rows
    ratio = scales.multipliers / diagonal
    weights = ratio * by_function[n:] / scales.constraints
    rounding = absolute.times_b(weights * scales.constraints) / scales.gradient
    ridge = precision.ridge + _ROUNDING * precision.eps * rounding
    return NewtonSystem(
        lengths=scales.lengths,
        scale=by_function[:n] / scales.gradient,
        diagonal=by_unknown[:n] + by_function[:n] * (damping[:n] + ridge),
        rhs=-residual[:n],
        weights=weights,
        shift=-ratio * (residual[n:] + jnp.minimum(of_rows, error**2) * offsets),
    )


def bend(kkt: KKT, scales: Scales, system: NewtonSystem, radius: Float[Array, " n"]) -> Bend:
    """Damp each player whose own model, its bounds and constraints included, is not convex.

    First each of its variables gets the curvature at which it alone would move by `radius`. If
    that is not enough, all of them are shifted by more and more.
    """
    variables, precision, jacobian = kkt.problem.variables, kkt.problem.precision, kkt.jacobian
    balance = scales.balance

    def search() -> Bend:
        slope = jnp.maximum(system.scale * scales.gradient, precision.eps**2)
        walls = jnp.minimum(system.diagonal / slope, precision.far) + precision.flat
        curvature = kkt.curvature * balance * balance + walls
        wanted = jnp.maximum(jnp.abs(system.rhs) / (slope * radius), -_LEAST_CURVATURE * curvature)
        alone = jnp.clip(wanted - curvature, 0, precision.far)

        def fails(damping: Array) -> Bool[Array, " n"]:
            definite = jacobian.is_definite(variables, balance, system.weights, walls + damping)
            return variables.spread(~definite)

        if variables.size == variables.groups:
            is_bent = fails(jnp.zeros_like(alone))
            return Bend(jnp.where(is_bent, alone, 0), is_bent)

        def shift(failures: Int[Array, " n"]) -> Array:
            return jnp.where(failures > 1, _FIRST_SHIFT * _SHIFT_GROWTH ** (failures - 2), 0)

        def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            failures = carry[0]
            failed = fails(jnp.where(failures > 0, alone + shift(failures), 0))
            failed &= failures < _SHIFTS
            return failures + failed, failed.any()

        first = jnp.zeros_like(alone), jnp.array(True)
        failures, _ = bounded_loop(lambda carry: in_any_member(carry[1]), retry, first)
        is_bent = failures > 0
        return Bend(jnp.where(is_bent, alone + _SHIFT_MARGIN * shift(failures), 0), is_bent)

    straight = Bend(jnp.zeros_like(radius), jnp.zeros(radius.shape, bool))
    if variables.size == variables.groups:
        return search()
    return when_any(~jacobian.is_dominant(variables, balance), search, straight)


def bent(system: NewtonSystem, scales: Scales, damping: Float[Array, " n"]) -> NewtonSystem:
    return system._replace(diagonal=system.diagonal + system.scale * scales.gradient * damping)
