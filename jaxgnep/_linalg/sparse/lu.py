"""Linear systems of one pattern, solved on the host by SciPy's SuperLU, in float64."""

import functools
import threading
from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csc_array, diags_array

from ..._transforms.callbacks import on_the_host
from ..._transforms.shards import vary, varying_axes
from .graph import Indices
from .superlu import LU, factorize, minimum_degree_order

# Each equation's residual is measured against its own terms, and this part of the largest unknown.
_FLOOR = 1e-6
_AIM, _ALLOWED = 1e-14, 1e-9
_REFINEMENTS = 20
Vector = Float[np.ndarray, " size"]


def fill_reducing_order(matrix: csc_array) -> Indices:
    """Dense rows come last, as they would make the search for it quadratic."""
    pattern = csc_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    pattern, size = (pattern + pattern.T).tocsc(), matrix.shape[0]
    is_dense = np.diff(pattern.indptr) > 10 * size**0.5
    rest = np.flatnonzero(~is_dense)
    if rest.size:
        rest = rest[_order(pattern[rest][:, rest])]
    return np.append(rest, np.flatnonzero(is_dense))


def _order(pattern: csc_array) -> Indices:
    """Nested dissection halves a network's work, and needs the extra `sparse`."""
    try:
        import pymetis
    except ImportError:
        return minimum_degree_order(pattern)
    others = (pattern - diags_array(pattern.diagonal())).tocsr()
    if not others.nnz:
        return np.arange(pattern.shape[0])
    neighbours = pymetis.CSRAdjacency(others.indptr, others.indices)
    return np.asarray(pymetis.nested_dissection(neighbours)[0])


class Factors:
    """Of a matrix whose unknowns are all of about one size."""

    def __init__(self, matrix: csc_array) -> None:
        sums = np.bincount(matrix.indices, np.abs(matrix.data), matrix.shape[0])
        self.scale = 1 / np.where(sums > 0, sums, 1)
        values, places = matrix.data * self.scale[matrix.indices], (matrix.indices, matrix.indptr)
        self.matrix = csc_array((values, *places), matrix.shape, copy=True)
        self.matrix.eliminate_zeros()
        self.absolute = csc_array((np.abs(values), *places), matrix.shape)
        self.quick = factorize(self.matrix, in_order=True)

    @cached_property
    def careful(self) -> LU | None:
        return factorize(self.matrix, in_order=False)

    def solve(self, rhs: Vector) -> Vector:
        """NaN unless the residual is small, with the diagonal pivots or else with the largest."""
        solution = self._refined(self.quick, self.scale * rhs)
        if solution is None:
            solution = self._refined(self.careful, self.scale * rhs)
        return np.full_like(rhs, np.nan) if solution is None else solution

    def _refined(self, factors: LU | None, rhs: Vector) -> Vector | None:
        if factors is None:
            return None
        best, residual, least = np.zeros_like(rhs), rhs, np.inf
        for _ in range(_REFINEMENTS):
            solution = best + factors.solve(residual)
            residual, size = rhs - self.matrix @ solution, np.abs(solution)
            terms = self.absolute @ size + np.abs(rhs) + _FLOOR * size.max()
            error = np.max(np.abs(residual) / np.where(terms == 0, 1, terms))
            goes_on = _AIM < error < least / 2
            if error < least:
                best, least = solution, error
            if not goes_on:
                break
        return best if least <= _ALLOWED else None


class HostSolver:
    """Solves for matrices with entries at `rows` and `columns`, where repeated ones add up.

    A compiled program cannot hold the factors, so they are remembered by the matrix's entries.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self.rows, self.columns, self.size = rows, columns, size
        self._recent = deque[tuple[np.ndarray, np.ndarray]](maxlen=jax.local_device_count())
        self._analysis = _once(self._analyse)  # The threads of a batch must all use one order.

    def __call__(self, entries: Float[Array, " count"], rhs: Float[Array, " size"]) -> Array:
        result = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
        solution = on_the_host(self._solve, result, entries, rhs, vmap_method="expand_dims")
        return vary(solution, varying_axes((entries, rhs)))

    def _analyse(self) -> tuple[Indices, Indices, csc_array]:
        """The order of the unknowns, the place of each entry, and the pattern in that order."""
        shape, ones = (self.size, self.size), np.ones(self.rows.size)
        order = fill_reducing_order(csc_array((ones, (self.rows, self.columns)), shape))
        rank = np.argsort(order)
        keys = rank[self.columns] * self.size + rank[self.rows]
        keys, places = np.unique(keys, return_inverse=True)
        return order, places, csc_array((ones[: keys.size], divmod(keys, self.size)[::-1]), shape)

    def _factorize(self, entries: np.ndarray) -> Factors | None:
        if not np.isfinite(entries).all():
            return None
        _, places, pattern = self._analysis()
        values = np.bincount(places, entries)
        return Factors(csc_array((values, pattern.indices, pattern.indptr), pattern.shape))

    def _factors(self, entries: np.ndarray) -> np.ndarray:
        """An array of `Factors`, with the leading axes of `entries`."""
        bits = entries.view(np.int32)  # So that NaN equals itself.
        for seen, factors in list(self._recent):
            if np.array_equal(seen, bits):
                return factors
        factors = np.empty(entries.shape[:-1], object)
        for index in np.ndindex(factors.shape):
            factors[index] = self._factorize(entries[index])
        self._recent.appendleft((bits.copy(), factors))
        return factors

    @np.errstate(all="ignore")
    def _solve(self, entries: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        order = self._analysis()[0]
        factors = self._factors(entries)
        shape = np.broadcast_shapes(factors.shape, rhs.shape[:-1])
        factors = np.broadcast_to(factors, shape)
        sides = np.broadcast_to(np.asarray(rhs, np.float64), (*shape, self.size))
        solutions = np.full(sides.shape, np.nan, rhs.dtype)
        for index in np.ndindex(shape):
            its: Any = factors[index]
            if its is not None and np.isfinite(sides[index]).all():
                solutions[index][order] = its.solve(sides[index][order])
        return solutions


def _once(function: Callable[[], Any]) -> Callable[[], Any]:
    """Cached, and run only once even if several threads ask at the same time."""
    cached, lock = functools.cache(function), threading.Lock()

    def call() -> Any:
        with lock:
            return cached()

    return call
