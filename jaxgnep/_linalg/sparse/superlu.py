"""SciPy's SuperLU, made safe to call from XLA's threads.

SciPy frees a factorization's memory only in the thread that made it, and leaks it in any other.
"""

import atexit
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csc_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import SuperLU, spilu, splu

from ..._transforms.threads import Pool

Vector = Float[np.ndarray, " size"]
Order = Int[np.ndarray, " size"]

_ON_THE_DIAGONAL: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
# Merging small supernodes, as it does by default, doubles the fill of a road network.
_IN_ORDER = {"permc_spec": "NATURAL", "relax": 1, **_ON_THE_DIAGONAL}


class _Lane:
    """A thread that makes factorizations, and frees the spent ones before it makes another."""

    def __init__(self) -> None:
        self.thread, self.spent = Pool(), deque[list[SuperLU]]()

    def factorize(self, matrix: csc_array, options: dict[str, Any]) -> list[SuperLU]:
        while self.spent:
            self.spent.pop().clear()
        try:
            return [splu(matrix, **options)]
        except RuntimeError:
            return []


_idle = deque[_Lane]()


@atexit.register
def _end_the_lanes() -> None:
    """If the interpreter had to clear a lane's memory itself, SciPy would spoil its exit status."""
    while _idle:
        _idle.pop().thread.close()


class LU:
    """Of a matrix whose rows were divided by `sizes`, and whose unknowns were put in `order`."""

    def __init__(self, box: list[SuperLU], lane: _Lane, order: Order, sizes: Vector) -> None:
        self._box, self._lane, self._order, self._sizes = box, lane, order, sizes

    def solve(self, rhs: Vector) -> Vector:
        return self._unordered(self._box[0].solve((rhs / self._sizes)[self._order]))

    def pivots(self) -> Vector:
        """Of each column, and NaN where it was not on the diagonal."""
        factors = self._box[0]
        pivots = factors.U.diagonal()[factors.perm_c]
        return self._unordered(np.where(factors.perm_r == factors.perm_c, pivots, np.nan))

    def _unordered(self, vector: Vector) -> Vector:
        found = np.empty_like(vector)
        found[self._order] = vector
        return found

    def __del__(self) -> None:
        self._lane.spent.append(self._box)


def factorize(matrix: csr_array, order: Order) -> LU | None:
    """With the diagonal's pivots in this `order`. `None` if it is singular."""
    return _factorize(matrix[order][:, order], _IN_ORDER, order, np.ones(order.size))


def factorize_with_pivoting(matrix: csr_array, sizes: Vector) -> LU | None:
    """Each pivot is the largest entry of its column, for the `sizes` of the rows."""
    sizes = np.where(sizes > 0, sizes, 1)
    return _factorize(diags_array(1 / sizes) @ matrix, {}, np.arange(sizes.size), sizes)


def _factorize(
    matrix: csr_array, options: dict[str, Any], order: Order, sizes: Vector
) -> LU | None:
    if not np.isfinite(matrix.data).all():
        return None
    try:
        lane = _idle.pop()
    except IndexError:
        lane = _Lane()
    box = lane.thread.submit(partial(lane.factorize, _by_columns(matrix), options)).result()
    _idle.append(lane)
    return LU(box, lane, order, sizes) if box else None


def minimum_degree_order(pattern: csr_array) -> Order:
    """SuperLU orders only as it factorises, so it gets a factorization that drops everything."""
    size = pattern.shape[0]
    dominant = _by_columns(pattern + 4 * size * eye_array(size))
    return np.argsort(spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", **_ON_THE_DIAGONAL).perm_c)


def _by_columns(matrix: csr_array) -> csc_array:
    """Without its zeros, and with indices of 32 bits."""
    columns = matrix.tocsc(copy=True)
    columns.eliminate_zeros()
    indices = (part.astype(np.int32, copy=False) for part in (columns.indices, columns.indptr))
    return csc_array((columns.data, *indices), matrix.shape)
