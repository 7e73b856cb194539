"""From maps to loops. Short maps are unrolled, and long ones share loops where they can.

Maps are sorted into levels, each as early as its operands allow. An even level is unrolled code.
In an odd one, every entry carries a label, and the entries of one label depend only on each other
within that level. They are one pass of a loop, in which their values stay in registers.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from .nodes import ABSENT, OUTSIDE, For, If, Loop, Map, Node, While

UNROLLED = 8  # A map of at most so many entries is.
_LONGEST = 200  # Operations in one basic block. LLVM's time grows faster than a block does.
_REPEATED = 2  # How often a level's operations may stand in its loops, on average.


def fused(nodes: list[Node], size: int) -> list[Node]:
    """With loops in the place of all maps. The graph has `size` cells."""
    return _Fusion(size).fused(nodes)


class _Fusion:
    def __init__(self, size: int) -> None:
        self.first = 0  # The first level of the present run of maps. All earlier ones are done.
        self.levels, self.labels = np.full(size, -1, np.int32), np.zeros(size, np.int64)
        self.makers = np.full(size + 1, OUTSIDE, np.int32)
        self.makers[-1] = ABSENT

    def fused(self, nodes: list[Node]) -> list[Node]:
        found = list[Node]()
        run: Any
        for are_maps, run in groupby(nodes, lambda node: isinstance(node, Map)):
            if are_maps:
                found += self._loops(list(run))
                continue
            for node in run:
                has_body = isinstance(node, If | While | For)
                found.append(replace(node, body=self.fused(node.body)) if has_body else node)
        return found

    def _loops(self, maps: list[Map]) -> Iterator[Loop]:
        groups = defaultdict[tuple[int, int], list[Map]](list)
        for node in maps:
            if node.cells.size <= UNROLLED:
                level = max(*self.levels.take(node.operands).ravel().tolist(), self.first)
                level += level % 2
                groups[level, 0].append(node)
            else:
                level, node.labels = self._place(node)
                self.labels[node.cells], sizes = node.labels, node.labels >> 32
                kinds = set(sizes.tolist())
                for size in kinds:
                    groups[level, size].append(
                        node.where(sizes == size) if len(kinds) > 1 else node
                    )
            self.levels.put(node.cells, level)
        self.first = max(groups)[0] // 2 * 2 + 2
        for (_, size), group in sorted(groups.items()):
            yield from self._rolled(group) if size else self._unrolled(group)

    def _place(self, node: Map) -> tuple[int, np.ndarray]:
        """A level and labels: those of its latest operands if they agree, else new ones."""
        levels = self.levels[node.operands]
        level = max(int(levels.max()), self.first)
        if level % 2 == 0:
            return level + 1, node.labels
        is_latest, theirs = levels == level, self.labels[node.operands]
        labels = np.where(is_latest, theirs, 0).max(axis=0)
        agree = not (is_latest & (theirs != labels)).any()
        labels = np.where(labels, labels, node.labels)
        if agree and len(set(labels.tolist())) == labels.size:
            return level, labels
        return level + 2, node.labels

    def _unrolled(self, maps: list[Map]) -> Iterator[Loop]:
        operations = [node.operation for node in maps for _ in range(node.cells.size)]
        cells = np.concatenate([node.cells for node in maps])[:, None]
        operands, start = np.full((len(cells), 3, 1), -1, np.int32), 0
        for node in maps:
            arity, size = node.operands.shape
            operands[start : (start := start + size), :arity, 0] = node.operands.T
        for start in range(0, len(cells), _LONGEST):
            part = slice(start, start + _LONGEST)
            wiring = self._wiring(cells[part], operands[part])[..., 0]
            yield Loop(operations[part], wiring, cells[part], operands[part])

    def _rolled(self, maps: list[Map]) -> Iterator[Loop]:
        """One loop for each way in which the entries of a label are wired."""
        labels = np.unique(np.concatenate([node.labels for node in maps]))
        cells = np.full((len(maps), labels.size), -1, np.int32)
        operands = np.full((len(maps), 3, labels.size), -1, np.int32)
        for row, node in enumerate(maps):
            passes = labels.searchsorted(node.labels)
            cells[row, passes], operands[row][: len(node.operands), passes] = (
                node.cells,
                node.operands,
            )
        wiring = self._wiring(cells, operands)
        rows = np.ascontiguousarray(wiring.reshape(-1, labels.size).T)
        _, examples, kinds = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), True, True)
        is_present = cells[:, examples] >= 0
        if len(maps) > _LONGEST or is_present.sum() > _REPEATED * len(maps) + UNROLLED:
            yield from self._rolled(maps[: len(maps) // 2])
            yield from self._rolled(maps[len(maps) // 2 :])
            return
        for kind, (example, present) in enumerate(zip(examples, is_present.T, strict=True)):
            own, passes = wiring[present, :, example], kinds == kind
            yield Loop(
                [node.operation for node, has in zip(maps, present, strict=True) if has],
                np.where(own >= 0, (present.cumsum() - 1)[np.maximum(own, 0)], own),
                cells[present][:, passes],
                operands[present][:, :, passes],
            )

    def _wiring(self, cells: np.ndarray, operands: np.ndarray) -> np.ndarray:
        """The row of `cells` that makes each operand."""
        self.makers[cells] = np.arange(len(cells))[:, None]
        self.makers[-1] = ABSENT
        wiring = self.makers[operands]
        self.makers[cells] = OUTSIDE
        return wiring
