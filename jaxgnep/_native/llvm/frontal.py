"""The numeric part of a multifrontal LU with diagonal pivots (Duff and Reid, 1983), in float64.

A front is a dense square matrix, stored by columns. Its first rows and columns are eliminated, and
what is left is added to its parent. SciPy's BLAS does the work of the large ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .assembly import EXTERNAL, I64, VOID, Function, Module, Operand, Type, Value, pointer_type
from .host import host
from .routines import entry

_DOUBLE = Type("double")
_BLOCK = 32  # Pivots between two calls of BLAS.
_WORTH_BLAS = 1000  # Multiplications.


class Front(NamedTuple):
    """A row of the table of fronts, whose entries have 64 bits."""

    pivots: Value
    size: Value
    rows: Value  # Where its unknowns begin in `rows`, and their places in the parent in `above`.
    factors: Value  # Where its columns of L begin, and its rows of U, without their diagonal.
    matrix: Value  # Where it lies in the work space.
    first_entry: Value
    end_entry: Value
    parent: Value

    @staticmethod
    def read(table: Value, number: Value) -> "Front":
        row = table + number * (8 * len(Front._fields))
        return Front(*(table.function.load(I64, row + 8 * k) for k in range(len(Front._fields))))


@dataclass(frozen=True)
class Vector:
    start: Value

    def __getitem__(self, index: Operand) -> Value:
        return self.start.function.load(_DOUBLE, self.start + index * 8)

    def __setitem__(self, index: Operand, value: Value) -> None:
        self.start.function.store(value, self.start + index * 8)

    def beyond(self, index: Operand) -> "Vector":
        return Vector(self.start + index * 8)


def frontal_module() -> Module:
    """Each of its functions takes pointers, and last a count."""
    module = Module()
    for write, pointers in (_factorize, 10), (_solve, 7), (_residual, 6):
        f = module.function(write.__name__.lstrip("_"), *[pointer_type()] * pointers, I64)
        write(f, *f.arguments)
    return module


def _factorize(f: Function, table: Value, rows: Value, above: Value, *rest: Value) -> None:
    """The work space is zero before and after."""
    sources, places, *vectors, count = rest
    values, lower, upper, diagonal, work = map(Vector, vectors)
    arguments = f.emit(pointer_type(), "alloca i8, i32 128, align 8")

    def one_front(number: Value) -> None:
        front = Front.read(table, number)
        a, size, pivots = work.beyond(front.matrix), front.size, front.pivots

        def assemble(k: Value) -> None:
            a[f.load(I64, places + k * 8)] += values[entry(sources, k)]

        def keep(k: Value, first: Value) -> list[Value]:
            column, length = a.beyond(k * size + k), size - k - 1
            diagonal[entry(rows, front.rows + k)] = column[0]

            def one(j: Value) -> None:
                lower[first + j], upper[first + j] = column[j + 1], column[(j + 1) * size]

            f.loop(0, length, one)
            return [first + length]

        def pass_on(j: Value) -> None:
            parent, ranks = Front.read(table, front.parent), above + front.rows * 4
            target = work.beyond(parent.matrix + entry(ranks, j) * parent.size)
            source = a.beyond(j * size)

            def add(i: Value) -> None:
                target[entry(ranks, i)] += source[i]

            f.loop(pivots, size, add)

        f.loop(front.first_entry, front.end_entry, assemble)
        f.loop(0, pivots, lambda k: _eliminate(a, front, k, arguments), step=_BLOCK)
        f.loop(0, pivots, keep, front.factors)
        f.loop(pivots, size, pass_on)
        f.call(EXTERNAL + "memset", pointer_type(), a.start, size.like(0), size * size * 8)

    f.loop(0, count, one_front)


def _eliminate(matrix: Vector, front: Front, first: Value, arguments: Value) -> None:
    """One block of pivots (Golub and Van Loan, Matrix Computations, §3.2.11)."""
    f, stride = first.function, front.size
    a, size = matrix.beyond(first * stride + first), front.size - first
    block = (front.pivots - first).intrinsic("smin", first.like(_BLOCK))
    is_small = block * size * size < _WORTH_BLAS
    end = is_small.select(size, block)

    def by_columns(k: Value) -> None:
        column, length = a.beyond(k * stride + k + 1), end - k - 1
        factor = f.constant(_DOUBLE, 1) / column[-1]

        def scale(i: Value) -> None:
            column[i] *= factor

        def update(j: Value) -> None:
            other = a.beyond(j * stride + k + 1)
            _subtract_multiple(other, column, other[-1], length)

        f.loop(0, length, scale)
        f.loop(k + 1, end, update)

    f.loop(0, block, by_columns)
    with f.when(end < size):
        rest, one = size - block, f.constant(_DOUBLE, 1)
        below, right = a.beyond(block), a.beyond(block * stride)
        _blas(arguments, "dtrsm", *"RUNN", rest, block, one, a, stride, below, stride)
        _blas(arguments, "dtrsm", *"LLNU", block, rest, one, a, stride, right, stride)
        product = -one, below, stride, right, stride, one, right.beyond(block), stride
        _blas(arguments, "dgemm", *"NN", rest, rest, block, *product)


def _blas(memory: Value, name: str, *arguments: Value | Vector | str) -> None:
    """Fortran takes everything by reference, so the letters and numbers are put in `memory`."""
    f, pointers = memory.function, []
    for k, each in enumerate(arguments):
        if isinstance(each, Vector):
            pointers.append(each.start)
        else:
            pointers.append(memory + 8 * k)
            f.store(f.constant(I64, ord(each)) if isinstance(each, str) else each, pointers[-1])
    f.call(EXTERNAL + name, VOID, *pointers)


def _solve(f: Function, table: Value, rows: Value, *rest: Value) -> None:
    """It overwrites the right-hand side `x`."""
    *vectors, count = rest
    lower, upper, diagonal, x, local = map(Vector, vectors)

    def gathered(number: Value) -> tuple[Front, Value]:
        front = Front.read(table, number)
        unknowns = rows + front.rows * 4
        f.loop(0, front.size, lambda i: local.__setitem__(i, x[entry(unknowns, i)]))
        return front, unknowns

    def start(front: Front, k: Value) -> Value:
        return front.factors + k * front.size - k * (k + 1) / 2

    def forward(number: Value) -> None:
        front, unknowns = gathered(number)

        def one(k: Value) -> None:
            column = lower.beyond(start(front, k))
            _subtract_multiple(local.beyond(k + 1), column, local[k], front.size - k - 1)

        f.loop(0, front.pivots, one)
        f.loop(0, front.size, lambda i: x.__setitem__(entry(unknowns, i), local[i]))

    def backward(number: Value) -> None:
        front, unknowns = gathered(count - number - 1)

        def one(j: Value) -> None:
            k = front.pivots - j - 1
            known = _dot(upper.beyond(start(front, k)), local.beyond(k + 1), front.size - k - 1)
            unknown = entry(unknowns, k)
            x[unknown] = local[k] = (local[k] - known) / diagonal[unknown]

        f.loop(0, front.pivots, one)

    f.loop(0, count, forward)
    f.loop(0, count, backward)


def _residual(f: Function, starts: Value, columns: Value, *rest: Value) -> None:
    """For a matrix stored by rows, its product with `x`, and that of their absolute values."""
    *vectors, count = rest
    values, x, products, sizes = map(Vector, vectors)

    def add(k: Value, total: Value, size: Value) -> list[Value]:
        term = values[k] * x[entry(columns, k)]
        return [total + term, size + abs(term)]

    def one_row(i: Value) -> None:
        zero = f.constant(_DOUBLE, 0)
        products[i], sizes[i] = f.loop(entry(starts, i), entry(starts, i + 1), add, zero, zero)

    f.loop(0, count, one_row)


def _subtract_multiple(y: Vector, x: Vector, factor: Value, length: Value) -> None:
    def body(kind: Type) -> Callable[[Value], None]:
        f, factors = factor.function, factor.splat(kind.lanes)

        def one(i: Value) -> None:
            place = y.beyond(i).start
            f.store(f.load(kind, place) - f.load(kind, x.beyond(i).start) * factors, place)

        return one

    wide, whole = _in_vectors(length)
    length.function.loop(0, whole, body(wide), step=wide.lanes)
    length.function.loop(whole, length, body(_DOUBLE))


def _dot(x: Vector, y: Vector, length: Value) -> Value:
    f, (wide, whole) = length.function, _in_vectors(length)

    def add(i: Value, total: Value) -> list[Value]:
        a, b = (f.load(total.type, each.beyond(i).start) for each in (x, y))
        return [total + a * b]

    (sums,) = f.loop(0, whole, add, f.constant(wide, 0), step=wide.lanes)
    total = sum(map(sums.lane, range(1, wide.lanes)), sums.lane(0))
    return f.loop(whole, length, add, total)[0]


def _in_vectors(length: Value) -> tuple[Type, Value]:
    """The widest vector, and the part of `length` that fills such vectors."""
    lanes = host().vector_bytes // 8
    return _DOUBLE._replace(lanes=lanes), length & -lanes
