"""The regularised Newton system of the scaled KKT conditions (Friedlander and Orban, 2012)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.scales import Scales, mean_costs
from ..._linalg.jacobian import NewtonSystem
from ..._linalg.partition import halves, tail
from ..complementarity import Equation
from . import settings


def least_regularisation(
    problem: Problem, scales: Scales, last: Float[Array, " n+m"]
) -> Float[Array, ""]:
    """Of the multipliers. Less means more rounding, and so more regularisation of the variables.

    Either slows its half of a step. The two are in balance if this one grows as the `last` step
    has moved the variables further than the multipliers, as where a constraint's multiplier
    cancels a cost that dwarfs the curvature, and shrinks in the opposite case.
    """
    # Each move is weighed by the cost that goes with it, as a part of its player's.
    costs = jnp.append(*mean_costs(problem, scales.gradient * scales.lengths))
    work = (last / scales.unknowns) ** 2 * (scales.equations * scales.unknowns / costs)
    of_x, of_rows = halves(work, problem.lower.size)
    ratio, precision = of_x.sum() / of_rows.sum(), problem.precision
    balanced = precision.damping * jnp.where(ratio < jnp.inf, ratio, 1) ** precision.balance
    return jnp.clip(balanced, precision.eps / settings.NEGLIGIBLE, 1)


def newton_system(
    kkt: KKT,
    scales: Scales,
    equation: Equation,
    regularisation: Float[Array, " n+m"],
    decay: Float[Array, ""],
) -> NewtonSystem:
    """With the multipliers eliminated, which leaves `n` unknowns.

    Up to `decay`, the regularisation draws the multipliers of equalities to zero and not to their
    last values. Those of redundant equalities would otherwise keep a huge offset.
    """
    n, precision = kkt.x.size, kkt.problem.precision
    of_x, of_rows = (
        Equation(*part) for part in zip(*(halves(v, n) for v in equation), strict=True)
    )
    primal, dual = regularisation[:n], tail(regularisation, n)
    offsets = jnp.where(kkt.problem.is_equality, kkt.multipliers / scales.multipliers, 0)
    ratio = scales.multipliers / (of_rows.by_unknown + of_rows.by_function * dual)
    weights = ratio * of_rows.by_function / scales.constraints
    # Rounding in the eliminated rows must not pass for negative curvature.
    terms = kkt.absolute.times_b(weights * scales.constraints) / scales.gradient
    primal += precision.ridge + 10 * precision.eps * terms
    return NewtonSystem(
        lengths=scales.lengths,
        scale=of_x.by_function / scales.gradient,
        diagonal=of_x.by_unknown + of_x.by_function * primal,
        rhs=-of_x.residual,
        weights=weights,
        shift=-ratio * (of_rows.residual + jnp.minimum(dual, decay) * offsets),
    )
