"""The curvature of every player's own block of a graph's matrix, found on the host."""

from functools import cached_property, reduce

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import block_array, csr_array, diags_array, eye_array

from .diagonal import LU, Analysis, Vector
from .graph import Indices
from .own import OwnPart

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


class OwnPattern:
    """The symmetric part of the matrix, with two more unknowns for each node that would fill it.

    One is the node's value, and one a multiplier that holds it there. Such a pair adds one positive
    and one negative eigenvalue, and the signs of the pivots count them.
    """

    def __init__(self, part: OwnPart) -> None:
        graph, self.part, self.n = part.graph, part, part.graph.shape[0]
        self._rounds: list[Indices] = []  # The nodes that are multiplied out.
        edges, stays = self._edges(np.ones(graph.targets.size)), np.arange(graph.size) >= 2 * self.n
        for span, *_ in graph.stages[:-1]:
            stage = np.unique(graph.targets[span])
            ins, outs = np.diff(edges.indptr), np.bincount(edges.indices, minlength=graph.size)
            if (goes := stage[(ins * outs <= _GROWTH * (ins + outs))[stage]]).size:
                stays[goes], edges = False, _without(edges, goes).sign()
                self._rounds.append(goes)
        self.nodes, self._shape = np.flatnonzero(stays), edges
        self.owners = np.concatenate([part.owners[: self.n], *[part.owners[self.nodes]] * 2])

    def matrix(self, values: Float[np.ndarray, " edges"]) -> csr_array:
        graph = self.part.graph
        if self.nodes.size:  # In these units a node reads as strongly as it acts.
            ratio = np.divide(*strengths(self.part, values))
            units = np.sqrt(np.where((ratio > 0) & (ratio < np.inf), ratio, 1))
            units[: 2 * self.n] = 1
            values = values * units[graph.sources] / units[graph.targets]
        matrix = self._with_pairs(reduce(_without, self._rounds, self._edges(values)))
        return (matrix + matrix.T) / 2

    def factorize(self, matrix: csr_array) -> LU | None:
        """Sums and products of SciPy's drop their zeros, which the pattern must keep."""
        analysis, keys = self._analysis
        values = np.zeros(keys.size)
        values[np.searchsorted(keys, _keys(matrix))] = matrix.data
        return analysis.factorize(values)

    @cached_property
    def _analysis(self) -> tuple[Analysis, Indices]:
        pattern = abs(self._with_pairs(self._shape))
        pattern = (pattern + pattern.T + eye_array(self.owners.size)).tocsr()
        pattern.sort_indices()
        return Analysis(pattern), _keys(pattern)

    def _edges(self, values: Float[np.ndarray, " edges"]) -> csr_array:
        graph = self.part.graph
        return csr_array((values, (graph.targets, graph.sources)), (graph.size, graph.size))

    def _with_pairs(self, edges: csr_array) -> csr_array:
        n, nodes = self.n, self.nodes
        matrix = edges[n : 2 * n, :n]
        if not nodes.size:
            return matrix
        acts, reads = edges[n : 2 * n][:, nodes], edges[nodes][:, :n]
        holds = edges[nodes][:, nodes] - eye_array(nodes.size)
        # In the sum and the difference of a pair, the diagonal has no zeros to pivot on.
        blocks = [[matrix, acts, acts], [reads, holds, holds], [-reads, -holds, -holds]]
        return block_array(blocks, format="csr")


def _without(edges: csr_array, nodes: Indices) -> csr_array:
    """With an edge for each path through one of these nodes."""
    kept = np.ones(edges.shape[0])
    kept[nodes] = 0
    return (
        diags_array(kept) @ (edges + edges[:, nodes] @ edges[nodes]) @ diags_array(kept)
    ).tocsr()


def _keys(matrix: csr_array) -> Indices:
    size = matrix.shape[0]
    return np.arange(size, dtype=np.int64).repeat(np.diff(matrix.indptr)) * size + matrix.indices


class OwnBlocks:
    def __init__(
        self, pattern: OwnPattern, values: Float[np.ndarray, " edges"], count: int
    ) -> None:
        self.pattern, self.matrix, self.count = pattern, pattern.matrix(values), count
        self.n, self.owners = pattern.n, pattern.owners
        self.pairs = np.bincount(pattern.part.owners[pattern.nodes], minlength=count)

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

        way = np.cos(np.arange(self.n))
        for _ in range(_ITERATIONS):
            new = factors.solve(np.pad(way, (0, self.owners.size - self.n)))[: self.n]
            squares = np.bincount(owners, new * new, self.count)
            curvatures = np.bincount(owners, new * way, self.count) / squares - shifts
            way = new / np.sqrt(squares)[owners]
        return np.where(((shifts > flat) & (curvatures < 0))[owners], way, 0)

    def _factorize(self, diagonal: Vector) -> tuple[LU | None, Bool[np.ndarray, " players"]]:
        matrix = self.matrix + diags_array(np.pad(diagonal, (0, self.owners.size - self.n)))
        if (factors := self.pattern.factorize(matrix.tocsr())) is None:
            return None, np.zeros(self.count, bool)
        pivots = factors.pivots()
        is_singular = np.bincount(self.owners, ~np.isfinite(pivots) | (pivots == 0), self.count) > 0
        negative = np.bincount(self.owners, pivots < 0, self.count)
        return factors, (negative == self.pairs) & ~is_singular
