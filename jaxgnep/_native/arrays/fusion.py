"""Gathering maps and puts into loops, so that most of their values never leave the registers."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from operator import mul

from .nodes import Block, Call, Host, Map, Node, Put, Switch, While
from .views import Buffer, View, collapsed

_IN_THE_CACHE = 512  # Entries. Loops of no more merge even if they share nothing, to be fewer.
_MOST_NODES = 400  # LLVM's time grows faster than a loop's body does.


@dataclass(eq=False)
class Loop:
    cuts: frozenset[int]  # The size of one pass at each of its levels, and its whole size.
    nodes: list[Map | Put] = field(default_factory=list)
    parts: int = 1  # Of its outermost level, which threads may run side by side.

    @property
    def shape(self) -> list[int]:
        return [outer // inner for inner, outer in pairwise(sorted(self.cuts))][::-1] or [1]

    @property
    def reads(self) -> list[Buffer]:
        return [buffer for node in self.nodes for buffer in node.reads]

    @property
    def writes(self) -> list[Buffer]:
        return [node.target.buffer for node in self.nodes]


Item = Loop | Call | Host | Switch | While


def fused(block: Block) -> list[Item]:
    """Each node joins the first loop that can take it, and a map then moves on to its first use."""
    schedule = _Schedule(block.nodes)
    for node in block.nodes:
        schedule.add(node)
    for node in reversed(block.nodes):
        schedule.delay(node)
    for node in block.nodes:
        if isinstance(node, Map | Put):
            schedule.loops[schedule.places[node]].nodes.append(node)
    return [item for item in schedule.items if not isinstance(item, Loop) or item.nodes]


class _Schedule:
    """A *place* is a position among the items."""

    def __init__(self, nodes: list[Node]) -> None:
        self.items, self.places, self.loops = list[Item](), dict[Node, int](), dict[int, Loop]()
        in_registers = {node.target.buffer for node in nodes if isinstance(node, Map)}
        self._needs = {node: _needs(node, in_registers) for node in nodes}
        self._cuts = {node: _cuts(node) for node in nodes if isinstance(node, Map | Put)}
        self._by_size, self._counts = defaultdict[int, list[int]](list), Counter[int]()
        self._touched = defaultdict[int, set[Buffer]](set)  # The large buffers of each loop.
        self._written = dict[Buffer, int]()
        self._first_use = dict[Buffer, tuple[int, bool]]()  # And whether a register will do there.

    def add(self, node: Node) -> None:
        if isinstance(node, Map | Put):
            self._move(node, self._first_loop(node))
        else:
            self.places[node] = len(self.items)
            self.items.append(node)
        for buffer in node.writes:
            self._written[buffer] = max(self.places[node], self._written.get(buffer, 0))

    def delay(self, node: Node) -> None:
        """All later nodes must have had their turn."""
        if isinstance(node, Map):
            place, is_fusible = self._first_use.get(node.target.buffer, (0, False))
            if is_fusible and place > self.places[node] and self._fits(node, place):
                self._move(node, place)
        for buffer, waits in self._needs[node]:
            use = self.places[node], not waits
            self._first_use[buffer] = min(self._first_use.get(buffer, use), use)

    def _first_loop(self, node: Map | Put) -> int:
        needs, size = self._needs[node], node.target.size
        first = max(self._written.get(buffer, -1) + waits for buffer, waits in needs)
        touched = {buffer for buffer, _ in needs if 2 * buffer.size >= size} | {node.target.buffer}
        for place in (k for k in self._by_size[size] if k >= first):
            is_related = size <= _IN_THE_CACHE or not self._touched[place].isdisjoint(touched)
            if is_related and self._fits(node, place):
                break
        else:
            self._by_size[size].append(place := len(self.items))
            self.items.append(self.loops.setdefault(place, Loop(self._cuts[node])))
        self._touched[place] |= touched
        return place

    def _fits(self, node: Map | Put, place: int) -> bool:
        """Whether the levels of both can be nested in one another. They have the same size."""
        cuts = sorted(self._cuts[node] | self.loops[place].cuts)
        return self._counts[place] < _MOST_NODES and all(b % a == 0 for a, b in pairwise(cuts))

    def _move(self, node: Map | Put, place: int) -> None:
        self.places[node] = place
        self.loops[place].cuts |= self._cuts[node]
        self._counts[place] += 1


def _is_in_step(node: Map | Put, position: int) -> bool:
    """Whether each pass reads the entry of this operand that the same pass of a map would make."""
    return node.operands[position].is_whole and (position > 0 or node.operation.name != "take")


def _needs(node: Node, in_registers: set[Buffer]) -> list[tuple[Buffer, bool]]:
    """What it reads, and whether it has to wait for all of that."""
    if not isinstance(node, Map | Put):
        return [(buffer, True) for buffer in node.reads]
    return [
        (buffer, not (k < len(node.operands) and buffer in in_registers and _is_in_step(node, k)))
        for k, buffer in enumerate(node.reads)
    ]


def _cuts(node: Map | Put) -> frozenset[int]:
    views: list[View] = [node.target, *node.operands]
    return frozenset(accumulate(map(int, collapsed(views)[0][::-1]), mul, initial=1))
