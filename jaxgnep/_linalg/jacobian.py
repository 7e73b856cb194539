"""What the solvers ask of a KKT system's derivative, whatever its structure."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._partition import Partition
from .limit import DenseLimit

if TYPE_CHECKING:
    from .dense import DenseJacobian


LinearMap = Callable[[Float[Array, " n+m"]], Float[Array, " n+m"]]


class NewtonSystem(NamedTuple):
    """`scale (H dx + B dy) + diagonal dx = rhs` and `dy = weights (A dx) + shift`, entrywise."""

    scale: Float[Array, " n"]
    diagonal: Float[Array, " n"]
    rhs: Float[Array, " n"]
    weights: Float[Array, " m"]
    shift: Float[Array, " m"]


class Restriction(NamedTuple):
    """Scales for the rows and columns of a Jacobian, under which its entries are at most about one.

    A zero scale replaces that row and column by those of the identity. The first `n` columns are
    not scaled, so that the length of their part of a solution keeps its meaning.
    """

    rows: Float[Array, " n+m"]
    columns: Float[Array, " n+m"]
    noise: Float[Array, ""]  # Singular values below this are zero.


class Jacobian(eqx.Module):
    """The matrix `[[H, B], [A, 0]]`, with `n` rows in `H` and `m` in `A`.

    In an optimisation problem `H` would be symmetric and `B` the transpose of `A`. In a game
    neither holds: a column of `B` keeps only the entries of its constraint's owner.
    Applying `abs` to every leaf must give a Jacobian that bounds this one's entries.
    """

    limit: DenseLimit = eqx.field(static=True)

    @abc.abstractmethod
    def times_h(self, vector: Float[Array, " n"]) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def times_b(self, vector: Float[Array, " m"]) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def times_a(self, vector: Float[Array, " n"]) -> Float[Array, " m"]: ...

    @abc.abstractmethod
    def row_norms(self) -> Float[Array, " m"]:
        """The Euclidean length of each row of `A`."""

    @abc.abstractmethod
    def solve(self, system: NewtonSystem) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        """`(dx, dy)`, from one factorization."""

    @abc.abstractmethod
    def invert(self, restriction: Restriction) -> tuple[LinearMap, LinearMap]:
        """An inverse of the restricted matrix, with no regularisation, and its transpose."""

    @abc.abstractmethod
    def negative_curvature(
        self,
        blocks: Partition,
        scale: Float[Array, " n"],
        free: Bool[Array, " n"],
        held: Bool[Array, " m"],
    ) -> tuple[Float[Array, " blocks"], Float[Array, " n"]]:
        """The lowest eigenvalue of each diagonal block of `diag(scale) H`, and its vector.

        Only directions count that move `free` entries and are orthogonal to the `held` columns
        of `B`. Both results are zero for a block that is not clearly indefinite.
        """

    @abc.abstractmethod
    def dense(self) -> "DenseJacobian": ...
