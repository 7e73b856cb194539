"""What a graph is made of.

A *cell* holds one number for each lane, and is known by an integer. An array of the program is a
NumPy array of cells, so moving its entries costs nothing when the program runs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

Cells = Int[np.ndarray, "..."]
DTYPES = tuple(map(np.dtype, ("bool", "int32", "int64", "uint32", "uint64", "float32", "float64")))
BOOL, INDEX = DTYPES[:2]


class Operation(NamedTuple):
    name: str
    source: np.dtype  # That of the last operand.
    result: np.dtype


@dataclass(slots=True, eq=False)
class Map:
    """One operation, applied to each column of `operands`."""

    operation: Operation
    cells: Int[np.ndarray, " k"]
    operands: Int[np.ndarray, "arity k"]
    labels: Int[np.ndarray, " k"]  # Each entry's place in its array, and that array's size.

    def where(self, kept: np.ndarray) -> "Map":
        return Map(self.operation, self.cells[kept], self.operands[:, kept], self.labels[kept])


@dataclass(slots=True, eq=False)
class Copy:
    """Assigns to all its targets at once. In a `For`, one side may have a row for each pass."""

    targets: Int[np.ndarray, "*passes k"]
    sources: Int[np.ndarray, "*passes k"]
    mask: int | None = None  # The cell that says in which lanes.


NOTHING = Copy(np.zeros(0, np.int32), np.zeros(0, np.int32))


@dataclass(slots=True, eq=False)
class Transfer:
    """Between cells and the `entries` of an argument or a result, which has a row for each lane."""

    is_result: bool
    index: int
    dtype: np.dtype
    stride: int  # Entries from one row to the next. Zero if all lanes read the same.
    entries: Int[np.ndarray, " k"]
    cells: Int[np.ndarray, " k"]


class Pointer(NamedTuple):
    """The address of a cell of a block."""

    cell: int


class Addresses(NamedTuple):
    """A table of the addresses of some cells."""

    cells: Cells


@dataclass(slots=True, eq=False)
class Call:
    """A routine that is written by hand, such as a factorization."""

    routine: str
    dtype: np.dtype
    arguments: tuple[int | Pointer | Addresses, ...]
    reads: Int[np.ndarray, " r"]
    writes: Int[np.ndarray, " w"]


@dataclass(slots=True, eq=False)
class If:
    """It assigns `defaults`. If `mask` holds in any lane, its body runs and then `results`."""

    defaults: Copy
    mask: int
    body: list["Node"]
    results: Copy


@dataclass(slots=True, eq=False)
class While:
    """It runs while `mask` holds in any lane. Each pass ends by assigning `carry`."""

    mask: int
    body: list["Node"]
    carry: Copy


@dataclass(slots=True, eq=False)
class For:
    passes: int
    body: list["Node"]
    carry: Copy


@dataclass(slots=True, eq=False)
class Loop:
    """Fused maps. Each pass does all the `operations`, on one column of the cells."""

    operations: list[Operation]
    wiring: Int[np.ndarray, "operations 3"]  # The operation that makes each operand, if any does.
    cells: Int[np.ndarray, "operations passes"]
    operands: Int[np.ndarray, "operations 3 passes"]

    @property
    def reads(self) -> Cells:
        return self.operands[self.wiring == OUTSIDE].ravel()


OUTSIDE, ABSENT = -1, -2  # In the place of an operation, in `Loop.wiring`.

Node = Map | Loop | Copy | Transfer | Call | If | While | For
