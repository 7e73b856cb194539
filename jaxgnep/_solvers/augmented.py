"""The subproblem (S.2) of the paper's method, as an equation.

The paper knows only inequalities g <= 0. They are held here in an array of shape (2, m + n):
the constraints and then the variables, against their upper limits in the first row and their
lower limits in the second. So an equality is two inequalities, and an absent limit is -inf.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.problem import Point, Problem, Values
from .._linalg.dense import DenseJacobian
from .._linalg.partition import halves
from .complementarity import Equation, between

Sides = Float[Array, "2 m+n"]


def inequalities(problem: Problem, x: Float[Array, " n"], constraints: Float[Array, " m"]) -> Sides:
    below = jnp.where(problem.is_equality, -constraints, -jnp.inf)
    return jnp.stack(
        [jnp.append(constraints, x - problem.upper), jnp.append(below, problem.lower - x)]
    )


def to_sides(signed: Float[Array, " m+n"]) -> Sides:
    return jnp.maximum(jnp.stack([signed, -signed]), 0)


def to_point(x: Float[Array, " n"], multipliers: Sides) -> Point:
    signed = multipliers[0] - multipliers[1]
    return Point(x, *jnp.split(signed, [signed.size - x.size]))


class Subproblem(NamedTuple):
    """Each player minimises its augmented Lagrangian, subject to the `kept` constraints.

    The unknown `z` is `x` and then the multipliers mu of the kept constraints, bounds aside.
    """

    problem: Problem
    u: Sides
    rho: Float[Array, " m+n"]
    kept: Bool[np.ndarray, "2 m+n"]

    def pack(self, point: Point) -> Float[Array, " k"]:
        return self.project(jnp.append(point.x, point.multipliers[self._kept_rows]))

    def project(self, z: Float[Array, " k"]) -> Float[Array, " k"]:
        x, mu = self._split(z)
        return jnp.append(self._kept_bounds.inside(x, 0.0), mu)

    def residual(self, z: Float[Array, " k"]) -> Float[Array, " k"]:
        point, _ = self._point(z)
        return self._equation(z, point, self.problem.evaluate(*point[:2])).residual

    def linearize(self, z: Float[Array, " k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """A penalised constraint is active where u + rho g > 0."""
        point, penalised = self._point(z)
        values, jacobian = self.problem.linearize(*point[:2])
        jacobian, rows = DenseJacobian.of(jacobian, z.dtype), self._kept_rows
        weights = self.rho * (penalised > 0).sum(axis=0, dtype=z.dtype)
        of_rows, of_bounds = jnp.split(weights, [len(jacobian.a)])
        hessian = jacobian.h + (jacobian.b * of_rows[None]) @ jacobian.a + jnp.diag(of_bounds)
        corner = jnp.zeros((rows.size, rows.size), z.dtype)
        matrix = jnp.block([[hessian, jacobian.b[:, rows]], [-jacobian.a[rows], corner]])
        residual, by_unknown, by_function = self._equation(z, point, values)
        return residual, by_function[:, None] * matrix + jnp.diag(by_unknown)

    def multipliers(self, z: Float[Array, " k"]) -> Sides:
        """(S.3) max(u + rho g, 0), and mu for what was kept."""
        point, penalised = self._point(z)
        bounds, x = self._kept_bounds, point.x
        mu = jnp.zeros_like(self.rho).at[self._kept_rows].set(self._split(z)[1])
        if self.kept[:, -x.size :].any():
            force = -self.problem.evaluate(*point[:2]).gradient - point.bound_multipliers
            mu = mu.at[-x.size :].set(jnp.where(bounds.room(x, force) < jnp.abs(force), force, 0))
        exists = jnp.isfinite(inequalities(self.problem, x, point.multipliers))
        return penalised + jnp.where(self.kept & exists, to_sides(mu), 0)

    @property
    def _kept_rows(self) -> np.ndarray:
        return np.flatnonzero(self.kept[0, : self.problem.is_equality.size])

    @property
    def _kept_bounds(self) -> Problem:
        """The problem with only these bounds. A fixed variable always keeps its own."""
        problem = self.problem
        upper, lower = self.kept[:, problem.is_equality.size :] | problem.is_fixed[None]
        return replace(
            problem,
            lower=jnp.where(lower, problem.lower, -jnp.inf),
            upper=jnp.where(upper, problem.upper, jnp.inf),
        )

    def _split(self, z: Array) -> tuple[Array, Array]:
        return halves(z, self.problem.lower.size)

    def _point(self, z: Array) -> tuple[Point, Sides]:
        x, mu = self._split(z)
        g = inequalities(self.problem, x, self.problem.constraints(x))
        penalised = jnp.where(self.kept, 0, jnp.maximum(self.u + self.rho[None] * g, 0))
        point = to_point(x, penalised)
        return point._replace(multipliers=point.multipliers.at[self._kept_rows].set(mu)), penalised

    def _equation(self, z: Array, point: Point, values: Values) -> Equation:
        """With nothing kept, this is the paper's F: the augmented Lagrangians' gradients."""
        (x, mu), bounds, rows = self._split(z), self._kept_bounds, self._kept_rows
        below = jnp.append(x - bounds.lower, jnp.where(self.problem.is_equality[rows], jnp.inf, mu))
        above = jnp.append(bounds.upper - x, jnp.full_like(mu, jnp.inf))
        function = jnp.append(values.gradient + point.bound_multipliers, -values.constraints[rows])
        return between(below, above, function, 0.0)
