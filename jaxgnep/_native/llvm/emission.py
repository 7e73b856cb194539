"""The code for a graph, and the tables of addresses that it reads."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from jaxtyping import Int

from ..graph.graph import Graph
from ..graph.memory import allocate
from ..graph.nodes import (
    BOOL,
    DTYPES,
    Addresses,
    Call,
    Cells,
    Copy,
    For,
    If,
    Loop,
    Node,
    Pointer,
    Transfer,
    While,
)
from . import handler
from .assembly import I64, VOID, Function, Module, Value, pointer_type
from .loops import write_loop
from .routines import Layout, Variant

_FUNCTION = 600  # Instructions, after which another begins. So no stack frame grows large.
_MODULE = 2500  # Likewise. Modules are compiled side by side.


class Emission:
    """Loops are put in functions of their own. One more, with all the branches, calls those."""

    def __init__(self, graph: Graph, nodes: list[Node], layout: Layout) -> None:
        self.graph, self.layout = graph, layout
        self._widths = np.array([layout.stored(dtype).size for dtype in DTYPES])
        self._widths = self._widths[graph.codes[: graph.size]]
        self._addresses, self._is_read, size = self._memory = allocate(graph, nodes, self._widths)
        self._spare = self.size = size + -size % handler.ALIGNMENT  # Bytes of scratch memory.
        self.modules, self.routines = [Module(), Module()], set[Variant]()
        self._tables, self._length, self._parts = list[np.ndarray](), 0, 0
        pointer = pointer_type()
        self._fill(self.modules[0].function(handler.FILL, pointer, pointer))
        self._nodes(self.modules[0].function(handler.GROUP, *[pointer] * 3, I64, I64), nodes)

    @property
    def tables(self) -> Int[np.ndarray, " length"]:
        return np.concatenate([*self._tables, np.zeros(1, np.int32)])  # Entries are read in pairs.

    def _table(self, f: Function, entries: np.ndarray) -> Value:
        self._tables.append(entries.astype(np.int32).ravel())
        first, self._length = self._length, self._length + entries.size
        return f.arguments[1] + 4 * first

    def _pointer(self, f: Function, cell: int) -> Value:
        return f.arguments[0] + int(self._addresses[cell])

    def _call(self, f: Function, routine: str, dtype: np.dtype, *arguments: Value | int) -> None:
        self.routines.add(variant := Variant(routine, dtype, self.layout))
        values = (a if isinstance(a, Value) else f.constant(I64, a) for a in arguments)
        f.call(variant.symbol, VOID, f.arguments[0], *values)

    def _by_width(self, cells: Cells) -> Iterator[tuple[np.dtype, np.ndarray]]:
        """The entries of each size, with a dtype that moves them."""
        for size in 4, 8:
            if (these := self._widths[cells] == size * self.layout.lanes).any():
                yield np.dtype(f"f{size}"), these

    def _fill(self, f: Function) -> None:
        graph = self.graph
        cells = np.flatnonzero(self._is_read & ~graph.is_variable(np.arange(graph.size)))
        bits = np.where(
            graph.codes[cells] == DTYPES.index(BOOL), -graph.bits[cells], graph.bits[cells]
        )
        triples = np.column_stack([self._addresses[cells], bits.view(np.int32).reshape(-1, 2)])
        for dtype, these in self._by_width(cells):
            self._call(f, "fill", dtype, self._table(f, triples[these]), these.sum())

    def _nodes(self, f: Function, nodes: list[Node], counter: Value | None = None) -> None:
        """`counter` is that of the innermost `For`."""
        run: Any
        for are_loops, run in groupby(nodes, lambda node: isinstance(node, Loop)):
            if are_loops:
                self._loops(f, run)
            else:
                for node in run:
                    self._node(f, node, counter)

    def _node(self, f: Function, node: Node, counter: Value | None) -> None:
        def holds(mask: int) -> Value:
            return self.layout.load(BOOL, self._pointer(f, mask)).any()

        match node:
            case Copy():
                self._copy(f, node, counter)
            case Transfer():
                first = handler.OWN_RESULTS if node.is_result else handler.OWN_OPERANDS
                array = handler.buffer(f.arguments[2], node.is_result, first + node.index)
                pairs = self._table(f, np.column_stack([self._addresses[node.cells], node.entries]))
                sizes: list[Any] = [node.cells.size, node.stride, *f.arguments[3:]]
                self._call(
                    f, "write" if node.is_result else "read", node.dtype, pairs, array, *sizes
                )
            case Call():
                self._call(
                    f, node.routine, node.dtype, *(self._given(f, a) for a in node.arguments)
                )
            case If():
                self._copy(f, node.defaults, counter)
                with f.when(holds(node.mask)):
                    self._nodes(f, [*node.body, node.results], counter)
            case While():
                f.repeat(lambda: holds(node.mask), lambda: self._nodes(f, [*node.body, node.carry]))
            case For():
                f.passes(node.passes, 1, lambda k: self._nodes(f, [*node.body, node.carry], k))

    def _given(self, f: Function, argument: int | Pointer | Addresses) -> Value | int:
        if isinstance(argument, Addresses):
            return self._table(f, self._addresses[argument.cells])
        return self._pointer(f, argument.cell) if isinstance(argument, Pointer) else argument

    def _copy(self, f: Function, copy: Copy, counter: Value | None) -> None:
        ends = (np.atleast_2d(each) for each in np.broadcast_arrays(copy.targets, copy.sources))
        pairs = self._addresses[cells := np.stack(list(ends), axis=-1)]
        mask = () if copy.mask is None else (self._pointer(f, copy.mask),)
        for dtype, these in self._by_width(cells[0, :, 0]):
            own = pairs[:, these & (pairs[..., 0] != pairs[..., 1]).any(axis=0)]
            if len(own) == 1:
                own = self._in_order(own[0], dtype.itemsize * self.layout.lanes)[None]
            if count := own.shape[1]:
                table = self._table(f, own)
                if len(own) > 1 and counter is not None:
                    table += counter * (8 * count)
                self._call(f, "blend" if mask else "copy", dtype, table, *mask, count)

    def _in_order(self, pairs: Int[np.ndarray, "k 2"], width: int) -> Int[np.ndarray, "more 2"]:
        """A source that is also a target is first put aside."""
        targets = set(pairs[:, 0].tolist())
        is_lost = np.array([source in targets for source in pairs[:, 1].tolist()], bool)
        aside = self._spare + width * np.arange(is_lost.sum())
        self.size = max(self.size, self._spare + width * aside.size)
        saving = np.column_stack([aside, pairs[is_lost, 1]])
        pairs[is_lost, 1] = aside
        return np.concatenate([saving, pairs])

    def _loops(self, caller: Function, loops: Iterator[Loop]) -> None:
        f = None
        for loop in loops:
            if f is None or len(f.lines) > _FUNCTION:
                if sum(len(each.lines) for each in self.modules[-1].functions) > _MODULE:
                    self.modules.append(Module())
                self._parts += 1
                f = self.modules[-1].function(f"part{self._parts}", pointer_type(), pointer_type())
                caller.call(f.name, VOID, *caller.arguments[:2])
            write_loop(f, loop, self.graph, self.layout, self._memory, partial(self._table, f))
