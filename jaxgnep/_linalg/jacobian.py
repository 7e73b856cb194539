"""What the solvers ask of a KKT system's derivative, whatever its structure."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .limit import DenseLimit
from .partition import Partition, halves

LinearMap = Callable[[Float[Array, " n+m"]], Float[Array, " n+m"]]
Direction = tuple[Float[Array, " n"], Float[Array, " m"]]
# From another `rhs` and `shift` to their solution, with no new factorization.
Resolve = Callable[[Float[Array, " n"], Float[Array, " m"]], Direction]


class NewtonSystem(NamedTuple):
    """`scale (H dx + B dy) + diagonal dx / lengths = rhs` and `dy = weights (A dx) + shift`.

    Products of two vectors are entrywise. The system is solved for `dx / lengths`, so that the
    choice of pivots does not depend on the variables' units.
    """

    lengths: Float[Array, " n"]
    scale: Float[Array, " n"]
    diagonal: Float[Array, " n"]
    rhs: Float[Array, " n"]
    weights: Float[Array, " m"]
    shift: Float[Array, " m"]


class Restriction(NamedTuple):
    """Scales for the rows and columns of a Jacobian, under which its entries are at most about one.

    A zero scale replaces that row and column by those of the identity.
    """

    rows: Float[Array, " n+m"]
    columns: Float[Array, " n+m"]
    noise: Float[Array, ""]  # Singular values below this are zero.


class Jacobian(eqx.Module):
    """The matrix `[[H, B], [A, 0]]`, with `n` rows in `H` and `m` in `A`.

    In an optimisation problem `H` would be symmetric and `B` the transpose of `A`. In a game
    neither holds: a column of `B` keeps only the entries of its constraint's owner.
    `mapped(abs)` must give a Jacobian that bounds this one's entries.

    A player's own block is its diagonal block of `H`, which is symmetric. The tests of curvature
    multiply its rows and its columns by `balance`, which brings its entries to about one. It is
    zero for an operator, whose block is no Hessian and passes every test.
    """

    limit: DenseLimit = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, int]:
        """`n` and `m`."""

    @abc.abstractmethod
    def transpose(self) -> Self: ...

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """With an entrywise `function` applied to each array that it is made of."""
        return jax.tree.map(function, self)

    @abc.abstractmethod
    def times_h(self, vector: Float[Array, " n"]) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def times_b(self, vector: Float[Array, " m"]) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def times_a(self, vector: Float[Array, " n"]) -> Float[Array, " m"]: ...

    def times(self, vector: Float[Array, " n+m"]) -> Float[Array, " n+m"]:
        first, second = halves(vector, self.sizes[0])
        return jnp.append(self.times_h(first) + self.times_b(second), self.times_a(first))

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " n"]:
        """The diagonal of `H`."""

    def ready_for(self, weights: Float[Array, " m"]) -> Self:
        """With the work done that `solve` and `is_definite` share, if both get these `weights`."""
        return self

    @abc.abstractmethod
    def solve(self, system: NewtonSystem) -> tuple[Direction, Resolve]:
        """`(dx, dy)` from one factorization, and a function that uses it again."""

    @abc.abstractmethod
    def invert(self, restriction: Restriction) -> tuple[LinearMap, LinearMap]:
        """An inverse of the restricted matrix, with no regularisation, and its transpose."""

    @abc.abstractmethod
    def is_dominant(self, players: Partition, balance: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether every own block is diagonally dominant, which is a cheap proof of convexity."""

    @abc.abstractmethod
    def is_definite(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        weights: Float[Array, " m"],
        diagonal: Float[Array, " n"],
    ) -> Bool[Array, " players"]:
        """Whether each balanced own block of `H + B weights A`, plus `diagonal`, is positive.

        A structure that cannot tell the players apart gives all of them the worst verdict.
        """

    @abc.abstractmethod
    def negative_curvature(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        free: Bool[Array, " n"],
        held: Bool[Array, " m"],
    ) -> Float[Array, " n"]:
        """A way down each balanced own block, and zero for one that is not clearly indefinite.

        Only directions count that move `free` entries and are orthogonal to the `held` columns
        of `B`. The result is to be multiplied by `balance`.
        """
