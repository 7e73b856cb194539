"""Where each stage's entries lie in a flat vector.

Every rearrangement is one gather from a table of places. Slices and concatenations would be half
of a whole solve's program.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

_NOWHERE = -1


class Series(NamedTuple):
    """For each of `members` in turn, arrays of these `shapes`, with one row for each stage.

    An array with fewer rows belongs to the last stages.
    """

    members: int
    shapes: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Stages:
    """A flat vector of `count` stages, which is one `Series` after another."""

    count: int
    series: tuple[Series, ...]

    @property
    def size(self) -> int:
        return self.cells.size

    @property
    def width(self) -> int:
        return self.places.shape[1]

    @cached_property
    def places(self) -> Int[np.ndarray, "count width"]:
        """Of each stage's entries in the flat vector."""
        tables, start = [np.zeros((self.count, 0), int)], 0
        for members, shapes in self.series:
            for rows, width in members * shapes:
                table = np.arange(start, start + rows * width).reshape(rows, width)
                tables += [np.vstack([np.full((self.count - rows, width), _NOWHERE), table])]
                start += table.size
        return np.hstack(tables)

    @cached_property
    def cells(self) -> Int[np.ndarray, " size"]:
        """Of the flat vector's entries in the table of stages."""
        return _inverse(self.places, self.places.max(initial=_NOWHERE) + 1)

    def split(self, flat: Shaped[Array, " size"]) -> Shaped[Array, "count width"]:
        """An entry that a stage does not have is zero."""
        return _take(flat, self.places)

    def join(self, table: Shaped[Array, "count width"]) -> Shaped[Array, " size"]:
        return _take(table.ravel(), self.cells)


@dataclass(frozen=True)
class Chain:
    """A stage's window is the `carried` variables of the stage before, and then its own."""

    variables: Stages
    rows: Stages
    carried: tuple[int, ...]

    @cached_property
    def _places(self) -> Int[np.ndarray, "count window"]:
        own = self.variables.places
        first = np.full(len(self.carried), _NOWHERE)
        return np.hstack([np.vstack([first, own[:-1, self.carried]]), own])

    @cached_property
    def _cells(self) -> list[Int[np.ndarray, " n"]]:
        """Of each variable in its own stage's window, and in the next one's."""
        is_own = np.arange(self._places.shape[1]) >= len(self.carried)
        parts = (np.where(part, self._places, _NOWHERE) for part in (is_own, ~is_own))
        return [_inverse(part, self.variables.size) for part in parts]

    def windows(self, flat: Shaped[Array, " n"], before: Array | None = None) -> Array:
        """`before` stands for what the first stage would inherit. By default it is zero."""
        windows = _take(flat, self._places)
        if before is None:
            return windows
        return jax.lax.dynamic_update_slice(windows, before[None], (0, 0))

    def add_up(self, windows: Float[Array, "count window"]) -> Float[Array, " n"]:
        own, inherited = (_take(windows.ravel(), cells) for cells in self._cells)
        return own + inherited

    def embed(self, carried: Array, axis: int) -> Array:
        """Place the entries along `axis` among a stage's own variables, with zeros between."""
        return _take(carried, _inverse(np.array(self.carried), self.variables.width), axis)


def _inverse(places: Int[np.ndarray, "..."], size: int) -> Int[np.ndarray, " size"]:
    cells = np.full(size, _NOWHERE)
    cells[places[places != _NOWHERE]] = np.flatnonzero(places != _NOWHERE)
    return cells


def _take(array: Array, places: Int[np.ndarray, "..."], axis: int = 0) -> Array:
    """`jnp.take`, with zeros from `_NOWHERE` and none of its checks, which take long to trace."""
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    shape, axes = (*before, *places.shape, *after), range(axis, axis + places.ndim)
    if not places.size:
        return jnp.zeros_like(array, shape=shape)
    others = tuple(k for k in range(len(shape)) if k not in axes)
    taken = jax.lax.gather(
        array,
        np.maximum(places, 0).astype(np.int32)[..., None],
        jax.lax.GatherDimensionNumbers(others, (axis,), (axis,)),
        (*before, 1, *after),
        mode="promise_in_bounds",
    )
    if np.all(places != _NOWHERE):
        return taken
    exists = jax.lax.broadcast_in_dim(places != _NOWHERE, shape, axes)
    return jax.lax.select(exists, taken, jnp.zeros_like(taken))
