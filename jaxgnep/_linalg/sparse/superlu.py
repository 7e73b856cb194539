"""SciPy's SuperLU, made safe to call from XLA's threads.

SciPy frees a factorization's memory only in the thread that made it, and leaks it in any other.
"""

import atexit
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import SuperLU, spilu, splu

from ..._transforms.threads import Pool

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
    def __init__(self, box: list[SuperLU], lane: _Lane) -> None:
        self._box, self._lane = box, lane

    def solve(self, rhs: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
        return self._box[0].solve(rhs)

    def pivots(self) -> Float[np.ndarray, " size"]:
        """Of each column, and NaN where it was not on the diagonal."""
        factors = self._box[0]
        pivots = factors.U.diagonal()[factors.perm_c]
        return np.where(factors.perm_r == factors.perm_c, pivots, np.nan)

    def __del__(self) -> None:
        self._lane.spent.append(self._box)


def factorize(matrix: csc_array, in_order: bool) -> LU | None:
    """`None` if it is singular. `in_order`, the pivots are the diagonal's, which adds no fill."""
    options = _IN_ORDER if in_order else {}
    try:
        lane = _idle.pop()
    except IndexError:
        lane = _Lane()
    box = lane.thread.submit(partial(lane.factorize, _narrow(matrix), options)).result()
    _idle.append(lane)
    return LU(box, lane) if box else None


def minimum_degree_order(pattern: csc_array) -> Int[np.ndarray, " size"]:
    """SuperLU orders only as it factorises, so it gets a factorization that drops everything."""
    size = pattern.shape[0]
    dominant = _narrow((pattern + 4 * size * eye_array(size)).tocsc())
    return np.argsort(spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", **_ON_THE_DIAGONAL).perm_c)


def _narrow(matrix: csc_array) -> csc_array:
    indices = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    return csc_array((matrix.data, *indices), matrix.shape)
