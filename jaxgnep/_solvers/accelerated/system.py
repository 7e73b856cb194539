"""The Newton system of the scaled KKT conditions, bent where a player would go uphill."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.scales import Scales, mean_costs
from ..._linalg.jacobian import Jacobian, NewtonSystem
from ..._linalg.partition import halves, tail
from ..._transforms.control import in_any_member, when_any, while_loop
from ..complementarity import Equation

_ROUNDING = 10  # A variable is damped by so many `eps` of its constraints' weight in the matrix.
# Of a multiplier: the least, in `eps`, and the most. Beyond them one half of a step stands still.
_LEAST_DAMPING, _MOST_DAMPING = 1e3, 1.0
_LEAST_CURVATURE = 1e-3  # A negative curvature turns into at least this part of its own size.
_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFTS = 1e-4, 4.0, 20  # The search for a shift that is enough.
_SHIFT_MARGIN = 2.0  # A shift that is only just enough would leave the matrix nearly singular.


class Bend(NamedTuple):
    """Damping that makes every player's own model convex."""

    damping: Float[Array, " n"]
    is_bent: Bool[Array, " n"]  # For each variable, whether its player needed any.


class Damping(NamedTuple):
    """What is added to the diagonal of the scaled system."""

    pull: Float[Array, " n+m"]  # The phase's own.
    least: Float[Array, ""]  # Of a multiplier. It makes their block invertible.
    # The part that pulls the multipliers of equalities to zero, and not to their last values. Those
    # of redundant equalities would otherwise keep a huge offset from the first steps.
    to_zero: Float[Array, ""]


def least_damping(problem: Problem, scales: Scales, last: Float[Array, " n+m"]) -> Float[Array, ""]:
    """Less damping of the multipliers means more rounding, and so a larger ridge on the variables.

    Either slows its half of a step. The two are in balance if the damping grows as the `last` step
    has moved the variables further than the multipliers, as where a constraint's multiplier
    cancels a cost that dwarfs the curvature, and shrinks in the opposite case.
    """
    # Each move is weighed by the cost that goes with it, as a part of its player's.
    costs = jnp.append(*mean_costs(problem, scales.gradient * scales.lengths))
    work = (last / scales.unknowns) ** 2 * (scales.equations * scales.unknowns / costs)
    of_x, of_rows = halves(work, problem.lower.size)
    ratio, precision = of_x.sum() / of_rows.sum(), problem.precision
    balanced = precision.damping * jnp.where(ratio < jnp.inf, ratio, 1) ** precision.balance
    return jnp.clip(balanced, _LEAST_DAMPING * precision.eps, _MOST_DAMPING)


def newton_system(kkt: KKT, scales: Scales, equation: Equation, damping: Damping) -> NewtonSystem:
    """With the multipliers eliminated, which leaves `n` unknowns."""
    n, precision = kkt.x.size, kkt.problem.precision
    of_x, of_rows = (
        Equation(*part) for part in zip(*(halves(v, n) for v in equation), strict=True)
    )
    pull, dual = damping.pull[:n], jnp.maximum(tail(damping.pull, n), damping.least)
    offsets = jnp.where(kkt.problem.is_equality, kkt.multipliers / scales.multipliers, 0)
    ratio = scales.multipliers / (of_rows.by_unknown + of_rows.by_function * dual)
    weights = ratio * of_rows.by_function / scales.constraints
    rounding = kkt.absolute.times_b(weights * scales.constraints) / scales.gradient
    ridge = precision.ridge + _ROUNDING * precision.eps * rounding
    return NewtonSystem(
        lengths=scales.lengths,
        scale=of_x.by_function / scales.gradient,
        diagonal=of_x.by_unknown + of_x.by_function * (pull + ridge),
        rhs=-of_x.residual,
        weights=weights,
        shift=-ratio * (of_rows.residual + jnp.minimum(dual, damping.to_zero) * offsets),
    )


def bend(
    kkt: KKT,
    jacobian: Jacobian,
    scales: Scales,
    system: NewtonSystem,
    radius: Float[Array, " n"],
    is_wanted: Bool[Array, ""],
) -> Bend:
    """Damp each player whose own model, its bounds and constraints included, is not convex.

    First each of its variables gets the curvature at which it alone would move by `radius`. If
    that is not enough, all of them are shifted by more and more.
    """
    variables, precision = kkt.problem.variables, kkt.problem.precision
    balance = kkt.problem.where_minimising(scales.balance)

    def search(may_bend: Bool[Array, ""]) -> Bend:
        slope = jnp.maximum(system.scale * scales.gradient, precision.eps**2)
        walls = jnp.minimum(system.diagonal / slope, precision.far) + precision.flat
        curvature = kkt.curvature * balance * balance + walls
        wanted = jnp.maximum(jnp.abs(system.rhs) / (slope * radius), -_LEAST_CURVATURE * curvature)
        alone = jnp.clip(wanted - curvature, 0, precision.far)

        def fails(damping: Array) -> Bool[Array, " n"]:
            definite = jacobian.is_definite(variables, balance, system.weights, walls + damping)
            return variables.spread(~definite)

        if variables.are_single:
            is_bent = fails(jnp.zeros_like(alone))
            return Bend(jnp.where(is_bent, alone, 0), is_bent)

        def shift(failures: Float[Array, " n"]) -> Array:
            return jnp.where(failures > 1, _FIRST_SHIFT * _SHIFT_GROWTH ** (failures - 2), 0)

        def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            failures = carry[0]
            failed = fails(jnp.where(failures > 0, alone + shift(failures), 0))
            failed &= may_bend & (failures < _SHIFTS)
            return jnp.where(failed, failures + 1, failures), failed.any()

        first = jnp.zeros_like(alone), may_bend
        failures, _ = while_loop(lambda carry: in_any_member(carry[1]), retry, first)
        is_bent = failures > 0
        return Bend(jnp.where(is_bent, alone + _SHIFT_MARGIN * shift(failures), 0), is_bent)

    straight = Bend(jnp.zeros_like(radius), jnp.zeros(radius.shape, bool))
    if variables.are_single:
        return search(is_wanted)
    may_bend = is_wanted & ~jacobian.is_dominant(variables, balance)
    return when_any(may_bend, lambda: search(may_bend), straight)


def bent(system: NewtonSystem, scales: Scales, damping: Float[Array, " n"]) -> NewtonSystem:
    return system._replace(diagonal=system.diagonal + system.scale * scales.gradient * damping)
