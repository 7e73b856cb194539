"""The host's side of a sparse Jacobian: the functions that a compiled program calls.

Each gets the pattern with every call, so that a program from the persistent cache needs nothing
else. What follows from a pattern is worked out at its first call, and kept under its digest.
"""

import functools
import threading
import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..precision import Precision
from .graph import Graph, Index, Indices
from .inertia import OwnBlocks, OwnPattern, strengths
from .lu import Solver
from .own import OwnPart


class Host:
    """The unknowns of its linear system are `x`, the multipliers, then the nodes of each graph."""

    def __init__(self, sizes: Indices, targets: Indices, sources: Indices) -> None:
        self.n, self.m, self.size, self._edges_of_h = sizes.tolist()
        self.targets, self.sources = targets.ravel(), sources.ravel()
        self._own: dict[bool, tuple[bytes, OwnPattern]] = {}
        self._solver: Solver | None = None
        self._lock = threading.Lock()  # The threads of a batch must all use one order.

    @property
    def solver(self) -> Solver:
        """For the entries on the edges, followed by the diagonal."""
        with self._lock:
            if self._solver is None:
                every = np.arange(self.size)
                rows, columns = (np.append(e, every) for e in (self.targets, self.sources))
                self._solver = Solver(rows, columns, self.size)
        return self._solver

    def own_pattern(self, owners: Indices, edges: int) -> OwnPattern:
        """Of `H`, or with more `edges` than that has, of `H + B A`."""
        with self._lock:
            key, pattern = self._own.get(edges > self._edges_of_h, (None, None))
            if pattern is None or key != owners.tobytes():
                n, targets, sources = self.n, self.targets[:edges], self.sources[:edges]
                sources = np.where(sources < n, sources, sources + n)
                graph, kept = Graph.of(targets + n, sources, (n, n))
                part = OwnPart.of(graph, owners, owners)
                pattern = OwnPattern(replace(part, edges=Index(kept[part.edges.positions])))
                self._own[edges > self._edges_of_h] = owners.tobytes(), pattern
        return pattern


_hosts = weakref.WeakValueDictionary[bytes, Host]()  # While a traced program holds them.
_orphans = deque[Host](maxlen=4)  # Of compiled programs that have outlived their traces.


def host_for(digest: bytes, sizes: Indices, targets: Indices, sources: Indices) -> Host:
    return _hosts.setdefault(digest, Host(sizes, targets, sources))


def _given_the_pattern(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    @functools.wraps(function)
    @np.errstate(all="ignore")
    def call(digest: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        if (host := _hosts.get(digest.tobytes())) is None:
            _orphans.append(host := host_for(digest.tobytes(), *map(np.array, arrays[:3])))
        return function(host, *arrays[3:])

    return call


def _for_each_member(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    @functools.wraps(function)
    def call(host: Host, *vectors: np.ndarray) -> np.ndarray:
        batch = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
        stacks = [np.broadcast_to(vector, (*batch, vector.shape[-1])) for vector in vectors]
        found = [function(host, *(stack[k] for stack in stacks)) for k in np.ndindex(batch)]
        return np.reshape(found, (*batch, -1))

    return call


@_given_the_pattern
def solve(host: Host, entries: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    return host.solver(entries, rhs)


@_given_the_pattern
@_for_each_member
def are_definite(
    host: Host, values: np.ndarray, owners: Indices, players: Indices, diagonal: np.ndarray
) -> np.ndarray:
    pattern = host.own_pattern(owners, values.size)
    own = values[pattern.part.edges.positions].astype(np.float64)
    if not np.isfinite(own).all():
        return np.zeros(players.size, bool)
    return OwnBlocks(pattern, own, players.size).are_definite(diagonal)


@_given_the_pattern
@_for_each_member
def ways_down(host: Host, values: np.ndarray, owners: Indices, players: Indices) -> Any:
    """Each owner's part of each constraint is scaled to have the precision's `stiffness`."""
    pattern, precision = host.own_pattern(owners, values.size), Precision.of(values.dtype)
    part, edges = pattern.part, pattern.part.edges.positions
    own = values[edges].astype(np.float64)
    if not np.isfinite(own).all():
        return np.zeros(host.n)
    size, row = np.multiply(*strengths(part, own))[part.graph.targets], host.targets[edges] - host.n
    own *= np.where((row >= 0) & (row < host.m) & (size > 0), precision.stiffness / size, 1)
    return OwnBlocks(pattern, own, players.size).ways_down(precision.flat)
