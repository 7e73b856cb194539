"""The flat problem: all that a solver may know of a game."""

import abc
from dataclasses import fields
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.jacobian import Jacobian
from .._linalg.limit import DenseLimit
from .._linalg.partition import Partition
from .._linalg.precision import Precision


class Point(NamedTuple):
    """Strategies and multipliers."""

    x: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    bound_multipliers: Float[Array, " n"]  # The upper bound's less the lower bound's.


class Values(NamedTuple):
    """The two halves of the KKT system at a point, without the bounds."""

    gradient: Float[Array, " n"]  # Each player's Lagrangian, differentiated in its own variables.
    constraints: Float[Array, " m"]


class Kinks(eqx.Module):
    """The corners of a problem's functions, which `LiftedProblem` gives auxiliary variables."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number `k` of those variables."""

    @abc.abstractmethod
    def pieces(self, x: Float[Array, " n"]) -> Float[Array, " k"]:
        """Numbers of at most one in size, which jump where `x` crosses a corner."""


class Problem(eqx.Module):
    """A game with `n` variables, `m` constraints besides the bounds, and `players` players.

    `rows` has a group for each player and a last one for the constraints whose multipliers
    all players share. Every traced value that the game depends on is a leaf of this pytree.
    """

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    is_equality: Bool[Array, " m"]
    weights: Float[Array, " players"]
    variables: Partition
    rows: Partition
    is_operator: Bool[Array, " n"] | None  # Its function is no gradient. None if there is none.
    is_bystander: Bool[Array, " n"] | None  # Its player is known to have no objective. Likewise.
    kinks: Kinks | None  # Those that its functions hide from the solver.
    auxiliary: int = eqx.field(static=True)  # The last so many variables, each a group, are theirs.
    dense_limit: DenseLimit = eqx.field(static=True)
    has_upper: bool = eqx.field(static=True)  # If not, the solvers can skip some work.

    @abc.abstractmethod
    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """The constraints alone."""

    @abc.abstractmethod
    def evaluate(self, x: Float[Array, " n"], multipliers: Float[Array, " m"]) -> Values:
        """The KKT system."""

    @abc.abstractmethod
    def linearize(
        self, x: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> tuple[Values, Jacobian]:
        """The KKT system and its derivative."""

    @property
    def precision(self) -> Precision:
        return Precision.of(self.lower.dtype)

    @property
    def has_affine_constraints(self) -> bool:
        """Whether they are known to be. Their slopes are then finite at every point."""
        return False

    @property
    def is_fixed(self) -> Bool[Array, " n"]:
        return self.lower == self.upper

    @property
    def is_auxiliary(self) -> Bool[Array, " n"]:
        return jnp.arange(self.lower.size) >= self.lower.size - self.auxiliary

    @property
    def is_valid(self) -> Bool[Array, ""]:
        """Bounds, weights and owners that were traced could not be checked before the solve."""
        room = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        weighted = jnp.all((self.weights > 0) & (self.weights < jnp.inf))
        return room.all() & weighted & self.variables.is_valid

    def where_minimising(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """Zero for the variables of an operator, which has no objective to go down."""
        return values if self.is_operator is None else jnp.where(self.is_operator, 0, values)

    def among_its_like(self, lengths: Float[Array, " n"]) -> Float[Array, " n"]:
        """A structure may know that some variables are one quantity, and so of one size."""
        return lengths

    def frame(self) -> dict[str, Any]:
        """The fields that every problem has, to build another kind with."""
        return {field.name: getattr(self, field.name) for field in fields(Problem)}

    def zeros(self) -> Point:
        x = jnp.zeros_like(self.lower)
        return Point(x, jnp.zeros_like(self.is_equality, x.dtype), x)

    def violation(self, constraints: Float[Array, " m"]) -> Float[Array, " m"]:
        """The signed amount by which each constraint fails."""
        return jnp.where(self.is_equality, constraints, jnp.maximum(constraints, 0))

    def room(self, x: Float[Array, " n"], direction: Float[Array, " n"]) -> Float[Array, " n"]:
        """The distance to the bound that each variable meets if it follows `direction`."""
        return jnp.where(direction < 0, x - self.lower, self.upper - x)

    def least_gap(self, bound: Float[Array, " n"]) -> Float[Array, " n"]:
        """How near an iterate may come to a bound. Finite, so that an infinite bound stays so."""
        size = jnp.minimum(jnp.abs(bound), jnp.finfo(bound.dtype).max)
        return jnp.maximum(self.precision.eps * size, self.precision.closest)

    def inside(self, x: Float[Array, " n"], margin: Float[Array, " n"] | float) -> Array:
        """`x` at least `margin` inside the bounds, and never on one unless it is fixed."""
        half = (self.upper - self.lower) / 2

        def gap(bound: Array) -> Array:
            return jnp.minimum(jnp.maximum(margin, self.least_gap(bound)), half)

        x = jnp.maximum(x, self.lower + gap(self.lower))
        return jnp.minimum(x, self.upper - gap(self.upper)) if self.has_upper else x
