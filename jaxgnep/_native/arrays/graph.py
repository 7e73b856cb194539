"""Building a graph of arrays.

Constants fold, repeated work merges, and invariant work leaves its loop. Along an axis on which all
operands are broadcast, so is the result.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..graph import folding
from ..graph.graph import Graph as CellGraph
from .nodes import Map, Node, Put
from .views import Buffer, Shape, View, memory_order, rejoined, row_major

T = TypeVar("T")

_FOLDED = 1024  # Entries of a constant that is worked out beforehand.
# On a concatenation of so many entries, work goes piece by piece. That takes longer to compile, but
# the pieces then stay in the loops that make them.
_IN_PIECES, _MOST_PIECES = 100_000, 6


class _Scope(NamedTuple):
    nodes: list[Node]
    made: dict[Hashable, Any]
    is_loop: bool


class Graph:
    operation = staticmethod(CellGraph.operation)

    def __init__(self) -> None:
        self._scopes = [_Scope([], {}, False)]
        self._constants: dict[Hashable, Buffer] = {}

    @property
    def nodes(self) -> list[Node]:
        """Of the innermost open scope."""
        return self._scopes[-1].nodes

    @contextmanager
    def scope(self, is_loop: bool) -> Iterator[list[Node]]:
        self._scopes.append(_Scope([], {}, is_loop))
        yield self.nodes
        self._scopes.pop()

    def variable(self, shape: Sequence[int], dtype: np.dtype) -> View:
        return View.of(Buffer(int(math.prod(shape)), dtype, len(self._scopes) - 1), shape)

    def once(self, key: Hashable, operands: Sequence[View], make: Callable[[], T]) -> T:
        """`make()`, unless that has been done. It leaves the loops that change none of `operands`.

        It stays within a branch, which may never run.
        """
        for scope in self._scopes:
            if key in scope.made:
                return scope.made[key]
        depth, scopes = len(self._scopes) - 1, self._scopes
        deepest = max(each.buffer.depth for each in operands)
        while depth > deepest and scopes[depth].is_loop:
            depth -= 1
        self._scopes = scopes[: depth + 1]
        result = scopes[depth].made[key] = make()
        self._scopes = scopes
        return result

    def constant(self, values: Any, dtype: np.dtype) -> View:
        values = np.asarray(values, dtype)
        shape, bits = values.shape, values.reshape(-1).view(f"u{dtype.itemsize}")
        is_uniform = bits.size <= 1 or (bits[0] == bits[-1] and np.all(bits == bits[0]))
        data = (bits[:1] if is_uniform else bits).tobytes() or bytes(dtype.itemsize)
        if (buffer := self._constants.get((dtype, data))) is None:
            flat = np.frombuffer(data, dtype)
            buffer = self._constants[dtype, data] = Buffer(flat.size, dtype, values=flat)
        return View(buffer, 0, shape, (0,) * len(shape) if is_uniform else row_major(shape))

    def counting(self, length: int, dtype: np.dtype) -> View:
        """0, 1, 2 and so on. A long one is made when the program runs, from two short ones."""
        if length <= _FOLDED:
            return self.constant(np.arange(length), dtype)
        wide, rows = np.dtype(np.int64), -(-length // _FOLDED)
        starts = self.constant(_FOLDED * np.arange(rows), wide).spread((rows, _FOLDED), [0])
        numbers = self.map("add", starts, self.counting(_FOLDED, wide))
        numbers = numbers if dtype == wide else self.map("convert", numbers, dtype=dtype)
        return View.of(numbers.buffer, [length])

    def dtype(self, a: View) -> np.dtype:
        return a.dtype

    def are_constant(self, a: View) -> bool:
        return a.buffer.values is not None

    def values(self, constant: View) -> np.ndarray:
        assert constant.buffer.values is not None
        return constant.array(constant.buffer.values)

    def map(self, name: str, *operands: View, dtype: np.dtype | None = None) -> View:
        """The operands are broadcast against each other."""
        shapes = {each.shape for each in operands}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        operands = tuple([each.broadcast(shape) for each in operands])
        operation = self.operation(name, operands[0 if name == "take" else -1].dtype, dtype)
        if not math.prod(shape):
            return self.constant(np.zeros(shape), operation.result)
        if name != "take":
            action = folding.actions(operation, len(operands))[tuple(map(_known, operands))]
            if action >= 0 or (name == "select" and operands[1] == operands[2]):
                return operands[action if action >= 0 else 1]
            if action == folding.VANISH:
                return self.constant(0, operation.result).broadcast(shape)
            if parts := self._in_pieces(operands):
                return self.joined([self.map(name, *each, dtype=dtype) for each in parts], 0)
        moving = [k for k in range(len(shape)) if any([each.strides[k] for each in operands])]
        order = memory_order(operands, moving)
        operands = tuple([each.axes(order) for each in operands])
        are_known = name != "take" and all(map(self.are_constant, operands))
        if are_known and operands[0].size <= _FOLDED:
            arrays = (self.values(each).ravel() for each in operands)
            values = folding.evaluate(operation, *arrays).reshape(operands[0].shape)
            return self.constant(values, operation.result).spread(shape, order)

        def make() -> View:
            target = self.variable(operands[0].shape, operation.result)
            self.nodes.append(Map(operation, target, operands))
            return target

        return self.once((operation, operands), operands, make).spread(shape, order)

    def reduce(self, name: str, a: View, axes: Sequence[int]) -> View:
        kept = [k for k in range(len(a.shape)) if k not in axes]
        shape = tuple(a.shape[k] for k in kept)
        if not a.size:
            return self.constant(folding.identity(name, a.dtype), a.dtype).broadcast(shape)
        if math.prod(shape) == a.size:
            return a.axes(kept)
        if not kept and (parts := self._in_pieces([a])):
            total, *rest = (self.reduce(name, part, axes) for (part,) in parts)
            for each in rest:
                total = self.map(name, total, each)
            return total
        order = [k for k in range(len(a.shape)) if a.strides[k] or (k in axes and a.shape[k] > 1)]
        order = memory_order([a], order)
        a, stays = a.axes(order), tuple(n for n, k in enumerate(order) if k in kept)

        def make() -> View:
            result = self.variable(a.axes(stays).shape, a.dtype)
            target = result.spread(a.shape, stays)
            self.nodes.append(Put(self.operation(name, a.dtype), target, (a,)))
            return result

        result = self.once((name, a, stays), [a], make)
        return result.spread(shape, [kept.index(order[n]) for n in stays])

    def put(self, name: str, target: View, *operands: View) -> None:
        """The operands are values and perhaps indices, which are broadcast to the target."""
        operands = tuple(each.broadcast(target.shape) for each in operands)
        order = [k for k, length in enumerate(target.shape) if length > 1]
        if name != "set" or len(operands) == 1:  # Otherwise the order says which value stays.
            order = memory_order([*operands, target], order)
        views = tuple(each.axes(order) for each in operands)
        self.nodes.append(Put(self.operation(name, target.dtype), target.axes(order), views))

    def joined(self, parts: Sequence[View], axis: int) -> View:
        """A concatenation."""
        shape = list(parts[0].shape)
        shape[axis] = sum(part.shape[axis] for part in parts)
        parts = [part for part in parts if part.size]
        if len(shape) == 1:
            parts = [piece for part in parts for piece in self._pieces(part)]
        if whole := rejoined(parts, axis):
            return whole
        moving = [k for k in range(len(shape)) if k == axis or any(p.strides[k] for p in parts)]
        parts, axis = [part.axes(moving) for part in parts], moving.index(axis)

        def make() -> View:
            result, start = self.variable([shape[k] for k in moving], parts[0].dtype), 0
            for part in parts:
                self.put("set", result.cut(axis, start, part.shape[axis]), part)
                start += part.shape[axis]
            result.buffer.pieces = tuple(parts) if len(moving) == 1 else ()
            return result

        return self.once(("joined", axis, *parts), parts, make).spread(shape, moving)

    def cut(self, a: View, axis: int, start: int, length: int, step: int = 1) -> View:
        """A slice, which looks through a concatenation."""
        a = a.cut(axis, start, length, step)
        pieces = self._pieces(a) if len(a.shape) == 1 else [a]
        return pieces[0] if len(pieces) == 1 else a

    def reshaped(self, a: View, shape: Sequence[int]) -> View:
        return a.reshaped(shape) or View.of(self.whole(a), shape)

    def whole(self, a: View) -> Buffer:
        """A buffer with its entries in order."""
        if a.is_whole or not a.size:
            return a.buffer

        def make() -> Buffer:
            self.put("set", copy := self.variable(a.shape, a.dtype), a)
            return copy.buffer

        return self.once(("whole", a), [a], make)

    def overwritable(self, a: View) -> View:
        """A copy, which is free if nothing else needs `a` by then."""
        copy = self.variable(a.shape, a.dtype)
        copy.buffer.base = self.whole(a)
        return copy

    def _pieces(self, a: View) -> list[View]:
        """Of a vector, without reading a concatenation."""
        pieces = a.buffer.pieces
        if not (pieces and a.is_contiguous and a.size):
            return [a]
        spans = pairwise(accumulate((piece.size for piece in pieces), initial=-a.offset))
        return [
            piece.cut(0, max(-low, 0), min(high, a.size) - max(low, 0))
            for piece, (low, high) in zip(pieces, spans, strict=True)
            if low < a.size and high > 0
        ]

    def _in_pieces(self, operands: Sequence[View]) -> list[list[View]]:
        shape: Shape = operands[0].shape
        if len(shape) != 1 or shape[0] < _IN_PIECES:
            return []
        ends = {end for a in operands for end in accumulate(p.size for p in self._pieces(a))}
        spans = list(pairwise([0, *sorted(ends)])) if 1 < len(ends) <= _MOST_PIECES else []
        return [[self.cut(a, 0, low, high - low) for a in operands] for low, high in spans]


def _known(a: View) -> int:
    """As in `folding.py`."""
    if a.buffer.values is None or not a.is_uniform:
        return folding.VARIABLE
    value = a.buffer.values[a.offset]
    if value == 0:
        return folding.ZERO if a.dtype.kind == "f" else folding.STRUCTURAL
    return folding.ONE if value == 1 else folding.CONSTANT
