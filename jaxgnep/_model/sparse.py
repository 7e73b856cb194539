"""A flat problem made of blocks of players, with a sparse Jacobian."""

import warnings
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.problem import Problem, Values
from .._linalg.jacobian import Jacobian
from .._linalg.sparse.graph import GraphMatrix, Index
from .._linalg.sparse.jacobian import SparseJacobian
from .._linalg.sparse.structure import Structure
from .._program.sparsity.derivative import SparseDerivative
from .._transforms.shards import vary, varying_axes
from .assembly import BlockProblem
from .blocks import finite_unless
from .crowds import sharing_work

_SMALL = 100  # With fewer variables, either kind of matrix costs next to nothing.
_FULL = 0.25  # A sparse matrix with over this part of a dense one's entries is the slower.


class SparseDerivatives(eqx.Module):
    """The three blocks of a problem's Jacobian."""

    h: SparseDerivative
    b: SparseDerivative
    a: SparseDerivative
    structure: Structure = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem) -> "SparseDerivatives":
        most = int(problem.dense_limit.side**2)
        x, multipliers, _ = vary(problem.zeros(), varying_axes(problem.lower))

        def gradient(x: Array, multipliers: Array) -> Array:
            return problem.evaluate(x, multipliers).gradient

        h = SparseDerivative.of(gradient, x, multipliers, most=most)
        b = SparseDerivative.of(lambda y, x: gradient(x, y), multipliers, x, most=most)
        a = SparseDerivative.of(problem.constraints, x, most=most)
        return SparseDerivatives(
            h, b, a, Structure(h.graph, b.graph, a.graph, problem.auxiliary > 0)
        )

    def at(
        self, problem: Problem, x: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> SparseJacobian:
        h, b, a, free = self.h(x, multipliers), self.b(multipliers, x), self.a(x), ~problem.is_fixed
        counts = _starts_at(h, free) & _starts_at(h.transpose(), free)
        h = replace(h, values=jnp.where(counts, h.values, 0))
        b = replace(b, values=finite_unless(_starts_at(b.transpose(), free), b.values))
        a = replace(a, values=finite_unless(_starts_at(a, free), a.values))
        return SparseJacobian(problem.dense_limit, self.structure, h, b, a)


class SparseProblem(Problem):
    inner: BlockProblem
    derivatives: SparseDerivatives

    @staticmethod
    def of(problem: BlockProblem) -> "SparseProblem":
        derivatives = SparseDerivatives.of(inner := with_crowds(problem))
        _warn_if_full(derivatives.structure)
        return SparseProblem(**problem.frame(), inner=inner, derivatives=derivatives)

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.inner.constraints(x)

    def evaluate(self, x: Float[Array, " n"], multipliers: Float[Array, " m"]) -> Values:
        return self.inner.evaluate(x, multipliers)

    def linearize(
        self, x: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> tuple[Values, Jacobian]:
        return self.evaluate(x, multipliers), self.derivatives.at(self, x, multipliers)


def with_crowds(problem: BlockProblem) -> BlockProblem:
    most = int(problem.dense_limit.side**2)
    x = vary(problem.zeros().x, varying_axes(problem.lower))
    return replace(problem, blocks=tuple(sharing_work(b, x, most) for b in problem.blocks))


def _starts_at(matrix: GraphMatrix, columns: Bool[Array, " n"]) -> Bool[Array, " edges"]:
    """For each edge, whether it leaves one of these columns or a node."""
    graph = matrix.graph
    flags = jnp.ones_like(columns, shape=graph.size).at[graph.columns].set(columns)
    return Index(graph.sources).take(flags)


def _warn_if_full(structure: Structure) -> None:
    n, entries = structure.n, np.size(structure.edges.targets)
    dense = n * (n + 2 * structure.m)
    if n >= _SMALL and entries > _FULL * dense:
        warnings.warn(
            f"The pattern is too dense to gain from sparse=True: it has {entries:,} entries, where "
            f"the dense Jacobian has {dense:,}. The game is likely to be faster without it.",
            UserWarning,
            stacklevel=2,
        )
