"""A matrix as a graph, in which a long sum is a vertex of its own and so fills nothing.

An entry of the matrix is the sum, over all paths from its column to its row, of the product of
the values on the path's edges.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from ..._transforms.tracing import untransformed

_TOGETHER = 8  # Sums that take turns.

Indices = Int[np.ndarray, " count"]


class Index:
    """Positions in a vector. A program holds them once, and does no arithmetic on them."""

    def __init__(self, positions: Indices) -> None:
        self.positions = positions

    @cached_property
    def column(self) -> Int[Array, "count 1"]:
        return untransformed(jax.device_put, self.positions.astype(np.int32)[:, None])

    def take(self, vector: Shaped[Array, " size"]) -> Shaped[Array, " count"]:
        if not self.positions.size:
            return jnp.zeros_like(vector, shape=0)
        axes = jax.lax.GatherDimensionNumbers((), (0,), (0,))
        return jax.lax.gather(vector, self.column, axes, (1,), mode="promise_in_bounds")

    def add(self, vector: Float[Array, " size"], terms: Float[Array, " count"]) -> Array:
        if not self.positions.size:
            return vector
        axes = jax.lax.ScatterDimensionNumbers((), (0,), (0,))
        return jax.lax.scatter_add(vector, self.column, terms, axes, mode="promise_in_bounds")


@dataclass(frozen=True, eq=False)
class Graph:
    """Its vertices are the columns and the rows, then the nodes in between."""

    targets: Indices
    sources: Indices
    columns: slice
    rows: slice
    size: int
    stages: tuple[tuple[slice, Index, Index], ...]  # Edges that need only the earlier stages.

    @staticmethod
    def of(
        targets: Indices, sources: Indices, shape: tuple[int, int]
    ) -> tuple["Graph", Int[np.ndarray, " edges"]]:
        """Without the edges that lie on no path, and with the old position of each that is left."""
        (m, n), size = (
            shape,
            max(sum(shape), targets.max(initial=0) + 1, sources.max(initial=0) + 1),
        )
        depths = _depths(targets, sources, np.arange(n), size)
        heights = _depths(sources, targets, n + np.arange(m), size)
        kept = np.flatnonzero((depths[sources] >= 0) & (heights[targets] >= 0))
        depths[n : n + m] = depths.max() + 1
        kept = kept[np.lexsort((targets[kept], depths[targets[kept]]))]
        kept = kept[_interleaved(targets[kept], depths[targets[kept]])]
        cuts = np.flatnonzero(np.diff(depths[targets[kept]], prepend=-1, append=-1))

        is_used = np.arange(size) < n + m
        is_used[targets[kept]] = True
        names = np.cumsum(is_used, dtype=np.int32) - 1
        targets, sources = names[targets[kept]], names[sources[kept]]
        spans = [slice(*ends) for ends in pairwise(cuts.tolist())]
        stages = tuple((span, Index(targets[span]), Index(sources[span])) for span in spans)
        return Graph(targets, sources, slice(0, n), slice(n, n + m), is_used.sum(), stages), kept

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @cached_property
    def transposed(self) -> "Graph":
        stages = tuple((span, sources, targets) for span, targets, sources in self.stages[::-1])
        return Graph(self.sources, self.targets, self.rows, self.columns, self.size, stages)


def _depths(targets: Indices, sources: Indices, roots: Indices, size: int) -> Indices:
    """The longest path to each vertex from the `roots`, or -1 if there is none."""
    depths, front, depth = np.full(size, -1), roots, 0
    while front.size:
        depths[front] = depth
        front, depth = targets[depths[sources] == depth], depth + 1
    return depths


def _interleaved(targets: Indices, stages: Indices) -> Indices:
    """An order of sorted edges in which neighbours share no end, so no sum waits for another."""
    is_first = np.diff(targets, prepend=-1) != 0
    runs, starts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
    lengths = np.diff(starts, append=targets.size)
    turns = (np.arange(targets.size) - starts[runs] + runs) % lengths[runs]
    groups = (runs + _TOGETHER * stages) // _TOGETHER
    return np.argsort(groups * np.int64(lengths.max(initial=0)) + turns, kind="stable")


class GraphMatrix(eqx.Module):
    graph: Graph = eqx.field(static=True)
    values: Float[Array, " edges"]

    def transpose(self) -> "GraphMatrix":
        return GraphMatrix(self.graph.transposed, self.values)

    def __matmul__(self, vector: Float[Array, " columns"]) -> Float[Array, " rows"]:
        if not self.values.size:
            return jnp.zeros_like(vector, shape=self.graph.shape[0])
        return self.spread(vector)[self.graph.rows]

    def spread(self, vector: Float[Array, " columns"]) -> Float[Array, " vertices"]:
        """What reaches each vertex."""
        graph = self.graph
        reached = jnp.pad(vector, (graph.columns.start, graph.size - graph.columns.stop))
        for span, targets, sources in graph.stages:
            reached = targets.add(reached, self.values[span] * sources.take(reached))
        return reached
