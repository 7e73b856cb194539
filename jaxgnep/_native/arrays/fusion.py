"""Gathering maps and puts into loops, so that most of their values never leave the registers."""

from collections import defaultdict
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
    buffers: set[Buffer] = field(default_factory=set)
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

    def takes(self, cuts: frozenset[int]) -> bool:
        """Whether the levels of both can be nested in one another."""
        if max(cuts) != max(self.cuts) or len(self.nodes) >= _MOST_NODES:
            return False
        return cuts <= self.cuts or all(b % a == 0 for a, b in pairwise(sorted(cuts | self.cuts)))


Item = Loop | Call | Host | Switch | While


def fused(block: Block) -> list[Item]:
    """Each node joins the first loop that can take it, and a map then moves on to its first use."""
    items, places = list[Item](), dict[Node, int]()
    loops, written = defaultdict[int, list[int]](list), dict[Buffer, int]()
    in_registers = {node.target.buffer for node in block.nodes if isinstance(node, Map)}
    needs = {node: _needs(node, in_registers) for node in block.nodes}
    cuts = {node: _cuts(node) for node in block.nodes if isinstance(node, Map | Put)}

    for node in block.nodes:
        place = len(items)
        if isinstance(node, Map | Put):
            first = max(written.get(buffer, -1) + wait for buffer, wait in needs[node])
            size = node.target.size
            touched = {b for b, _ in needs[node] if 2 * b.size >= size} | {node.target.buffer}
            for k in (k for k in loops[size] if k >= first):
                loop: Loop = items[k]  # type: ignore[assignment]
                is_related = size <= _IN_THE_CACHE or not loop.buffers.isdisjoint(touched)
                if is_related and loop.takes(cuts[node]):
                    place = k
                    break
            else:
                items.append(loop := Loop(cuts[node]))
                loops[size].append(place)
            loop.cuts, loop.buffers = loop.cuts | cuts[node], loop.buffers | touched
            loop.nodes.append(node)
        else:
            items.append(node)
        places[node] = place
        for buffer in node.writes:
            written[buffer] = max(place, written.get(buffer, 0))

    first_use = dict[Buffer, tuple[int, bool]]()  # Its place, and whether a register will do there.
    for node in reversed(block.nodes):
        if isinstance(node, Map):
            place, is_fusible = first_use.get(node.target.buffer, (0, False))
            loop = items[place]  # type: ignore[assignment]
            if is_fusible and place > places[node] and loop.takes(cuts[node]):
                loop.cuts, places[node] = loop.cuts | cuts[node], place
        for buffer, waits in needs[node]:
            use = places[node], not waits
            first_use[buffer] = min(first_use.get(buffer, use), use)

    for item in items:
        if isinstance(item, Loop):
            item.nodes = []
    for node in cuts:
        items[places[node]].nodes.append(node)  # type: ignore[union-attr]
    return [item for item in items if not isinstance(item, Loop) or item.nodes]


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
