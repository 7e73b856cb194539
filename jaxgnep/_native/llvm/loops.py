"""The code of one loop of fused maps.

A cell that all passes share has its address in the code. The others' are in a table, with a row
for each pass.
"""

from collections.abc import Callable

import numpy as np

from ..graph.graph import Graph
from ..graph.memory import Memory
from ..graph.nodes import ABSENT, DTYPES, OUTSIDE, Cells, Loop, Operation
from .assembly import I64, Function, Type, Value
from .instructions import apply, bounded
from .routines import Layout


def write_loop(
    f: Function,
    loop: Loop,
    graph: Graph,
    layout: Layout,
    memory: Memory,
    table: Callable[[np.ndarray], Value],
) -> None:
    """`table` stores some integers, and returns a pointer to them."""
    is_stored, passes = memory.is_read[loop.cells].any(axis=1), loop.cells.shape[1]
    if passes == 1:
        _Pass(f, graph, layout, memory, None, {}).write(loop, is_stored)
        return
    read = loop.operands[loop.wiring == OUTSIDE]
    varying = (*read[(read != read[:, :1]).any(axis=1)], *loop.cells[is_stored])
    columns = {cells.tobytes(): cells for cells in varying}
    rows = table(memory.addresses[np.column_stack(list(columns.values()))])
    numbers = {key: number for number, key in enumerate(columns)}
    f.passes(
        passes,
        4 * len(columns),
        lambda offset: _Pass(f, graph, layout, memory, rows + offset, numbers).write(
            loop, is_stored
        ),
    )


class _Pass:
    def __init__(
        self,
        f: Function,
        graph: Graph,
        layout: Layout,
        memory: Memory,
        row: Value | None,
        columns: dict[bytes, int],
    ) -> None:
        self.f, self.graph, self.layout, self.addresses = f, graph, layout, memory.addresses
        self.row, self.columns, self.loaded = row, columns, dict[bytes, Value]()
        self.pairs: dict[int, Value] = {}

    def write(self, loop: Loop, is_stored: np.ndarray) -> None:
        made, read = list[Value](), loop.operands[loop.wiring == OUTSIDE]
        occupants = dict(zip(self.addresses[read[:, 0]].tolist(), read, strict=True))
        rows = loop.operations, loop.wiring.tolist(), loop.operands, loop.cells, is_stored.tolist()
        for operation, wiring, sources, cells, is_needed in zip(*rows, strict=True):
            operands = [
                made[maker] if maker >= 0 else self._load(sources[j])
                for j, maker in enumerate(wiring)
                if maker != ABSENT
            ]
            made.append(self._apply(operation, operands, sources))
            if is_needed:
                # What a `while` carries may take the place of its old value, which is still needed.
                if (old := occupants.get(self.addresses.item(cells.item(0)))) is not None:
                    self._load(old)
                self.layout.store(made[-1], self._pointer(cells))

    def _pointer(self, cells: Cells) -> Value:
        if self.row is not None and (column := self.columns.get(cells.tobytes())) is not None:
            return self.f.arguments[0] + self._address(self.row, column)
        return self.f.arguments[0] + self.addresses.item(cells.item(0))

    def _address(self, row: Value, column: int) -> Value:
        """Loads are what these loops wait for, so one fetches two addresses."""
        if (pair := self.pairs.get(column // 2)) is None:
            pair = self.pairs[column // 2] = self.f.load(I64, row + 8 * (column // 2))
        return pair.binary("lshr", 32) if column % 2 else pair & (2**32 - 1)

    def _is_constant(self, cells: Cells) -> bool:
        return bool(self.graph.known.item(cells.item(0))) and cells.tobytes() not in self.columns

    def _load(self, cells: Cells) -> Value:
        """A constant float is loaded like any cell, which is quicker than to broadcast it."""
        if (key := cells.tobytes()) not in self.loaded:
            dtype = DTYPES[self.graph.codes.item(cells.item(0))]
            if dtype.kind != "f" and self._is_constant(cells):
                kind = Type.of(dtype, self.layout.lanes)
                self.loaded[key] = self.f.constant(kind, self.graph.bits[cells[0]])
            else:
                self.loaded[key] = self.layout.load(dtype, self._pointer(cells))
        return self.loaded[key]

    def _apply(self, operation: Operation, operands: list[Value], sources: Cells) -> Value:
        if operation.name in ("max", "min") and operation.source.kind == "f":
            for j in filter(lambda j: self._is_constant(sources[j]), (0, 1)):
                bound = self.graph.values(sources[j, :1]).item()
                if not (np.isnan(bound) or (bound == 0 and np.signbit(bound))):
                    return bounded(operation.name, operands[1 - j], operands[j], bound == 0)
        return apply(operation, *operands)
