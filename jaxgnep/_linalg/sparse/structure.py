"""All that follows from the three graphs of a Jacobian, and so is worked out only once."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._native.host_calls import HostCall
from .graph import Graph, Index, Indices
from .host import host_for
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
        self._sizes = np.array([self.n, self.m, self.size, h.targets.size], np.int32)
        self._digest = hashlib.sha256(np.concatenate([self._sizes, *self.edges]).data).digest()
        self._host = host_for(self._digest, self._sizes, *self.edges)  # It lives as long as this.

    def on_the_host(self, function: Callable[..., Any], length: int, dtype: Any) -> HostCall:
        """For one of `host.py`, which returns a vector of this `length` and `dtype`."""
        return HostCall(function, self._pattern, length, np.dtype(dtype), self.is_optional)

    def _pattern(self) -> list[np.ndarray | Array]:
        digest = np.frombuffer(self._digest, np.uint8)
        return [digest, self._sizes, self.targets.column, self.sources.column]

    @cached_property
    def transposed(self) -> "Structure":
        h, b, a = (graph.transposed for graph in self.graphs)
        return Structure(h, a, b, self.is_optional)

    @cached_property
    def diagonal(self) -> OwnPart:
        return OwnPart.of(self.graphs[0], np.arange(self.n), np.arange(self.n))
