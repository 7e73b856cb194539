"""All that follows from the three graphs of a Jacobian, and so is worked out only once."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..._transforms.unexported import unless_exported
from .graph import Graph, Index, Indices
from .lu import HostSolver
from .own import OwnPart


class Edges(NamedTuple):
    targets: Indices
    sources: Indices


class Structure:
    """The unknowns of its linear system are `x`, the multipliers, then the nodes of each graph."""

    def __init__(self, h: Graph, b: Graph, a: Graph, is_optional: bool = False) -> None:
        """If it `is_optional`, an exported program fails to solve with it, and is not refused."""
        self.is_optional = is_optional
        self.graphs, (self.n, self.m) = (h, b, a), b.shape
        x, y = np.arange(self.n), self.n + np.arange(self.m)
        self.size, edges = self.n + self.m, []
        for graph, rows, columns in (h, x, x), (b, x, y), (a, y, x):
            unknowns = self.size - sum(graph.shape) + np.arange(graph.size)
            unknowns[graph.rows], unknowns[graph.columns] = rows, columns
            self.size += int(graph.size) - sum(graph.shape)
            edges.append([unknowns[graph.targets], unknowns[graph.sources]])
        self.edges = Edges(*np.hstack(edges))
        self.targets, self.sources = map(Index, self.edges)
        self._own: dict[bool, tuple[bytes, OwnPart]] = {}

    def run(self, on_the_host: Callable[..., Array], *arguments: Array) -> Array:
        return (
            unless_exported(on_the_host, *arguments)
            if self.is_optional
            else on_the_host(*arguments)
        )

    @cached_property
    def transposed(self) -> "Structure":
        h, b, a = (graph.transposed for graph in self.graphs)
        return Structure(h, a, b, self.is_optional)

    @cached_property
    def solver(self) -> HostSolver:
        """For the entries on the edges, followed by the diagonal."""
        rows, columns = (np.append(ends, np.arange(self.size)) for ends in self.edges)
        return HostSolver(rows, columns, self.size)

    @cached_property
    def diagonal(self) -> OwnPart:
        return OwnPart.of(self.graphs[0], np.arange(self.n), np.arange(self.n))

    def own_blocks(self, owners: Indices, with_constraints: bool) -> OwnPart:
        """Of `H`, or of `H + B A`. Its edges are copies of `edges`."""
        key, part = self._own.get(with_constraints, (None, None))
        if part is None or key != owners.tobytes():
            count = None if with_constraints else self.graphs[0].targets.size
            targets, sources = (ends[:count] for ends in self.edges)
            sources = np.where(sources < self.n, sources, sources + self.n)
            graph, kept = Graph.of(targets + self.n, sources, (self.n, self.n))
            part = OwnPart.of(graph, owners, owners)
            part = replace(part, edges=Index(kept[part.edges.positions]))
            self._own[with_constraints] = owners.tobytes(), part
        return part
