"""The curvature of every player's own block of a graph's matrix, found on the host."""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import block_array, csr_array, diags_array, eye_array

from .graph import Indices
from .lu import Vector, fill_reducing_order
from .own import OwnPart
from .superlu import LU, factorize

_GROWTH = 32  # A node is multiplied out if its paths number at most so many times its edges.
_SHIFT_GROWTH, _SHIFTS, _ITERATIONS = 4.0, 24, 60


def strengths(part: OwnPart, values: Float[np.ndarray, " edges"]) -> tuple[Vector, Vector]:
    """The length of each vertex's dependence on the columns, and of its effect on the rows."""
    lengths = []
    for graph in part.graph, part.graph.transposed:
        squares = np.zeros(graph.size)
        squares[graph.columns] = 1
        for span, *_ in graph.stages:
            np.add.at(
                squares, graph.targets[span], values[span] ** 2 * squares[graph.sources[span]]
            )
        lengths.append(np.sqrt(squares))
    return lengths[0], lengths[1]


class OwnBlocks:
    """The symmetric part of the matrix, with two more unknowns for each node that would fill it.

    One is the node's value, and one a multiplier that holds it there. Such a pair adds one positive
    and one negative eigenvalue, and the signs of the pivots count them.
    """

    def __init__(self, part: OwnPart, values: Float[np.ndarray, " edges"], count: int) -> None:
        graph, n = part.graph, part.graph.shape[0]
        # In these units a node reads as strongly as it acts.
        ratio = np.divide(*strengths(part, values))
        units = np.sqrt(np.where((ratio > 0) & (ratio < np.inf), ratio, 1))
        units[: 2 * n] = 1
        values = values * units[graph.sources] / units[graph.targets]
        edges = csr_array((values, (graph.targets, graph.sources)), (graph.size, graph.size))
        stays = np.arange(graph.size) >= 2 * n
        for span, *_ in graph.stages[:-1]:
            stage = np.unique(graph.targets[span])
            ins, outs = np.diff(edges.indptr), np.bincount(edges.indices, minlength=graph.size)
            goes = stage[(ins * outs <= _GROWTH * (ins + outs))[stage]]
            stays[goes] = False
            kept = diags_array((stays | (np.arange(graph.size) < 2 * n)).astype(float))
            edges = (kept @ (edges + edges[:, goes] @ edges[goes]) @ kept).tocsr()

        nodes, matrix = np.flatnonzero(stays), edges[n : 2 * n][:, :n]
        if nodes.size:
            acts, reads = edges[n : 2 * n][:, nodes], edges[nodes][:, :n]
            holds = edges[nodes][:, nodes] - eye_array(nodes.size)
            # In the sum and the difference of a pair, the diagonal has no zeros to pivot on.
            blocks = [[matrix, acts, acts], [reads, holds, holds], [-reads, -holds, -holds]]
            matrix = block_array(blocks)
        self.matrix, self.n, self.count = ((matrix + matrix.T) / 2).tocsc(), n, count
        self.owners = np.concatenate([part.owners[:n], part.owners[nodes], part.owners[nodes]])
        self.pairs = np.bincount(part.owners[nodes], minlength=count)

    @cached_property
    def _order(self) -> Indices:
        return fill_reducing_order(self.matrix)

    def are_definite(self, diagonal: Vector) -> Bool[np.ndarray, " players"]:
        own = self.matrix.diagonal()
        if not self.pairs.any() and np.all(own + diagonal > abs(self.matrix).sum(1) - np.abs(own)):
            return np.ones(self.count, bool)
        return self._factorize(diagonal)[1]

    def ways_down(self, flat: float) -> Vector:
        """By inverse iteration, with the least shift that makes each block definite."""
        owners, shifts = self.owners[: self.n], np.full(self.count, flat)
        for _ in range(_SHIFTS):
            factors, is_definite = self._factorize(shifts[owners])
            if is_definite.all():
                break
            shifts[~is_definite] *= _SHIFT_GROWTH
        if factors is None or np.all(shifts == flat):
            return np.zeros(self.n)

        way, rank = np.cos(np.arange(self.n)), np.argsort(self._order)[: self.n]
        for _ in range(_ITERATIONS):
            rhs = np.zeros(self.owners.size)
            rhs[rank] = way
            new = factors.solve(rhs)[rank]
            squares = np.bincount(owners, new * new, self.count)
            curvatures = np.bincount(owners, new * way, self.count) / squares - shifts
            way = new / np.sqrt(squares)[owners]
        return np.where(((shifts > flat) & (curvatures < 0))[owners], way, 0)

    def _factorize(self, diagonal: Vector) -> tuple[LU | None, Bool[np.ndarray, " players"]]:
        matrix = self.matrix + diags_array(np.pad(diagonal, (0, self.owners.size - self.n)))
        factors = factorize(matrix[self._order][:, self._order].tocsc(), in_order=True)
        if factors is None:
            return None, np.zeros(self.count, bool)
        owners, pivots = self.owners[self._order], factors.pivots()
        has_swapped = np.bincount(owners, np.isnan(pivots), self.count) > 0
        return factors, (
            np.bincount(owners, ~(pivots > 0), self.count) == self.pairs
        ) & ~has_swapped
