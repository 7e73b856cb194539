"""Eigenvalues and singular values by Jacobi's rotations, which every lane can make in step.

The matrices' entries are at most one. A lane that has converged is rotated by no angle, so that its
result does not depend on its neighbours. See Golub and Van Loan, sections 8.5 and 8.6.
"""

from typing import NamedTuple

import numpy as np

from .assembly import Function, Type, Value
from .dense import Matrix
from .routines import Routine, Variant

_MOST_SWEEPS = 60  # They converge quadratically, and some ten are enough.
_NEGLIGIBLE = 0.01  # In `eps`.


class _Rotation(NamedTuple):
    at: Variant
    cosine: Value
    sine: Value

    @staticmethod
    def towards(at: Variant, x: Value, y: Value) -> "_Rotation":
        """It turns `(x, y)` onto the first axis, unless the squares of both would underflow."""
        info, square = np.finfo(at.dtype), x * x + y * y
        counts, length = square > float(info.tiny / info.eps), square.intrinsic("sqrt")
        return _Rotation(at, counts.select(x / length, 1), counts.select(y / length, 0))

    def only_where(self, mask: Value) -> "_Rotation":
        return _Rotation(self.at, mask.select(self.cosine, 1), mask.select(self.sine, 0))

    def then(self, other: "_Rotation") -> "_Rotation":
        (_, c, s), (_, other_c, other_s) = self, other
        return _Rotation(self.at, c * other_c - s * other_s, s * other_c + c * other_s)

    def of(self, x: Value, y: Value) -> tuple[Value, Value]:
        return self.cosine * x + self.sine * y, self.cosine * y - self.sine * x

    def turn_rows(self, a: Matrix, p: Value, q: Value, length: Value) -> None:
        f = p.function

        def turn(j: Value) -> None:
            places = a(p, j), a(q, j)
            turned = self.of(*(f.load(self.at.cell, place) for place in places))
            for value, place in zip(turned, places, strict=True):
                f.store(value, place)

        f.loop(0, length, turn)


def _diagonalise(
    at: Variant, a: Matrix, n: Value, right: Matrix, left: tuple[Matrix, Value] | None
) -> None:
    """With `left` vectors and their length, each pair is made symmetric first (Kogbetliantz)."""
    f, negligible = n.function, _NEGLIGIBLE * float(np.finfo(at.dtype).eps)

    def rotate(p: Value, q: Value, has_turned: Value) -> list[Value]:
        w, x, y, z = (f.load(at.cell, a(i, j)) for i in (p, q) for j in (p, q))
        is_needed = (abs(x) > negligible) | (abs(y) > negligible)
        with f.when(is_needed.any()):
            if left is not None:
                first = _Rotation.towards(at, w + z, y - x)
                w, (x, z) = first.of(w, y)[0], first.of(x, z)
            cotangent = (w - z) / (x + x)
            tangent = x.like(1) / (abs(cotangent) + (cotangent * cotangent + 1).intrinsic("sqrt"))
            tangent = (abs(x) > 0).select((cotangent < 0).select(-tangent, tangent), 0)
            of_rows = of_columns = _Rotation.towards(at, x.like(1), tangent).only_where(is_needed)
            if left is not None:
                of_rows = first.only_where(is_needed).then(of_columns)
                of_rows.turn_rows(left[0], p, q, left[1])
            of_rows.turn_rows(a, p, q, n)
            of_columns.turn_rows(a.turned, p, q, n)
            of_columns.turn_rows(right, p, q, n)
            for place in a(p, q), a(q, p):
                f.store(is_needed.select(x.like(0), f.load(at.cell, place)), place)
        return [has_turned | is_needed.any()]

    def sweep(count: Value, _: Value) -> list[Value]:
        def row(p: Value, has_turned: Value) -> list[Value]:
            return f.loop(p + 1, n, lambda q, flag: rotate(p, q, flag), has_turned)

        return [count + 1, *f.loop(0, n, row, f.constant(Type("i1"), 0))]

    start = n.like(0), f.constant(Type("i1"), 1)
    f.repeat(lambda count, has_turned: has_turned & (count < _MOST_SWEEPS), sweep, *start)


def _eigh(at: Variant, f: Function, _: Value, stack: Value, vectors: Value, *sizes: Value) -> None:
    """The vectors begin as an identity, and end as its rows."""
    count, n = sizes

    def one(number: Value) -> None:
        a, right = (Matrix.of(at, each, number, n, n) for each in (stack, vectors))
        _diagonalise(at, a, n, right, None)

    f.loop(0, count, one)


def _svd(at: Variant, f: Function, _: Value, stack: Value, *rest: Value) -> None:
    """Of tall matrices, which Givens's rotations first make triangular."""
    lefts, rights, count, m, n = rest

    def one(number: Value) -> None:
        a, left = Matrix.of(at, stack, number, m, n), Matrix.of(at, lefts, number, m, m)

        def annihilate(j: Value, i: Value) -> None:
            rotation = _Rotation.towards(at, *(f.load(at.cell, a(k, j)) for k in (j, i)))
            rotation.turn_rows(a, j, i, n)
            rotation.turn_rows(left, j, i, m)

        f.loop(0, n, lambda j: f.loop(j + 1, m, lambda i: annihilate(j, i)))
        _diagonalise(at, a, n, Matrix.of(at, rights, number, n, n), (left, m))

    f.loop(0, count, one)


ROUTINES = {"eigh": Routine(_eigh, 3, 2), "svd": Routine(_svd, 4, 3)}
