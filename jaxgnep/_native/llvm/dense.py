"""Products, triangular factors and substitution, on stacks of matrices that are stored by rows.

Each lane has its own matrix, and so its own pivots. All the work is done by one product of a
matrix and a vector. The methods are in Golub and Van Loan, Matrix Computations, chapters 3 and 4.
"""

from typing import NamedTuple

from .assembly import I32, I64, VOID, Function, Operand, Type, Value
from .host import host
from .routines import Routine, Variant

_ROWS = (8, 4, 2, 1)  # How many sums a product keeps in registers at once.


class Matrix(NamedTuple):
    start: Value
    down: Value  # Bytes from one row to the next.
    across: Value

    @staticmethod
    def of(at: Variant, stack: Value, number: Value, rows: Value, columns: Value) -> "Matrix":
        down = columns * at.cell.size
        return Matrix(stack + number * rows * down, down, down.like(at.cell.size))

    def __call__(self, row: Operand, column: Operand) -> Value:
        return self.start + (self.down * row + self.across * column)

    def beyond(self, row: Operand, column: Operand) -> "Matrix":
        return self._replace(start=self(row, column))

    @property
    def turned(self) -> "Matrix":
        return Matrix(self.start, self.across, self.down)


def _subtract(at: Variant, y: Matrix, a: Matrix, x: Matrix, rows: Value, terms: Operand) -> None:
    """`y -= a @ x`, where `y` and `x` are first columns."""
    symbol, sizes = at._replace(name="subtract").symbol, (rows, rows.like(terms))
    rows.function.call(symbol, VOID, y.start, a.start, x.start, y.down, *a[1:], x.down, *sizes)


def _subtract_product(
    at: Variant, f: Function, y: Value, a: Value, x: Value, *sizes: Value
) -> None:
    y_down, down, across, x_down, rows, terms = sizes

    def in_blocks(first: Value, end: Value, vectors: int, width: int = 1) -> Value:
        """As many whole blocks as there are from the row `first`. It returns the row after them."""
        cell, block = at.cell._replace(lanes=at.cell.lanes * width), vectors * width

        def one_block(row: Value) -> list[Value]:
            targets = [y + (row + k) * y_down for k in range(0, block, width)]
            offsets = [down * k for k in range(0, block, width)]

            def add_term(j: Value, column: Value, entry: Value, *sums: Value) -> list[Value]:
                factor = f.load(at.cell, entry).splat(width)
                pairs = zip(sums, offsets, strict=True)
                new = [total - f.load(cell, column + offset) * factor for total, offset in pairs]
                return [column + across, entry + x_down, *new]

            sums = f.loop(
                0, terms, add_term, a + row * down, x, *(f.load(cell, t) for t in targets)
            )
            for total, target in zip(sums[2:], targets, strict=True):
                f.store(total, target)
            return [row + block]

        return f.repeat(lambda row: row + (block - 1) < end, one_block, first)[0]

    row = rows.like(0)
    if at.cell.lanes == 1:  # Rows that lie side by side can then fill a vector.
        are_adjacent = down.equals(at.cell.size) & y_down.equals(at.cell.size)
        end, width = are_adjacent.select(rows, 0), host().vector_bytes // at.cell.size
        row = in_blocks(in_blocks(row, end, 6, width), end, 1, width)
    for vectors in _ROWS:
        row = in_blocks(row, rows, vectors)


def _scale(at: Variant, f: Function, x: Matrix, count: Value, divisor: Value) -> None:
    """It divides a first column, by way of a reciprocal, as LAPACK does."""
    factor = divisor.like(1) / divisor
    f.loop(0, count, lambda i: f.store(f.load(at.cell, x(i, 0)) * factor, x(i, 0)))


def _multiply(
    at: Variant, f: Function, _: Value, c: Value, a: Value, b: Value, *sizes: Value
) -> None:
    count, m, n, k = sizes

    def one_row(number: Value, i: Value) -> None:
        row = Matrix.of(at, c, number, m, n).beyond(i, 0).turned
        left, right = Matrix.of(at, a, number, m, k), Matrix.of(at, b, number, k, n)
        f.loop(0, n, lambda j: f.store(f.constant(at.cell, 0), row(j, 0)))
        _subtract(at, row, right.turned, left.beyond(i, 0).turned, n, k)
        f.loop(0, n, lambda j: f.store(-f.load(at.cell, row(j, 0)), row(j, 0)))

    f.loop(0, count, lambda number: f.loop(0, m, lambda i: one_row(number, i)))


