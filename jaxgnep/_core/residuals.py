"""How far a point is from the KKT conditions: against its own terms, and as the paper has it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.extrema import largest
from .._solution import Residuals
from .linearization import KKT, reciprocal
from .problem import Point
from .scales import Gauge, Scales

# The gradient's relative change on the way to a bound, if it is to count as standing on it. Where
# x log x has not yet underflowed the change is greater, so an entropy is never taken for a wall.
_STEADY = 1e-3
# A gradient that grows like 1 / gap towards a bound, or faster, has an objective with no floor.
_POLE = 0.99
_STEEPEST_POLE = 20  # Beyond this power, it is rather a gradient that happens to be zero.


class Errors(NamedTuple):
    """Each condition's failure over the size of its terms. None depends on the units."""

    violations: Float[Array, " m"]
    outside: Float[Array, " n"]  # Of the bounds.
    stationarity: Float[Array, " n"]  # Zero for a variable that a bound holds.
    gaps: Float[Array, " n"]  # From such a variable to that bound.
    slackness: Float[Array, " m"]  # The lesser of an inequality's slack and its multiplier.
    is_held: Bool[Array, " n"]

    @staticmethod
    def at(kkt: KKT, gauge: Gauge, scales: Scales, floor: float) -> "Errors":
        """Terms that vanish at the solution count at `floor` times their typical size.

        The gradient's floor fades with the gradient, so a flat tail never passes.
        """
        problem, absolute, x = kkt.problem, kkt.absolute, jnp.abs(kkt.x)
        force, constraints = jnp.abs(kkt.gradient), kkt.values.constraints
        terms = absolute.times_h(x) + absolute.times_b(jnp.abs(kkt.multipliers))
        terms += jnp.abs(kkt.objective_gradient) + floor * jnp.minimum(
            scales.gradient, gauge.gradient
        )
        lengths = x + floor * scales.lengths
        sizes = constraint_sizes(kkt, scales, floor)

        room = jnp.maximum(problem.room(kkt.x, -kkt.gradient), 0)
        gaps, stationarity = room / (x + floor**0.5 * gauge.lengths), force / terms
        change = kkt.curvature * room
        steady = (change <= _STEADY * force) | (room <= 2 * problem.least_gap(kkt.x))
        is_held = (steady & (gaps < stationarity)) | problem.is_fixed
        near = gaps < problem.precision.tol**0.5
        at_pole = near & (change < -_POLE * force) & (change > -_STEEPEST_POLE * force)

        influence = kkt.multipliers * absolute.transpose().times_a(reciprocal(terms))
        slack = jnp.maximum(-constraints - problem.precision.residue * scales.constraints, 0)
        slackness = jnp.minimum(slack / sizes, influence)
        return Errors(
            violations=kkt.violation / sizes,
            outside=jnp.maximum(-kkt.gap, 0) / lengths,
            stationarity=jnp.where(at_pole, 1, jnp.where(is_held, 0, stationarity)),
            gaps=jnp.where(is_held, gaps, 0),
            slackness=jnp.where(problem.is_equality, 0, slackness),
            is_held=is_held,
        )

    def largest(self) -> Residuals:
        return Residuals(
            feasibility=largest(jnp.concatenate([self.violations, self.outside])),
            optimality=largest(self.stationarity),
            complementarity=largest(jnp.concatenate([self.gaps, self.slackness])),
        )

    def point(self, kkt: KKT) -> Point:
        """The point, with multipliers for the bounds that hold it."""
        return Point(kkt.x, kkt.multipliers, jnp.where(self.is_held, -kkt.values.gradient, 0))


def constraint_sizes(kkt: KKT, scales: Scales, floor: float) -> Float[Array, " m"]:
    """The terms of each constraint here, and at least `floor` times their typical size."""
    terms = kkt.absolute.times_a(jnp.abs(kkt.x)) + jnp.abs(kkt.values.constraints)
    return jnp.maximum(terms, floor * scales.constraints)


def paper_residuals(kkt: KKT, bound_multipliers: Float[Array, " n"]) -> Residuals:
    """R_f, R_o and R_c, in the user's units."""
    problem, (gradient, constraints) = kkt.problem, kkt.values
    stationarity = jnp.abs(jnp.where(problem.is_fixed, 0, gradient + bound_multipliers))
    slack = jnp.where(bound_multipliers == 0, 0, problem.room(kkt.x, bound_multipliers))
    of_bounds = jnp.where(slack == 0, 0, jnp.abs(bound_multipliers) * slack)
    of_rows = problem.rows.sum(kkt.multipliers * constraints)
    products = of_rows[:-1] + of_rows[-1] / problem.weights - problem.variables.sum(of_bounds)
    return Residuals(
        feasibility=largest(jnp.concatenate([kkt.violation, -kkt.gap]), initial=0),
        optimality=largest(stationarity),
        complementarity=largest(jnp.abs(products)),
    )


def natural_residual(
    kkt: KKT, scales: Scales, pull: Float[Array, " n+m"] | float = 0.0
) -> Float[Array, " n+m"]:
    """Zero exactly at a KKT point. It costs no product with the Jacobian."""
    below, above, functions = pairs(kkt, scales)
    return jnp.clip(functions + pull, -above, below)


def pairs(kkt: KKT, scales: Scales) -> tuple[Float[Array, " n+m"], ...]:
    """Each unknown's distances to its two bounds, and the function that it is paired with.

    At a KKT point that function vanishes, or presses the unknown against a bound. All are scaled.
    """
    problem, unknowns = kkt.problem, scales.unknowns
    multipliers = jnp.where(problem.is_equality, jnp.inf, kkt.multipliers)
    below = jnp.concatenate([kkt.x - problem.lower, multipliers])
    above = jnp.concatenate([problem.upper - kkt.x, jnp.full_like(multipliers, jnp.inf)])
    functions = jnp.concatenate([kkt.gradient, -kkt.values.constraints])
    return below / unknowns, above / unknowns, functions / scales.equations
