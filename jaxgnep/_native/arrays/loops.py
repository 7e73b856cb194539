"""The assembly of a fused loop. Its function takes a list of pointers, and the number of a part.

Vectors run along the innermost axis. The last one of a row overlaps the one before, so no entry
beyond an array is touched, and no scalar loop is needed.
"""

from collections.abc import Callable, Sequence, Set
from typing import Any

import numpy as np

from ..graph.folding import identity
from ..graph.nodes import BOOL
from ..llvm.assembly import I32, I64, VOID, Function, Type, Value, pointer_type
from ..llvm.host import host
from ..llvm.instructions import apply, bounded
from .fusion import Loop
from .nodes import Map, Put
from .views import Buffer, View

_BYTE = np.dtype(np.int8)


class Walk:
    """A function that goes through a shape, and the views that it needs pointers to."""

    def __init__(self, shape: Sequence[int], parts: int = 1) -> None:
        self.f, self.shape = Function("kernel", [pointer_type(), I64], VOID), list(shape)
        self.parts, self.part = parts, self.f.arguments[1]
        self.pointers: dict[tuple[Buffer, int], Value] = {}

    def pointer(self, view: View) -> Value:
        """Call it first outside all loops."""
        if (key := (view.buffer, view.offset)) not in self.pointers:
            place = self.f.arguments[0] + 8 * len(self.pointers)
            self.pointers[key] = self.f.load(pointer_type(), place)
        return self.pointers[key]

    def passes(self, level: int, step: int, body: Callable[..., Any], *first: Value) -> list[Value]:
        count = -(-self.shape[level] // step)
        if level or self.parts == 1:
            return self.f.passes(count, step, body, *first)
        # The last two vectors may overlap, and both belong to the last part.
        start, end = ((self.part + k) * count / self.parts * step for k in (0, 1))
        return self.f.loop(start, end, body, *first, step=step)

    def rows(self, levels: int, body: Callable[[Callable[[View], Value]], Any]) -> None:
        """`body(start)` within the first so many loops, where `start` finds a view's entry."""

        def nest(counters: list[Value]) -> None:
            if len(counters) < levels:
                self.passes(len(counters), 1, lambda i: nest([*counters, i]))
                return

            def start(view: View) -> Value:
                pointer = self.pointer(view)
                for counter, stride in zip(counters, view.strides, strict=False):
                    if stride:
                        pointer = pointer.element(_stored(view.dtype), counter * stride)
                return pointer

            body(start)

        nest([])


class LoopCode(Walk):
    def __init__(self, loop: Loop, stored: Set[Buffer]) -> None:
        """Of the maps, only the `stored` ones write to memory."""
        super().__init__(loop.shape, loop.parts)
        self._nodes, self._stored, self._length = loop.nodes, stored, self.shape[-1]
        widest = max(dtype.itemsize for node in loop.nodes for dtype in node.operation[1:])
        most = min(host().vector_bytes // max(widest, 4), self._length)
        self._lanes = 1 << (most.bit_length() - 1)

        made = {node.target.buffer for node in loop.nodes if isinstance(node, Map)}
        self._read = [
            (node, k)
            for node in loop.nodes
            for k, view in enumerate(node.operands)
            if view.buffer not in made and not _is_literal(node, k)
        ]
        views = [node.operands[k] for node, k in self._read]
        views += [n.target for n in loop.nodes if isinstance(n, Put) or n.target.buffer in stored]
        self._views: dict[View, Any] = {view: view.reshaped(self.shape) for view in views}
        for view in views:
            self.pointer(view)
        for node in loop.nodes if self.parts > 1 else ():
            if isinstance(node, Put) and not self._views[node.target].strides[0]:  # See `in_parts`.
                row = self.part * (node.target.buffer.size // self.parts)
                key = node.target.buffer, 0
                self.pointers[key] = self.pointers[key].element(_stored(node.target.dtype), row)
        self._sums = [node for node in loop.nodes if self._is_along_a_row(node)]
        for node in loop.nodes:
            if self._begins_as_identity(node):
                self._fill(node)
        self.rows(len(self.shape) - 1, self._row)

    def _is_along_a_row(self, node: Map | Put) -> bool:
        """Whether it is a reduction that a register can hold while a row is read."""
        is_reduction = isinstance(node, Put) and node.operation.name != "set"
        return is_reduction and len(node.operands) == 1 and not self._views[node.target].strides[-1]

    def _begins_as_identity(self, node: Map | Put) -> bool:
        if isinstance(node, Map) or node.operation.name == "set" or node.target.buffer.base:
            return False
        return node not in self._sums or not all(self._views[node.target].strides[:-1])

    def _identity(self, node: Map | Put, lanes: int) -> Value:
        name, dtype, _ = node.operation
        return self.f.constant(Type.of(dtype, lanes), identity(name, dtype))

    def _fill(self, node: Map | Put) -> None:
        """This part's share of a reduction's target."""
        buffer, dtype, first = node.target.buffer, node.target.dtype, self.pointer(node.target)

        def one(k: Value) -> None:
            _store(self._identity(node, 1), first.element(_stored(dtype), k), dtype, 1)

        if stride := self._views[node.target].strides[0] * (self.parts > 1):
            start, end = ((self.part + k) * self.shape[0] / self.parts * stride for k in (0, 1))
            self.f.loop(start, end, one)
        else:
            self.f.passes(buffer.size // self.parts, 1, one)

    def _row(self, start: Callable[[View], Value]) -> None:
        lanes, length = self._lanes, self._length
        self._starts = {view: start(shaped) for view, shaped in self._views.items()}
        entries = (node.operands[k] for node, k in self._read if k or node.operation.name != "take")
        still = (view for view in dict.fromkeys(entries) if not self._stride(view))
        self._invariant = {view: _load(self._starts[view], view.dtype, 0, 1) for view in still}
        sums = [self._identity(node, lanes) for node in self._sums]
        if length == lanes:
            sums = self._vector(None, None, sums)
        else:

            def one(i: Value, *sums: Value) -> list[Value]:
                if length % lanes == 0:
                    return self._vector(i, None, sums)
                first = i.intrinsic("smin", i.like(length - lanes))
                return self._vector(first, (i - first).cast("trunc", I32), sums)

            sums = self.passes(len(self.shape) - 1, lanes, one, *sums)
        for node, total in zip(self._sums, sums, strict=True):
            while total.type.lanes > 1:
                total = apply(node.operation, *total.halves())
            place, dtype = self._starts[node.target], node.target.dtype
            if self._begins_as_identity(node):
                total = apply(node.operation, _load(place, dtype, 0, 1), total)
            _store(total, place, dtype, 0)

    def _stride(self, view: View) -> int:
        return self._views[view].strides[-1]

    def _vector(self, i: Value | None, repeats: Value | None, sums: Sequence[Value]) -> list[Value]:
        """The vector that begins at `i`, of which the first `repeats` lanes have been done."""
        f, lanes, totals = self.f, self._lanes, dict(zip(self._sums, sums, strict=True))
        made, loaded = dict[Buffer, Value](), dict[View, Value]()
        is_new = None

        def place(view: View) -> Value:
            if i is None or not (stride := self._stride(view)):
                return self._starts[view]
            return self._starts[view].element(_stored(view.dtype), i if stride == 1 else i * stride)

        def read(node: Map | Put, k: int) -> Value:
            view = node.operands[k]
            if _is_literal(node, k):
                return f.constant(Type.of(view.dtype, lanes), _literal(view))
            if view.buffer in made:
                return made[view.buffer]
            if view not in loaded:
                loaded[view] = (
                    _load(place(view), view.dtype, self._stride(view), lanes)
                    if self._stride(view)
                    else self._invariant[view].splat(lanes)
                )
            return loaded[view]

        def places(node: Map | Put, view: View) -> list[Value]:
            """One for a whole vector if all its lanes have one index, and else one for each."""
            index, kind, first = node.operands[1], _stored(view.dtype), place(view)
            if _is_literal(node, 1):
                return [first.element(kind, f.constant(I64, _literal(index)))]
            if index in self._invariant:
                return [first.element(kind, self._invariant[index])]
            offsets, stride = read(node, 1), self._stride(view)
            starts = (first + k * stride * kind.size if k * stride else first for k in range(lanes))
            return [each.element(kind, offsets.lane(k)) for k, each in enumerate(starts)]

        for node in self._nodes:
            operation, dtype = node.operation, node.target.dtype
            if isinstance(node, Map):
                if operation.name != "take":
                    value = _mapped(node, [read(node, k) for k in range(len(node.operands))])
                elif len(where := places(node, node.operands[0])) == 1:
                    value = _load(where[0], dtype, self._stride(node.operands[0]), lanes)
                else:
                    value = f.vector([_load(each, dtype, 0, 1) for each in where])
                made[node.target.buffer] = value
                if node.target.buffer in self._stored:
                    _store(value, place(node.target), dtype, 1)
                continue
            value = read(node, 0)
            if repeats is not None and operation.name not in _IDEMPOTENT:
                if is_new is None:
                    is_new = repeats.splat(lanes).compare("", "sle", f.counting(I32, lanes))
                value = is_new.select(value, self._identity(node, lanes))
            if node in totals:
                totals[node] = apply(operation, totals[node], value)
                continue
            is_indexed, stride = len(node.operands) > 1, self._stride(node.target)
            where = places(node, node.target) if is_indexed else [place(node.target)]
            if len(where) == 1 and not stride:  # The lanes meet in one entry, so they take turns.
                where *= lanes
            for k, each in enumerate(where):
                part = value if len(where) == 1 else value.lane(k)
                if operation.name != "set":
                    part = apply(operation, _load(each, dtype, stride, part.type.lanes), part)
                if is_indexed and operation.name == "set":
                    with f.when(read(node, 1).lane(k) > -1):
                        _store(part, each, dtype, stride)
                else:
                    _store(part, each, dtype, stride)
        return list(totals.values())


_IDEMPOTENT = {"and", "max", "min", "or", "set"}


def _is_literal(node: Map | Put, position: int) -> bool:
    view = node.operands[position]
    is_source = position == 0 and node.operation.name == "take"
    return view.buffer.values is not None and view.is_uniform and not is_source


def _literal(view: View) -> Any:
    assert view.buffer.values is not None
    return view.buffer.values[view.offset].item()


def _mapped(node: Map, operands: list[Value]) -> Value:
    name, dtype, _ = node.operation
    for k in (0, 1) if name in ("max", "min") and dtype.kind == "f" else ():
        bound = _literal(node.operands[k]) if _is_literal(node, k) else np.nan
        if bound == bound and (bound != 0 or not np.signbit(bound)):
            return bounded(name, operands[1 - k], operands[k], bound == 0)
    return apply(node.operation, *operands)


def _stored(dtype: np.dtype, lanes: int = 1) -> Type:
    return Type.of(_BYTE if dtype == BOOL else dtype, lanes)


def _load(place: Value, dtype: np.dtype, stride: int, lanes: int) -> Value:
    f, kind = place.function, _stored(dtype)
    if stride == 1 or lanes == 1:
        value = f.load(_stored(dtype, lanes), place)
    elif stride == 0:
        value = f.load(kind, place).splat(lanes)
    else:
        value = f.vector([f.load(kind, place + k * stride * kind.size) for k in range(lanes)])
    return value.differs(0) if dtype == BOOL else value


def _store(value: Value, place: Value, dtype: np.dtype, stride: int) -> None:
    f, lanes = place.function, value.type.lanes
    value = value.cast("zext", _stored(dtype, lanes))
    if stride == 1 or lanes == 1:
        f.store(value, place)
    else:
        for k in range(lanes):
            f.store(value.lane(k), place + k * stride * _stored(dtype).size)
