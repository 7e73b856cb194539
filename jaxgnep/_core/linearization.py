"""A problem, linearised at a point."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.jacobian import Jacobian
from .._native.zeros import with_structural_zeros
from .problem import Problem, Values

_ROUNDING = 8  # A difference within so many `eps` of its terms is zero.


class KKT(eqx.Module):
    """The values of the KKT system at `x` and `multipliers`, and its Jacobian.

    The Jacobian leaves out the part `flatness` of the constraints' curvature.
    """

    problem: Problem
    x: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    values: Values
    jacobian: Jacobian
    absolute: Jacobian  # Its products add up the sizes of terms, which cancel in `jacobian`'s.
    gradient: Float[Array, " n"]  # Zero for a fixed variable, whose bounds' multipliers cancel it.
    objective_gradient: Float[Array, " n"]  # The part of `gradient` that is not the constraints'.
    curvature: Float[Array, " n"]  # Of each variable's own Lagrangian, along that variable.

    def __init__(
        self,
        problem: Problem,
        x: Float[Array, " n"],
        multipliers: Float[Array, " m"],
        flatness: Float[Array, ""] | None = None,
    ):
        self.problem, self.x, self.multipliers = problem, x, multipliers
        curved = multipliers if flatness is None else (1 - flatness) * multipliers
        values, jacobian = problem.linearize(x, curved)
        self.jacobian = with_structural_zeros(jacobian)
        self.curvature = self.jacobian.diagonal()
        free, forces = ~problem.is_fixed, self.jacobian.times_b(multipliers)
        if flatness is not None:
            left_out = jnp.where(flatness > 0, flatness * forces, 0)
            values = values._replace(gradient=values.gradient + left_out)
        self.values = values
        self.gradient = jnp.where(free, self.values.gradient, 0)
        self.absolute = self.jacobian.mapped(jnp.abs)
        rest, terms = self.gradient - forces, self.absolute.times_b(jnp.abs(multipliers))
        is_rounding = jnp.abs(rest) <= _ROUNDING * problem.precision.eps * terms
        self.objective_gradient = jnp.where(is_rounding | ~free, 0, rest)

    @property
    def unknowns(self) -> Float[Array, " n+m"]:
        return jnp.concatenate([self.x, self.multipliers])

    @property
    def functions(self) -> Float[Array, " n+m"]:
        return jnp.concatenate([self.gradient, self.values.constraints])

    @property
    def gap(self) -> Float[Array, " n"]:
        """The distance to the nearer bound."""
        return jnp.minimum(self.x - self.problem.lower, self.problem.upper - self.x)

    @property
    def violation(self) -> Float[Array, " m"]:
        """By how much each constraint fails."""
        return jnp.abs(self.problem.violation(self.values.constraints))

    def off_tangent(
        self, other: Float[Array, " n"], there: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        """How far `there`, the constraints' values at `other`, lies above their tangents."""
        return there - self.values.constraints - self.jacobian.times_a(other - self.x)


def reciprocal(size: Float[Array, "..."]) -> Float[Array, "..."]:
    """One over a size, where a size of zero means that none is known and gives zero."""
    return jnp.where(size > 0, 1 / size, 0)


def first_known(size: Float[Array, "..."], otherwise: Array | float) -> Float[Array, "..."]:
    return jnp.where(size > 0, size, otherwise)
