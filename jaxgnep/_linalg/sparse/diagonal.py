"""LU factorizations whose pivots are the diagonal's, so that one analysis serves a whole pattern.

For a symmetric matrix that is LDLᵀ, and the signs of the pivots are its inertia.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from ..._native import choice
from ..._native.llvm.frontal import frontal_module
from ..._native.llvm.machine_code import addresses_of
from . import superlu
from .fronts import Fronts
from .ordering import fill_reducing_order
from .superlu import Vector


class LU(Protocol):
    def solve(self, rhs: Vector) -> Vector: ...

    def pivots(self) -> Vector:
        """Of each unknown. Where one is zero, some are not finite."""


class Analysis:
    """Of a pattern with no repeated entries. A matrix is its `values`, in the pattern's order."""

    def __init__(self, pattern: csr_array) -> None:
        indices = (part.astype(np.int32) for part in (pattern.indices, pattern.indptr))
        self.pattern = pattern = csr_array((pattern.data, *indices), pattern.shape)
        self._order = fill_reducing_order(pattern)
        self._fronts = None if choice.unavailable() else Fronts.of(pattern, self._order)

    def matrix(self, values: Vector) -> csr_array:
        return csr_array((values, self.pattern.indices, self.pattern.indptr), self.pattern.shape)

    def factorize(self, values: Vector) -> LU | None:
        """A singular matrix gives `None`, or solutions that are not finite."""
        if self._fronts is None:
            return superlu.factorize(self.matrix(values), self._order)
        return _Multifrontal(self._fronts, values, self._order.size)

    def products(self, values: Vector, x: Vector) -> tuple[Vector, Vector]:
        """The matrix times `x`, and the sum of the sizes of each row's terms."""
        if self._fronts is None:
            return self.matrix(values) @ x, self.matrix(np.abs(values)) @ np.abs(x)
        found = np.empty_like(x), np.empty_like(x)
        _call(
            "residual", self.pattern.indptr, self.pattern.indices, values, x, *found, count=x.size
        )
        return found


class _Multifrontal:
    def __init__(self, fronts: Fronts, values: Vector, size: int) -> None:
        self._fronts, work = fronts, np.zeros(fronts.work_size)
        self._factors = *np.empty((2, fronts.factor_size)), np.empty(size)
        _call("factorize", *fronts[:5], values, *self._factors, work, count=len(fronts.table))

    def solve(self, rhs: Vector) -> Vector:
        (table, rows, *_), x = self._fronts, np.array(rhs, np.float64)
        _call("solve", table, rows, *self._factors, x, np.empty_like(x), count=len(table))
        return x

    def pivots(self) -> Vector:
        return self._factors[2]


def _call(name: str, *arrays: np.ndarray, count: int) -> None:
    _functions()[name](*(array.ctypes.data for array in arrays), count)


@functools.cache
def _functions() -> dict[str, Callable[..., None]]:
    """Each takes addresses and a count, and releases the GIL."""
    addresses = addresses_of([str(module := frontal_module())], [])
    return {
        f.name: ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(f.arguments))(addresses[f.name])
        for f in module.functions
    }
