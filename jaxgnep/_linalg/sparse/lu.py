"""Linear systems of one pattern, solved in float64 with iterative refinement."""

import threading
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from ..._transforms.cores import usable_cores
from . import superlu
from .diagonal import LU, Analysis, Vector
from .graph import Indices

# Each equation's residual is measured against its own terms, and this part of the largest unknown.
_FLOOR = 1e-6
_AIM, _ALLOWED = 1e-14, 1e-9
_REFINEMENTS = 20


class Factors:
    """Of a matrix whose unknowns are all of about one size."""

    def __init__(self, analysis: Analysis, values: Vector) -> None:
        self._analysis, self._values = analysis, values
        self._sums = analysis.products(values, np.ones(analysis.pattern.shape[0]))[1]
        self._quick = analysis.factorize(values)

    @cached_property
    def _careful(self) -> LU | None:
        return superlu.factorize_with_pivoting(self._analysis.matrix(self._values), self._sums)

    def solve(self, rhs: Vector) -> Vector:
        """NaN unless the residual is small, with the diagonal pivots or else with the largest."""
        solution = None
        if np.isfinite(self._sums + rhs).all():
            solution = self._refined(self._quick, rhs)
            solution = self._refined(self._careful, rhs) if solution is None else solution
        return np.full_like(rhs, np.nan) if solution is None else solution

    def _refined(self, factors: LU | None, rhs: Vector) -> Vector | None:
        if factors is None:
            return None
        best, residual, least = np.zeros_like(rhs), rhs, np.inf
        for _ in range(_REFINEMENTS):
            solution = best + factors.solve(residual)
            product, terms = self._analysis.products(self._values, solution)
            residual = rhs - product
            terms += np.abs(rhs) + _FLOOR * np.abs(solution).max() * self._sums
            error = np.max(np.abs(residual) / np.where(terms == 0, 1, terms))
            goes_on = _AIM < error < least / 2
            if error < least:
                best, least = solution, error
            if not goes_on:
                break
        return best if least <= _ALLOWED else None


class Solver:
    """Solves for matrices with entries at `rows` and `columns`, where repeated ones add up.

    A compiled program cannot hold the factors, so they are remembered by the matrix's entries.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        keys, self._places = np.unique(rows * np.int64(size) + columns, return_inverse=True)
        ones = np.ones(keys.size, bool)
        self._analysis = Analysis(csr_array((ones, divmod(keys, size)), (size, size)))
        self._recent: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # The last of each thread.

    def __call__(
        self, entries: Float[np.ndarray, "*#batch count"], rhs: Float[np.ndarray, "*#batch size"]
    ) -> Float[np.ndarray, "*batch size"]:
        factors = self._factors(entries)
        shape = np.broadcast_shapes(factors.shape, rhs.shape[:-1])
        factors = np.broadcast_to(factors, shape)
        solutions = np.array(np.broadcast_to(rhs, (*shape, rhs.shape[-1])), np.float64)
        for index in np.ndindex(shape):
            its: Any = factors[index]
            solutions[index] = its.solve(solutions[index])
        return solutions

    def _factors(self, entries: np.ndarray) -> np.ndarray:
        """An array of `Factors`, with the leading axes of `entries`."""
        bits = entries.view(f"i{entries.itemsize}")  # So that NaN equals itself.
        for seen, factors in list(self._recent.values()):
            if seen.dtype == bits.dtype and np.array_equal(seen, bits):
                return factors
        factors = np.empty(entries.shape[:-1], object)
        for index in np.ndindex(factors.shape):
            factors[index] = Factors(self._analysis, np.bincount(self._places, entries[index]))
        self._recent.pop(threading.get_ident(), None)
        self._recent[threading.get_ident()] = bits.copy(), factors
        for oldest in list(self._recent)[: -max(jax.local_device_count(), usable_cores())]:
            self._recent.pop(oldest, None)
        return factors
