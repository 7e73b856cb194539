"""Cutting long loops into parts for threads. The parts, and so the sums, ignore the cores."""

from collections.abc import Iterator
from dataclasses import replace

from .fusion import Item, Loop
from .nodes import Map, Put
from .views import Buffer, View

_PART = 2**16  # Entries, which repay the start of a thread.
MOST_PARTS = 32
_GAP = 256  # Bytes between the sums of two parts, against false sharing of cache lines.


def in_parts(item: Item) -> Iterator[Item]:
    """A sum over all parts gets a row for each, and a loop of its own that adds up those."""
    if not isinstance(item, Loop) or any(map(_may_collide, item.nodes)):
        yield item
        return
    shape, size = item.shape, max(item.cuts)
    shared = [node for node in item.nodes if _is_common(node, shape)]
    largest = max((node.target.buffer.size for node in shared), default=1)
    most = int(min(size // _PART, MOST_PARTS, shape[0], size // (8 * largest)))
    if most < 2:
        yield item
        return
    parts, totals = 1 << (most.bit_length() - 1), {}
    for node in shared:
        final = node.target.buffer
        width = final.size + _GAP // final.dtype.itemsize
        rows = View.of(Buffer(parts * width, final.dtype), (parts, width)).cut(1, 0, final.size)
        totals[node] = Put(
            node.operation, View.of(final, [final.size]).broadcast(rows.shape), (rows,)
        )
    nodes = [
        replace(node, target=node.target._replace(buffer=totals[node].operands[0].buffer))
        if node in totals
        else node
        for node in item.nodes
    ]
    yield replace(item, nodes=nodes, parts=parts)
    for length in sorted({total.target.shape[1] for total in totals.values()}):
        alike: list[Map | Put] = [
            each for each in totals.values() if each.target.shape[1] == length
        ]
        yield Loop(frozenset([1, length, parts * length]), alike)


def _may_collide(node: Map | Put) -> bool:
    return isinstance(node, Put) and (len(node.operands) > 1 or node.target.buffer.base is not None)


def _is_common(node: Map | Put, shape: list[int]) -> bool:
    """Whether all passes of the outermost level have the same target."""
    target = node.target.reshaped(shape)
    assert target is not None
    return not target.strides[0]
