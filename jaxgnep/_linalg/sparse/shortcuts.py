"""Taking out of a graph the nodes that save too little to be worth an unknown each."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .graph import Graph, GraphMatrix, Index, Indices
from .own import links

_UNKNOWN = 24  # Edges that cost as much as an unknown. A node goes unless that adds more.


class _Joins(NamedTuple):
    """New edges, each the sum of the paths of two edges that it replaces."""

    first: Index
    second: Index
    edges: Index
    size: int


class Shortcuts(NamedTuple):
    """Positions are in one growing list of values: the given ones, then those of each round."""

    graph: Graph
    rounds: tuple[_Joins, ...]
    result: Index

    @staticmethod
    def of(graph: Graph, positions: Indices, count: int) -> "Shortcuts":
        """The values of the graph's edges will lie at `positions` in a list of `count`."""
        targets, sources, size, rounds = graph.targets, graph.sources, graph.size, []
        for span, *_ in graph.stages[-2::-1]:
            ins, outs = (np.bincount(ends, minlength=size) for ends in (targets, sources))
            goes = np.zeros(size, bool)
            goes[graph.targets[span]] = True
            goes &= ins * outs <= ins + outs + _UNKNOWN
            into, out_of = np.flatnonzero(goes[targets]), np.flatnonzero(goes[sources])
            if not into.size:
                continue
            second, first = links(targets[into], into, (size, targets.size))[
                sources[out_of]
            ].nonzero()
            second = out_of[second]
            keys, edges = np.unique(
                targets[second] * np.int64(size) + sources[first], return_inverse=True
            )
            joined = Index(positions[first]), Index(positions[second]), Index(edges)
            rounds.append(_Joins(*joined, keys.size))
            stays = ~(goes[targets] | goes[sources])
            targets = np.append(targets[stays], keys // size)
            sources = np.append(sources[stays], keys % size)
            positions = np.append(positions[stays], count + np.arange(keys.size))
            count += keys.size
        short, kept = Graph.of(targets, sources, graph.shape)
        return Shortcuts(short, tuple(rounds), Index(positions[kept]))

    def __call__(self, values: Float[Array, " count"]) -> GraphMatrix:
        for first, second, edges, count in self.rounds:
            paths = first.take(values) * second.take(values)
            values = jnp.append(values, edges.add(jnp.zeros_like(paths, shape=count), paths))
        return GraphMatrix(self.graph, self.result.take(values))