def _lu(at: Variant, f: Function, _: Value, stack: Value, *rest: Value) -> None:
    """Crout's order, with partial pivoting."""
    pivots, orders, count, m, n = rest
    index, steps = I32._replace(lanes=at.cell.lanes), m.intrinsic("smin", n)

    def eliminate(number: Value, k: Value) -> None:
        a, here = Matrix.of(at, stack, number, m, n), k.cast("trunc", I32)
        _subtract(at, a.beyond(k, k), a.beyond(k, 0), a.beyond(0, k), m - k, k)

        def compare(i: Value, largest: Value, row: Value) -> tuple[Value, Value]:
            size = abs(f.load(at.cell, a(i, k)))
            wins, this = size > largest, i.cast("trunc", I32).splat(index.lanes)
            return wins.select(size, largest), wins.select(this, row)

        first = abs(f.load(at.cell, a(k, k))), here.splat(index.lanes)
        chosen = f.loop(k + 1, m, compare, *first)[1]
        f.store(chosen, place := pivots + (number * steps + k) * index.size)

        def exchange(waiting: Value) -> list[Value]:
            """The rows of the first lane that waits, and of all lanes that chose the same."""
            lane = f.call("llvm.cttz.i32", I32, waiting, f.constant(Type("i1"), 1))
            row = f.load(I32, place + lane.cast("zext", I64) * 4)
            mask, row = chosen.equals(row.splat(index.lanes)), row.cast("zext", I64)

            def swap(kind: Type, first: Value, second: Value) -> None:
                x, y = f.load(kind, first), f.load(kind, second)
                f.store(mask.select(y, x), first)
                f.store(mask.select(x, y), second)

            upper, lower = a(k, 0), a(row, 0)
            f.loop(0, a.down, lambda j: swap(at.cell, upper + j, lower + j), step=at.cell.size)
            swap(index, *(orders + (number * m + i) * index.size for i in (k, row)))
            return [waiting.binary("xor", _as_bits(mask))]

        f.repeat(lambda waiting: waiting.differs(0), exchange, _as_bits(chosen.differs(first[1])))
        pivot = f.load(at.cell, a(k, k))
        _scale(at, f, a.beyond(k + 1, k), m - k - 1, pivot.differs(0).select(pivot, 1))
        right, above = a.beyond(k, k + 1).turned, a.beyond(0, k + 1).turned
        _subtract(at, right, above, a.beyond(k, 0).turned, n - k - 1, k)

    f.loop(0, count, lambda number: f.loop(0, steps, lambda k: eliminate(number, k)))


def _as_bits(mask: Value) -> Value:
    return mask.cast("bitcast", Type(f"i{mask.type.lanes}")).cast("zext", I32)


def _cholesky(at: Variant, f: Function, _: Value, stack: Value, count: Value, n: Value) -> None:
    def eliminate(number: Value, k: Value) -> None:
        a = Matrix.of(at, stack, number, n, n)
        _subtract(at, a.beyond(k, k), a.beyond(k, 0), a.beyond(k, 0).turned, n - k, k)
        pivot = f.load(at.cell, a(k, k))
        f.store(root := (pivot > 0).select(pivot.intrinsic("sqrt"), float("nan")), a(k, k))
        _scale(at, f, a.beyond(k + 1, k), n - k - 1, root)

    f.loop(0, count, lambda number: f.loop(0, n, lambda k: eliminate(number, k)))


def _substitute(
    at: Variant, f: Function, _: Value, rhs: Value, stack: Value, *sizes: Value
) -> None:
    """With a lower triangle, whose strides are in cells."""
    count, n, columns, apart, down, across, is_unit = sizes

    def solve(number: Value) -> None:
        x, size = Matrix.of(at, rhs, number, n, columns), at.cell.size
        a = Matrix(stack + number * apart * size, down * size, across * size)

        def divide(k: Value) -> None:
            with f.when(is_unit.equals(0)):
                _scale(at, f, x.beyond(k, 0).turned, columns, f.load(at.cell, a(k, k)))

        def by_rows(k: Value) -> None:
            _subtract(at, x.beyond(k, 0).turned, x.turned, a.beyond(k, 0).turned, columns, k)
            divide(k)

        # One column has no independent sums within a row, so there they are a block of rows'.
        def by_blocks(first: Value) -> None:
            end = (first + _ROWS[0]).intrinsic("smin", n)
            _subtract(at, x.beyond(first, 0), a.beyond(first, 0), x, end - first, first)

            def within(k: Value) -> None:
                def less(j: Value, total: Value) -> list[Value]:
                    return [total - f.load(at.cell, a(k, j)) * f.load(at.cell, x(j, 0))]

                f.store(f.loop(first, k, less, f.load(at.cell, x(k, 0)))[0], x(k, 0))
                divide(k)

            f.loop(first, end, within)

        with f.when(columns > 1):
            f.loop(0, n, by_rows)
        with f.when(columns.equals(1)):
            f.loop(0, n, by_blocks, step=_ROWS[0])

    f.loop(0, count, solve)


ROUTINES = {
    "cholesky": Routine(_cholesky, 2, 2),
    "lu": Routine(_lu, 4, 3),
    "multiply": Routine(_multiply, 4, 4),
    "substitute": Routine(_substitute, 3, 7),
    "subtract": Routine(_subtract_product, 3, 6),
}
