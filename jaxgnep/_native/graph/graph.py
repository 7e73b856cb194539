"""Building a graph. Constants fold, repeated work merges, and invariant work leaves its loop."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, repeat
from typing import Any

import numpy as np

from . import folding
from .folding import COMPUTE, CONSTANT, EVALUATE, ONE, STRUCTURAL, VANISH, VARIABLE, ZERO
from .nodes import BOOL, DTYPES, Cells, Map, Node, Operation

_COMPARISONS = {"eq", "ge", "gt", "le", "lt", "ne"}
_ON_BOOLEANS = {"add": "or", "add_any": "or", "max": "or", "min": "and", "mul": "and"}
# Twice as many in a batch. On more, XLA's code is the faster: `make bench SECTIONS=lowerings`.
# This also keeps their addresses within the 32 bits that a table has for them.
MOST_CELLS = 3_000_000
_CODES = {dtype: code for code, dtype in enumerate(DTYPES)}


class TooManyCells(Exception):
    """Its argument is the limit."""


class Graph:
    """The arrays `codes`, `known`, `bits` and `depths` have an entry for each cell."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.size = lanes, 0
        self.codes = np.zeros(0, np.int8)  # Its dtype's place in `DTYPES`.
        self.known = np.zeros(0, np.int8)  # As in `folding.py`.
        self.bits = np.zeros(0, np.uint64)  # Of a constant.
        self.depths = np.zeros(0, np.int8)  # How many loops are around the place where it is made.
        self.blocks: list[range] = []  # Cells that must lie one after another.
        self.fractions: list[float] = []  # The exponents to which `pow` has raised something.
        self.nodes: list[Node] = []  # Of the innermost open scope.
        self._around_loops: list[list[Node]] = []  # The scope in which each open loop stands.
        self._constants: dict[tuple[np.dtype, int], int] = {}
        self._made: dict[tuple[Any, ...], int] = {}
        self._operations = defaultdict[Operation, int](count().__next__)  # Quicker to hash.
        self._structural = {dtype: self._structural_zero(dtype) for dtype in DTYPES}
        self.mask = self.constant(True, BOOL)  # The lanes for which the open scope runs.

    @property
    def depth(self) -> int:
        return len(self._around_loops)

    def dtype(self, cells: Cells) -> np.dtype:
        return DTYPES[self.codes[cells.flat[0]]]

    def variables(self, shape: tuple[int, ...], dtype: np.dtype) -> Cells:
        first = self._reserve(size := math.prod(shape), _CODES[dtype], self.depth)
        return np.arange(first, first + size, dtype=np.int32).reshape(shape)

    def variables_like(self, cells: Cells) -> Cells:
        """They may differ in dtype."""
        new = self.variables(cells.shape, BOOL)
        self.codes[new] = self.codes[cells]
        return new

    def block(self, shape: tuple[int, ...], dtype: np.dtype) -> Cells:
        cells = self.variables(shape, dtype)
        self.blocks.append(range(self.size - cells.size, self.size))
        return cells

    def packed(self, cells: Cells, used: np.ndarray | bool = True) -> Cells:
        """A new block, in which a routine may overwrite the `used` entries of `cells`."""
        dtype = self.dtype(cells)
        block = self.block(cells.shape, dtype)
        copy = Operation("copy", dtype, dtype)
        node = Map(copy, block.ravel(), cells.reshape(1, -1), _labels(cells.size))
        self.nodes.append(node.where(np.broadcast_to(used, cells.shape).ravel()))
        return block

    def constant(self, values: Any, dtype: np.dtype) -> Cells:
        values = np.asarray(values, dtype)
        bits, inverse = values.ravel().view(f"u{dtype.itemsize}"), slice(None)
        if bits.size > 64:
            bits, inverse = np.unique(bits, return_inverse=True)  # type: ignore[assignment]
        cells = [self._constants.get((dtype, b)) or self._intern(dtype, b) for b in bits.tolist()]
        return np.array(cells, np.int32)[inverse].reshape(values.shape)

    def values(self, constants: Cells) -> np.ndarray:
        dtype = self.dtype(constants)
        return np.asarray(self.bits[constants]).astype(f"u{dtype.itemsize}").view(dtype)

    def are_constant(self, cells: Cells) -> bool:
        return np.count_nonzero(self.known[cells]) == cells.size

    def is_variable(self, cells: Cells) -> np.ndarray:
        return self.known[cells] == VARIABLE

    def is_zero(self, cells: Cells) -> np.ndarray:
        return self.known[cells] >= ZERO

    def is_structural(self, cells: Cells) -> np.ndarray:
        return self.known[cells] == STRUCTURAL

    def structural_zero(self, dtype: np.dtype) -> Cells:
        return np.array(self._structural[dtype], np.int32)

    @staticmethod
    @functools.cache
    def operation(name: str, source: np.dtype, result: np.dtype | None = None) -> Operation:
        name = _ON_BOOLEANS.get(name, name) if source == BOOL else name
        result = BOOL if name in _COMPARISONS else source if result is None else result
        return Operation(name, source, result)

    def map(self, name: str, *operands: Cells, dtype: np.dtype | None = None) -> Cells:
        """An operation on each entry of `operands`, which broadcast. `dtype` is the result's."""
        # A small game has thousands of tiny arrays, so this avoids NumPy's slower functions.
        if len({each.shape for each in operands}) == 1:
            stacked = np.array(operands, np.int32)
        else:
            stacked = np.empty((len(operands), *np.broadcast(*operands).shape), np.int32)
            for row, operand in enumerate(operands):
                stacked[row] = operand
        if not stacked.size:
            return stacked[0]
        shape, columns = stacked.shape[1:], stacked.reshape(len(operands), -1)
        operation = self.operation(name, DTYPES[self.codes.item(columns.item(-1))], dtype)
        known, labels = self.known.take(columns), _labels(columns.shape[1])
        if name == "select" or np.count_nonzero(known):
            actions = folding.actions(operation, len(operands))[tuple(known)]
            if name == "select":
                actions[columns[1] == columns[2]] = 1
            if np.count_nonzero(actions != COMPUTE):
                return self._folded(operation, columns, labels, actions).reshape(shape)
        return self._add(operation, columns, labels).reshape(shape)

    @contextmanager
    def scope(self, mask: Cells, is_loop: bool = False) -> Iterator[list[Node]]:
        """Gathers the nodes of a body. What is made within cannot be reused after it."""
        outer, outer_mask, made = self.nodes, self.mask, len(self._made)
        self._around_loops += [outer] * is_loop
        self.nodes, self.mask = [], mask if self.lanes > 1 else outer_mask
        yield self.nodes
        self.nodes, self.mask = outer, outer_mask
        if is_loop:
            self._around_loops.pop()
        for _ in range(len(self._made) - made):
            self._made.popitem()

    def _folded(self, operation: Operation, columns: Cells, labels: Any, actions: Any) -> Cells:
        cells = np.empty(actions.size, np.int32)
        present = np.bincount(actions - VANISH).nonzero()[0].tolist()
        for action in (each + VANISH for each in present):
            these = actions == action if len(present) > 1 else slice(None)
            if action == VANISH:
                cells[these] = self._structural[operation.result]
            elif action == EVALUATE:
                values = folding.evaluate(operation, *map(self.values, columns[:, these]))
                cells[these] = self.constant(values, operation.result)
            elif action == COMPUTE:
                cells[these] = self._add(operation, columns[:, these], labels[these])
            else:
                cells[these] = columns[action, these]
        return cells

    def _add(self, operation: Operation, columns: Cells, labels: Any) -> Cells:
        """Value numbering: an entry that has been computed before is not computed again."""
        depths, innermost = self.depths.take(columns), len(self._around_loops)
        depth = min(depths.item(depths.argmax()), innermost)
        first = self._reserve(size := labels.size, _CODES[operation.result], depth)
        keys, before = zip(repeat(self._operations[operation]), *columns.tolist()), len(self._made)
        cells = np.fromiter(map(self._made.setdefault, keys, count(first)), np.int32, size)
        if new := len(self._made) - before:
            node = Map(operation, cells.copy(), columns, labels)
            node = node if new == size else node.where(cells == np.arange(first, first + size))
            (self.nodes if depth == innermost else self._around_loops[depth]).append(node)
        return cells

    def _reserve(self, size: int, code: int, depth: int) -> int:
        first, self.size = self.size, self.size + size
        if self.size > (most := MOST_CELLS * min(self.lanes, 2)):
            raise TooManyCells(most)
        if self.size > self.codes.size:
            for name in "codes", "known", "bits", "depths":
                setattr(self, name, np.pad(getattr(self, name), (0, self.size + 2**14)))
        self.codes[first : self.size], self.depths[first : self.size] = code, depth
        return first

    def _intern(self, dtype: np.dtype, bits: int) -> int:
        if (dtype, bits) not in self._constants:
            self._constants[dtype, bits] = cell = self._reserve(1, _CODES[dtype], 0)
            self.bits[cell] = bits
            self.known[cell] = ZERO if not bits else ONE if bits == _ONES[dtype] else CONSTANT
        return self._constants[dtype, bits]

    def _structural_zero(self, dtype: np.dtype) -> int:
        cell = self._reserve(1, _CODES[dtype], 0) if dtype.kind == "f" else self._intern(dtype, 0)
        self.known[cell] = STRUCTURAL
        return cell


_ONES = {dtype: int(np.ones((), dtype).view(f"u{dtype.itemsize}")) for dtype in DTYPES}


@functools.lru_cache(64)
def _labels(size: int) -> np.ndarray:
    return np.arange(size) + (size << 32)
