"""Where the cells lie in a thread's scratch memory. One that is no longer needed makes room.

This is linear scan allocation (Poletto and Sarkar, 1999), with copies coalesced.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .graph import Graph
from .nodes import Call, Cells, Copy, For, If, Loop, Node, Transfer, While

_NEVER = np.iinfo(np.int32).max


class Memory(NamedTuple):
    addresses: Int[np.ndarray, " cells"]  # In bytes.
    is_read: Bool[np.ndarray, " cells"]  # From memory, and not only from a register.
    size: int


def allocate(graph: Graph, nodes: list[Node], widths: Int[np.ndarray, " cells"]) -> Memory:
    """`widths` are the cells' sizes in bytes."""
    lives = _Lifetimes(graph, nodes)
    first, last, widths = lives.first, lives.last, widths.copy()
    offsets, leaders = np.zeros(graph.size, np.int64), lives.leaders
    for block in filter(None, graph.blocks):  # A block counts as one wide cell.
        start, span = block.start, slice(block.start, block.stop)
        first[start], last[start] = first[span].min(), last[span].max()
        leaders[span], offsets[span] = start, np.arange(len(block)) * widths[start]
        widths[start] *= len(block)
    cells = np.flatnonzero((leaders == np.arange(graph.size)) & (last >= 0))

    # At one time, cells are placed before others are freed, so a loop never overwrites its input.
    times, both = np.concatenate([2 * first[cells], 2 * last[cells] + 1]), np.tile(cells, 2)
    order = np.lexsort((widths[both], times))
    times, both = times[order], both[order]
    starts = np.flatnonzero(np.diff(times, prepend=-1) | np.diff(widths[both], prepend=0))
    addresses, free, size = np.zeros(graph.size, np.int64), defaultdict[int, list[int]](list), 0
    for time, group in zip(times[starts].tolist(), np.split(both, starts)[1:], strict=True):
        places = free[width := widths.item(group[0])]
        if time % 2:
            places += addresses[group].tolist()
            continue
        if (missing := group.size - len(places)) > 0:
            size += -size % min(width & -width, 64)
            places += range(size, size := size + missing * width, width)
        addresses[group] = places[-group.size :]
        del places[-group.size :]
    return Memory(addresses[leaders] + offsets, lives.is_read, size)


class _Lifetimes:
    """The first and the last time at which each cell is needed. Each node takes one unit."""

    def __init__(self, graph: Graph, nodes: list[Node]) -> None:
        self.time, self.is_read = 1, np.zeros(graph.size, bool)
        self.first, self.last = np.full(graph.size, _NEVER), np.full(graph.size, -1)
        self.last_read = self.last.copy()
        self.leaders = np.arange(graph.size)  # The cell whose place each one shares.
        self._is_free = graph.is_variable(self.leaders)  # To share a place.
        for block in graph.blocks:
            self._is_free[block.start : block.stop] = False
        self._branches: list[tuple[Copy, int, int, Cells]] = []
        self._loops: list[tuple[Copy, int, int]] = []
        self._unrolled: list[int] = []  # The times of code that loads a value before it is lost.
        self._note_reads(nodes)
        self._walk(nodes, 0, np.zeros(0, int))
        for branch in self._branches:
            self._update_in_place(*branch)
        for carry, start, end in self._loops:  # The inner ones come first.
            self._carry_in_place(carry, start, end)
            self._extend(start, end)
        constants = ~graph.is_variable(np.arange(graph.size)) & self.is_read
        self.first[constants], self.last[constants] = 0, self.time

    def _note_reads(self, nodes: list[Node]) -> None:
        for node in nodes:
            self.is_read[_reads(node)] = True
            if isinstance(node, If):
                self._note_reads([node.defaults, *node.body, node.results])
            elif isinstance(node, While | For):
                self._note_reads([*node.body, node.carry])

    def _walk(self, nodes: list[Node], loop_start: int, carried: Cells) -> None:
        for node in nodes:
            if isinstance(node, If):
                self._walk([node.defaults], loop_start, carried)
            if isinstance(node, Loop) and node.cells.shape[1] == 1:
                self._unrolled.append(self.time)
            self._touch(_reads(node), _writes(node, self.is_read))
            if isinstance(node, If):
                place = len(self._branches)  # Before those within it, which must see its merges.
                self._walk([*node.body, node.results], loop_start, carried)
                self._branches.insert(place, (node.defaults, self.time - 1, loop_start, carried))
            elif isinstance(node, While | For):
                start = self.time - 1
                self._walk([*node.body, node.carry], start, node.carry.targets)
                self._loops.append((node.carry, start, self.time - 1))

    def _touch(self, reads: Cells, writes: Cells) -> None:
        self.first[writes] = np.minimum(self.first[writes], self.time)
        self.last[writes] = self.last[reads] = self.last_read[reads] = self.time
        self.time += 1

    def _update_in_place(self, defaults: Copy, end: int, loop_start: int, carried: Cells) -> None:
        """A branch may overwrite a value that is not read again, in this pass or the next."""
        sources = self.leaders[defaults.sources]
        is_renewed = (self.first[sources] > loop_start) | np.isin(sources, carried)
        self._merge(sources, defaults.targets, is_renewed & (self.last_read[sources] < end))

    def _carry_in_place(self, carry: Copy, start: int, end: int) -> None:
        """A pass may write what it carries straight to its place, once the old value is spent."""
        targets, sources = self.leaders[carry.targets], self.leaders[carry.sources]
        is_inside = (self.first[sources] > start) & (self.last[sources] <= end)
        read, written = self.last_read[targets], self.first[sources]
        is_spent = (read < written) | ((read == written) & np.isin(read, self._unrolled))
        self._merge(targets, sources, is_inside & is_spent)

    def _extend(self, start: int, end: int) -> None:
        """What lives both in a loop and beyond it must outlast all its passes."""
        crosses = (self.first <= end) & (self.last >= start)
        crosses &= (self.first < start) | (self.last > end)
        self.first[crosses] = np.minimum(self.first[crosses], start)
        for times in self.last, self.last_read:
            times[crosses] = np.maximum(times[crosses], end)

    def _merge(self, old: Cells, new: Cells, allowed: np.ndarray) -> None:
        allowed = allowed & self._is_free[old] & self._is_free[new] & _unique(old) & _unique(new)
        old, new = old[allowed], new[allowed]
        for times in self.last, self.last_read:
            times[old] = np.maximum(times[old], times[new])
        self.leaders[new] = old
        self.leaders = self.leaders[self.leaders]


def _unique(cells: Cells) -> Bool[np.ndarray, " k"]:
    _, inverse, counts = np.unique(cells, return_inverse=True, return_counts=True)
    return counts[inverse] == 1


def _reads(node: Node) -> Cells:
    match node:
        case Loop() | Call():
            return node.reads
        case Copy():
            return np.append(node.sources, [] if node.mask is None else [node.mask]).astype(int)
        case Transfer() if node.is_result:
            return node.cells
        case If() | While():
            return np.array([node.mask])
    return np.zeros(0, int)


def _writes(node: Node, is_read: np.ndarray) -> Cells:
    match node:
        case Loop():
            return node.cells[is_read[node.cells].any(axis=1)].ravel()
        case Call():
            return node.writes
        case Copy():
            return node.targets.ravel()
        case Transfer() if not node.is_result:
            return node.cells
    return np.zeros(0, int)
