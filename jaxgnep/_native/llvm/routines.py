"""Routines that move cells. Each is given the scratch memory, and tables of addresses in it."""

import functools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..graph.nodes import BOOL, Operation
from .assembly import I32, I64, Function, Module, Type, Value, pointer_type
from .instructions import apply


class Layout(NamedTuple):
    """How cells are stored. A boolean fills as many bits as the floats that it selects among."""

    lanes: int
    mask_bytes: int

    @functools.cache  # noqa: B019  There are few layouts.
    def stored(self, dtype: np.dtype) -> Type:
        return Type.of(np.dtype(f"i{self.mask_bytes}") if dtype == BOOL else dtype, self.lanes)

    def load(self, dtype: np.dtype, pointer: Value) -> Value:
        value = pointer.function.load(self.stored(dtype), pointer)
        return value < 0 if dtype == BOOL else value

    def store(self, value: Value, pointer: Value) -> None:
        is_mask = value.type.element == "i1"
        pointer.function.store(value.cast("sext", self.stored(BOOL)) if is_mask else value, pointer)


class Routine(NamedTuple):
    """Its parameters are pointers and then integers, so many of each."""

    write: Callable[..., None]  # Takes a `Variant` and the parameters.
    pointers: int
    integers: int


class Variant(NamedTuple):
    """One routine as it is compiled."""

    name: str
    dtype: np.dtype
    layout: Layout

    @property
    def symbol(self) -> str:
        return f"{self.name}_{self.dtype}"

    @property
    def cell(self) -> Type:
        return self.layout.stored(self.dtype)

    def define(self, routine: Routine, module: Module) -> None:
        types = [pointer_type()] * routine.pointers + [I64] * routine.integers
        function = module.function(self.symbol, *types)
        routine.write(self, function, *function.arguments)


def entry(table: Value, index: Value | int) -> Value:
    """Of a table of 32-bit integers, none of which is negative."""
    return table.function.load(I32, table + index * 4).cast("zext", I64)


def _copy(at: Variant, f: Function, memory: Value, pairs: Value, count: Value) -> None:
    def one(k: Value) -> None:
        pair = pairs + k * 8
        f.store(f.load(at.cell, memory + entry(pair, 1)), memory + entry(pair, 0))

    f.loop(0, count, one)


def _blend(
    at: Variant, f: Function, memory: Value, pairs: Value, mask: Value, count: Value
) -> None:
    is_chosen = at.layout.load(BOOL, mask)

    def one(k: Value) -> None:
        target, source = (memory + entry(pairs + k * 8, side) for side in (0, 1))
        f.store(is_chosen.select(f.load(at.cell, source), f.load(at.cell, target)), target)

    f.loop(0, count, one)


def _fill(at: Variant, f: Function, memory: Value, triples: Value, count: Value) -> None:
    """Each triple is an address, and the two halves of a constant."""

    def one(k: Value) -> None:
        constant = f.load(Type(at.cell.element), triples + k * 12 + 4)
        f.store(constant.splat(at.cell.lanes), memory + entry(triples + k * 12, 0))

    f.loop(0, count, one)


def _transfer(
    is_result: bool,
    at: Variant,
    f: Function,
    memory: Value,
    pairs: Value,
    array: Value,
    *sizes: Value,
) -> None:
    """Each pair is a cell and an entry of a row. The lanes beyond the `last` row repeat it."""
    count, stride, first, last = sizes
    element, lanes = Type("i8") if at.dtype == BOOL else Type.of(at.dtype), range(at.cell.lanes)
    rows = [
        array + (first + lane).intrinsic("smin", last) * stride * element.size for lane in lanes
    ]

    def one(k: Value) -> None:
        cell, offset = memory + entry(pairs + k * 8, 0), entry(pairs + k * 8, 1) * element.size
        if is_result:
            value = at.layout.load(at.dtype, cell)
            for lane in lanes:
                f.store(value.lane(lane).cast("zext", element), rows[lane] + offset)
        else:
            value = f.vector([f.load(element, row + offset) for row in rows])
            at.layout.store(value.differs(0) if at.dtype == BOOL else value, cell)

    f.loop(0, count, one)


def _take(
    at: Variant,
    f: Function,
    memory: Value,
    results: Value,
    places: Value,
    source: Value,
    count: Value,
) -> None:
    element = Type(at.cell.element)

    def one(k: Value) -> None:
        place, lanes = memory + entry(places, k), range(at.cell.lanes)
        cells = [memory + entry(source, entry(place, lane)) for lane in lanes]
        values = [f.load(element, cells[lane] + lane * element.size) for lane in lanes]
        f.store(f.vector(values), memory + entry(results, k))

    f.loop(0, count, one)


def _put(
    at: Variant,
    f: Function,
    memory: Value,
    block: Value,
    places: Value,
    updates: Value,
    count: Value,
) -> None:
    """An update whose place is negative is left out."""
    element, name = Type(at.cell.element), at.name.removeprefix("put_")

    def one(k: Value) -> None:
        place, update = memory + entry(places, k), memory + entry(updates, k)
        for lane in range(at.cell.lanes):
            index = f.load(I32, place + 4 * lane).cast("sext", I64)
            with f.when(index > -1):
                target = block + index * at.cell.size + lane * element.size
                old, new = f.load(element, target), f.load(element, update + lane * element.size)
                f.store(apply(Operation(name, at.dtype, at.dtype), old, new), target)

    f.loop(0, count, one)


ROUTINES = {
    "blend": Routine(_blend, 3, 1),
    "copy": Routine(_copy, 2, 1),
    "fill": Routine(_fill, 2, 1),
    "read": Routine(partial(_transfer, False), 3, 4),
    "take": Routine(_take, 4, 1),
    "write": Routine(partial(_transfer, True), 3, 4),
} | {f"put_{name}": Routine(_put, 4, 1) for name in "add_any and max min mul or set".split()}  # noqa: SIM905
