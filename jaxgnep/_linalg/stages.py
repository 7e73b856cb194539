"""Where each stage's entries lie in a flat vector."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped


class Series(NamedTuple):
    """For each of `members` in turn, arrays of these `shapes`, with one row for each stage.

    An array with fewer rows belongs to the last stages.
    """

    members: int
    shapes: tuple[tuple[int, int], ...]

    @property
    def size(self) -> int:
        return self.members * sum(rows * width for rows, width in self.shapes)

    @property
    def width(self) -> int:
        return self.members * sum(width for _, width in self.shapes)

    def split(self, flat: Shaped[Array, " size"], count: int) -> Shaped[Array, "count width"]:
        sizes = [rows * width for rows, width in self.shapes]
        parts = _cut(flat.reshape(self.members, -1), sizes)
        tables = [
            jnp.pad(part.reshape(self.members, *shape), [(0, 0), (count - shape[0], 0), (0, 0)])
            for part, shape in zip(parts, self.shapes, strict=True)
        ]
        return jnp.concatenate(tables, axis=2).swapaxes(0, 1).reshape(count, -1)

    def join(self, table: Shaped[Array, "count width"]) -> Shaped[Array, " size"]:
        counts, widths = zip(*self.shapes, strict=True)
        parts = _cut(table.reshape(len(table), self.members, -1).swapaxes(0, 1), widths)
        pairs = zip(parts, counts, strict=True)
        return jnp.hstack(
            [part[:, -rows:].reshape(self.members, -1) for part, rows in pairs]
        ).ravel()


@dataclass(frozen=True)
class Stages:
    """A flat vector of `count` stages, which is one `Series` after another."""

    count: int
    series: tuple[Series, ...]

    @property
    def size(self) -> int:
        return sum(each.size for each in self.series)

    @property
    def width(self) -> int:
        return sum(each.width for each in self.series)

    def split(self, flat: Shaped[Array, " size"]) -> Shaped[Array, "count width"]:
        """An entry that a stage does not have is zero."""
        pairs = zip(self.series, _cut(flat, [each.size for each in self.series]), strict=True)
        return jnp.hstack([each.split(part, self.count) for each, part in pairs])

    def join(self, table: Shaped[Array, "count width"]) -> Shaped[Array, " size"]:
        pairs = zip(self.series, _cut(table, [each.width for each in self.series]), strict=True)
        return jnp.concatenate([each.join(part) for each, part in pairs])


@dataclass(frozen=True)
class Chain:
    """A stage's window is the `carried` variables of the stage before, and then its own."""

    variables: Stages
    rows: Stages
    carried: tuple[int, ...]

    def windows(self, flat: Shaped[Array, " n"], before: Array | None = None) -> Array:
        """`before` stands for what the first stage would inherit. By default it is zero."""
        own = self.variables.split(flat)
        passed = own[:, np.array(self.carried)]
        first = jnp.zeros_like(passed[0]) if before is None else before
        return jnp.hstack([jnp.vstack([first, passed[:-1]]), own])

    def add_up(self, windows: Float[Array, "count window"]) -> Float[Array, " n"]:
        inherited, own = jnp.split(windows, [len(self.carried)], axis=1)
        returned = jnp.vstack([inherited[1:], jnp.zeros_like(inherited[0])])
        return self.variables.join(own + self.embed(returned, 1))

    def embed(self, carried: Array, axis: int) -> Array:
        """Place the entries along `axis` among a stage's own variables, with zeros between."""
        source = np.full(self.variables.width, len(self.carried))
        source[np.array(self.carried)] = np.arange(len(self.carried))
        padding = [(0, int(k == axis)) for k in range(carried.ndim)]
        return jnp.take(jnp.pad(carried, padding), source, axis=axis, mode="clip")


def _cut(array: Array, sizes: list[int] | tuple[int, ...]) -> list[Array]:
    return jnp.split(array, np.cumsum(sizes[:-1], dtype=int), axis=-1)
