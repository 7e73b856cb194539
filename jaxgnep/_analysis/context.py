"""What the test of one player takes from the whole game, and what it gives back."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._core.problem import Problem, Values
from .._linalg.jacobian import Jacobian

SHARPER = 0.1  # The search's tolerance, as a part of the verdict's.


def excused(problem: Problem, tol: Array) -> Float[Array, ""]:
    """The part of large terms that passes for their rounding, where it comes to more than `tol`."""
    return jnp.maximum(4 * problem.precision.rounding, tol**2)


class Response(NamedTuple):
    strategy: PyTree
    gain: Float[Array, ""]  # Negative if only an infeasible strategy does as well as the old one.
    is_content: Bool[Array, ""]  # It has no gain beyond the tolerance.
    success: Bool[Array, ""]
    second_order: Bool[Array, ""]


class Sizes(NamedTuple):
    """For each variable, what the whole game says of its scale. A player alone cannot tell."""

    counts: Float[Array, " n"]  # One. Like the rest, it is zero for another owner's variable.
    lengths: Float[Array, " n"]
    gradient: Float[Array, " n"]
    noise: Float[Array, " n"]  # How far the errors in the point may move its gradient.
    costs: Float[Array, " n"]  # What a large move of it changes in the objective.
    owed: Float[Array, " n"]  # What it gains by closing a gap to a bound that is within `tol`.


class InContext(Problem):
    """A player's problem at a point that is an equilibrium only up to a tolerance.

    A violation within that tolerance is forgiven, or the feasible set could be empty by rounding.
    So is a slope, or a linear player at a tie could be unbounded.
    """

    inner: Problem
    forgiven: Float[Array, " m"]
    noise: Float[Array, " n"]

    @staticmethod
    def at(inner: Problem, own: Array, is_feasible: Array, noise: Array) -> "InContext":
        forgiven = jnp.where(is_feasible, inner.violation(inner.constraints(own)), 0)
        return InContext(**inner.frame(), inner=inner, forgiven=forgiven, noise=noise)

    def around(self, lifted: Problem) -> "InContext":
        """The same for the lifted form of its problem."""
        noise = jnp.pad(self.noise, (0, lifted.auxiliary))
        return InContext(**lifted.frame(), inner=lifted, forgiven=self.forgiven, noise=noise)

    def constraints(self, x: Array) -> Array:
        return self.inner.constraints(x) - self.forgiven

    def evaluate(self, x: Array, multipliers: Array) -> Values:
        return self._forgive(self.inner.evaluate(x, multipliers))

    def linearize(self, x: Array, multipliers: Array) -> tuple[Values, Jacobian]:
        values, jacobian = self.inner.linearize(x, multipliers)
        return self._forgive(values), jacobian

    def among_its_like(self, lengths: Array) -> Array:
        return self.inner.among_its_like(lengths)

    def _forgive(self, values: Values) -> Values:
        gradient = jnp.where(jnp.abs(values.gradient) <= self.noise, 0, values.gradient)
        return Values(gradient, values.constraints - self.forgiven)
