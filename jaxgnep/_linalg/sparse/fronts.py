"""The symbolic part of a multifrontal factorization (Liu, 1992), done once for a pattern."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array, triu

from .graph import Indices

# What a front costs, in multiplications at the speed of BLAS: to begin it, for each of its entries,
# and for each entry of its factors, which every solve reads.
_FRONT, _ENTRY, _FACTOR = 1500, 8, 120


@dataclass(slots=True, eq=False)
class _Front:
    pivots: list[int]
    border: set[int]  # The later unknowns that eliminating the pivots changes.
    children: list["_Front"] = field(default_factory=list)

    @property
    def cost(self) -> float:
        return _cost(len(self.pivots), len(self.border))


def _cost(pivots: int, border: int) -> float:
    size = pivots + border
    work = (size**3 - border**3) / 3
    return _FRONT + _ENTRY * size**2 + _FACTOR * pivots * (size + border) + work


class Fronts(NamedTuple):
    """The arrays that `_native/llvm/frontal.py` reads. Every front comes after its children."""

    table: Int[np.ndarray, "count 8"]
    rows: Indices
    above: Indices
    sources: Indices  # The matrix's entries, front by front.
    places: Indices  # Of those, each in its front.
    factor_size: int
    work_size: int

    @staticmethod
    def of(pattern: csr_array, order: Indices) -> "Fronts":
        """The pivots are the diagonal's, in an order that fills no more than `order` does."""
        n = order.size
        ones = csr_array((np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr), (n, n))
        fronts, parents = _in_postorder(_tree(triu((ones + ones.T)[order][:, order], 1, "csr")))
        pivots = np.array([len(front.pivots) for front in fronts])
        sizes = pivots + [len(front.border) for front in fronts]
        members = np.array([k for front in fronts for k in (*front.pivots, *front.border)])
        sequence = order[[k for front in fronts for k in front.pivots]]
        rank, starts = np.argsort(sequence), np.cumsum(sizes) - sizes

        numbers = np.arange(len(fronts)).repeat(sizes)
        keys = np.sort(numbers * n + rank[order[members]])

        def place(front: Indices, ranks: Indices) -> Indices:
            return np.searchsorted(keys, front * n + ranks) - starts[front]

        rows, columns = rank.repeat(np.diff(pattern.indptr)), rank[pattern.indices]
        home = np.arange(len(fronts)).repeat(pivots)[np.minimum(rows, columns)]
        sources, entries = np.argsort(home, kind="stable"), np.bincount(home, minlength=sizes.size)
        places = place(home, columns) * sizes[home] + place(home, rows)

        lengths = pivots * sizes - pivots * (pivots + 1) // 2
        matrices, work_size = _work_space(sizes, parents)
        ends, factors = np.cumsum(entries), np.cumsum(lengths) - lengths
        return Fronts(
            np.stack([pivots, sizes, starts, factors, matrices, ends - entries, ends, parents], 1),
            sequence[keys % n].astype(np.int32),
            place(parents[numbers], keys % n).astype(np.int32),
            sources.astype(np.int32),
            places[sources],
            int(lengths.sum()),
            work_size,
        )


def _tree(later: csr_array) -> list[_Front]:
    """Its roots. Fronts merge wherever their zeros cost less than keeping them apart does."""
    waiting, roots = defaultdict[int, list[_Front]](list), list[_Front]()
    neighbours, ends = later.indices.tolist(), later.indptr.tolist()
    for k in range(later.shape[0]):
        children = _merged_siblings(waiting.pop(k, []))
        front = _Front([k], set(neighbours[ends[k] : ends[k + 1]]))
        front.border.update(*(child.border for child in children))
        front.border.discard(k)
        for child in children:
            merged = _cost(len(child.pivots) + len(front.pivots), len(front.border))
            if merged < child.cost + front.cost:
                front.pivots = child.pivots + front.pivots
                front.children += child.children
            else:
                front.children.append(child)
        (waiting[min(front.border)] if front.border else roots).append(front)
    return roots


def _merged_siblings(siblings: list[_Front]) -> list[_Front]:
    """The widest first. Thousands of constraints on the same variables become a few fronts."""
    siblings = sorted(siblings, key=lambda front: -len(front.border))
    merged = siblings[:1]
    for front in siblings[1:]:
        last = merged[-1]
        border = len(last.border) + len(front.border - last.border)
        if _cost(len(last.pivots) + len(front.pivots), border) < last.cost + front.cost:
            last.pivots += front.pivots
            last.border |= front.border
            last.children += front.children
        else:
            merged.append(front)
    return merged


def _in_postorder(roots: list[_Front]) -> tuple[list[_Front], Indices]:
    """With the position of each one's parent. A root is its own."""
    fronts, parents, stack = list[_Front](), [], [(root, None) for root in roots]
    while stack:
        front, parent = stack.pop()
        parents.append(len(fronts) if parent is None else parent)
        stack += [(child, len(fronts)) for child in front.children]  # type: ignore[misc]
        fronts.append(front)
    return fronts[::-1], len(fronts) - 1 - np.array(parents[::-1])


def _work_space(sizes: Indices, parents: Indices) -> tuple[Indices, int]:
    """Where each front lies, from when its first child is done until it is done itself.

    A front and its parent lie on different stacks, which grow from the two ends of the space.
    """
    areas, above = (sizes**2).tolist(), parents.tolist()
    sides = [0] * len(above)
    for k in reversed(range(len(above))):
        sides[k] = 1 - sides[above[k]]
    tops, starts, most = [0, 0], dict[int, int](), 0
    for k, parent in enumerate(above):
        for front in k, parent:
            if front not in starts:
                starts[front] = tops[sides[front]]
                tops[sides[front]] += areas[front]
        most = max(most, sum(tops))
        tops[sides[k]] -= areas[k]
    depths = np.array([starts[k] for k in range(len(above))])
    return np.where(sides, most - depths - sizes**2, depths), most
