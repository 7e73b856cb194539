"""A problem whose kinks are complementarity conditions on more variables, and so is smooth."""

import abc
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.partition import Even, Partition
from .problem import Point, Problem


class LiftedProblem(Problem):
    """The strategies are followed by `k` auxiliary variables, each an operator of its own."""

    is_weight: Bool[Array, " k"]  # It has no unit, and is at most one in size.

    @staticmethod
    def frame_for(problem: Problem, lower: Any, upper: Any, is_weight: Any) -> dict[str, Any]:
        """The fields that it has, for auxiliary variables with these bounds."""
        n, k, dtype = problem.lower.size, len(lower), problem.lower.dtype

        def flags(old: Array | None, new: bool) -> Array:
            return jnp.append(jnp.zeros(n, bool) if old is None else old, jnp.full(k, new))

        return problem.frame() | {
            "lower": jnp.append(problem.lower, jnp.asarray(lower, dtype)),
            "upper": jnp.append(problem.upper, jnp.asarray(upper, dtype)),
            "weights": jnp.pad(problem.weights, (0, k), constant_values=1),
            "variables": Partition.of([*problem.variables.runs, Even(k, 1)]),
            "rows": _with_empty_groups(problem.rows, k),
            "is_operator": flags(problem.is_operator, True),
            "is_bystander": None
            if problem.is_bystander is None
            else flags(problem.is_bystander, False),
            "kinks": None,
            "auxiliary": k,
            "has_upper": True,
            "is_weight": jnp.asarray(is_weight),
        }

    @abc.abstractmethod
    def sides(self, x: Float[Array, " n-k"]) -> Float[Array, " k"]:
        """The auxiliary variables that give the functions their own slopes at these strategies."""

    @abc.abstractmethod
    def is_concave(
        self, z: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> Bool[Array, " k"]:
        """Whether some player's Lagrangian bends down at the kink that each belongs to."""

    def among_its_like(self, lengths: Float[Array, " n"]) -> Float[Array, " n"]:
        of_strategies, of_kinks = self.split(lengths)
        return jnp.append(of_strategies, jnp.where(self.is_weight, 1, of_kinks))

    def split(self, z: Array) -> tuple[Array, Array]:
        return z[: -self.auxiliary], z[-self.auxiliary :]

    def lift(self, point: Point) -> Point:
        """A point of the problem as it was written."""
        x, multipliers, bounds = point
        x = self.split(self.inside(jnp.pad(x, (0, self.auxiliary)), 0.0))[0]
        sides = jnp.nan_to_num(self.sides(x))
        return Point(jnp.append(x, sides), multipliers, jnp.pad(bounds, (0, self.auxiliary)))

    def fixing(self, chosen: Bool[Array, " k"], z: Float[Array, " n"]) -> Self:
        """With these auxiliary variables held as they are in `z`."""
        is_fixed = jnp.pad(chosen, (z.size - chosen.size, 0))
        lower, upper = (jnp.where(is_fixed, z, bound) for bound in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)


def project(point: Point, n: int) -> Point:
    """Without the auxiliary variables that follow the `n` strategies."""
    return Point(point.x[:n], point.multipliers, point.bound_multipliers[:n])


def _with_empty_groups(rows: Partition, count: int) -> Partition:
    """Before the last one, which holds the shared constraints."""
    *runs, last = rows.runs
    each = last.shape[1]
    own = [Even(last.count - 1, each)] * (last.count > 1)
    return Partition.of([*runs, *own, Even(count, 0), Even(1, each)])
