"""The entries of a graph's matrix whose row and column have the same owner."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from scipy.sparse import csr_array

from .graph import Graph, GraphMatrix, Index, Indices

_MANY = 8  # A vertex that over this part of the owners reach counts as reached by all.


@dataclass(frozen=True, eq=False)
class OwnPart:
    """A graph in which each owner has a copy of the nodes that lie on its own paths."""

    graph: Graph
    edges: Index  # The edge that each is a copy of.
    owners: Indices  # Of each vertex.

    @staticmethod
    def of(graph: Graph, of_rows: Indices, of_columns: Indices) -> "OwnPart":
        (m, n), count = graph.shape, int(max(of_rows.max(), of_columns.max())) + 1
        ahead, all_ahead = _reached(graph, of_columns, count)
        behind, all_behind = _reached(graph.transposed, of_rows, count)
        everyone = np.flatnonzero(all_ahead & all_behind)
        copies = (
            ahead.multiply(behind)
            + _only(all_behind, ahead)
            + _only(all_ahead, behind)
            + links(everyone.repeat(count), np.tile(np.arange(count), everyone.size), ahead.shape)
        ).tocsr()
        copies.sort_indices()
        numbers = np.diff(copies.indptr)
        vertices = np.arange(graph.size).repeat(numbers)
        keys = np.append(vertices * count + copies.indices, [graph.size * count])

        # An edge is copied for the owners that both its ends have. Look from the end with fewer.
        is_fewer = numbers[graph.sources] < numbers[graph.targets]
        edges, owners = copies[np.where(is_fewer, graph.sources, graph.targets)].nonzero()
        wanted = np.stack([graph.targets[edges], graph.sources[edges]]) * np.int64(count) + owners
        found = np.searchsorted(keys, wanted)
        exists = np.all(keys[found] == wanted, axis=0)
        names = np.where(vertices < n + m, vertices, n + m + np.arange(vertices.size))
        targets, sources = names[found[:, exists]]
        own, kept = Graph.of(targets, sources, (m, n))

        of_vertices = np.concatenate([of_columns, of_rows, np.zeros(own.size - n - m, int)])
        of_vertices[own.targets] = owners[exists][kept]
        return OwnPart(own, Index(edges[exists][kept]), of_vertices)

    def __call__(self, matrix: GraphMatrix) -> GraphMatrix:
        return GraphMatrix(self.graph, self.edges.take(matrix.values))


def links(rows: Indices, columns: Indices, shape: tuple[int, int]) -> csr_array:
    """A pattern of entries."""
    return csr_array((np.ones(rows.size, bool), (rows, columns)), shape=shape)


def _only(rows: Bool[np.ndarray, " rows"], pattern: csr_array) -> csr_array:
    kept = np.flatnonzero(rows)
    return links(kept, kept, (rows.size, rows.size)) @ pattern


def _reached(
    graph: Graph, of_columns: Indices, count: int
) -> tuple[csr_array, Bool[np.ndarray, " vertices"]]:
    """The owners whose columns lead to each vertex, and the vertices at which that is not listed.

    A total that every member reads would otherwise pass the whole list on to each of them.
    """
    owners = links(np.arange(graph.size)[graph.columns], of_columns, (graph.size, count))
    by_all = np.zeros(graph.size, bool)
    for span, *_ in graph.stages:
        edges = links(graph.targets[span], graph.sources[span], (graph.size, graph.size))
        by_all |= edges @ by_all
        owners = owners + _only(~by_all, edges) @ owners
        by_all |= np.diff(owners.indptr) > max(count // _MANY, 1)
        owners = _only(~by_all, owners)
    return owners, by_all
