"""Dead code elimination, one cell at a time."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from .nodes import Call, Copy, For, If, Map, Node, Transfer, While

Needed = Bool[np.ndarray, " cells"]


def pruned(nodes: list[Node], size: int) -> list[Node]:
    """Only what leads to a result of the program, which has `size` cells."""
    needed = np.zeros(size, bool)
    _mark(nodes, needed)
    return _sweep(nodes, needed)


def _mark(nodes: list[Node], needed: Needed) -> bool:
    """Whether any of them is needed."""
    is_used = False
    for node in reversed(nodes):
        match node:
            case Map():
                reads = node.operands.compress(needed.take(node.cells), 1)
            case Copy():
                reads = node.sources[..., _columns(node, needed)]
            case Call():
                reads = node.reads if needed[node.writes].any() else node.reads[:0]
            case Transfer():
                reads = node.cells if node.is_result else node.cells[:0]
            case If():
                reads = np.array([node.mask] * _mark([*node.body, node.results], needed), int)
                is_used |= _mark([node.defaults], needed)
            case While() | For():
                is_used |= _mark_loop(node, needed)
                continue
        needed.put(reads, True)
        is_used |= reads.size > 0
    return is_used


def _mark_loop(loop: While | For, needed: Needed) -> bool:
    """A pass may need what the one before it carried, so this goes on until nothing changes."""
    while True:
        carried = needed[loop.carry.targets].sum()
        is_used = _mark([*loop.body, loop.carry], needed)
        if is_used and isinstance(loop, While):
            needed[loop.mask] = True
        if needed[loop.carry.targets].sum() == carried:
            return is_used


def _sweep(nodes: list[Node], needed: Needed) -> list[Node]:
    kept = list[Node]()
    for node in nodes:
        match node:
            case Map() if count := np.count_nonzero(live := needed.take(node.cells)):
                kept.append(node if count == live.size else node.where(live))
            case Copy() if _columns(node, needed).any():
                kept.append(_narrowed(node, needed))
            case Call() if needed[node.writes].any():
                kept.append(node)
            case Transfer() if (live := needed[node.cells]).any():
                kept.append(replace(node, entries=node.entries[live], cells=node.cells[live]))
            case If() if needed[node.results.targets].any():
                defaults, results = (_narrowed(c, needed) for c in (node.defaults, node.results))
                kept.append(If(defaults, node.mask, _sweep(node.body, needed), results))
            case If():
                kept += _sweep([node.defaults], needed)
            case While() | For():
                body, carry = _sweep(node.body, needed), _narrowed(node.carry, needed)
                if body or carry.targets.size:
                    kept.append(replace(node, body=body, carry=carry))
    return kept


def _columns(copy: Copy, needed: Needed) -> Bool[np.ndarray, " k"]:
    return np.asarray(np.atleast_2d(needed[copy.targets]).any(axis=0))


def _narrowed(copy: Copy, needed: Needed) -> Copy:
    live = _columns(copy, needed)
    return Copy(copy.targets[..., live], copy.sources[..., live], copy.mask)
