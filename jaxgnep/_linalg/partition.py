"""Which player each entry of a flat vector belongs to."""

import math
from collections.abc import Iterable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from .extrema import largest


def tail(vector: Shaped[Array, "size *rest"], start: int) -> Shaped[Array, "left *rest"]:
    """`vector[start:]`, where that may be empty, as in a game with no constraints.

    An empty slice of a concatenation makes XLA's importer lose the program's LAPACK calls.
    """
    return (
        vector[start:]
        if start < len(vector)
        else jnp.zeros_like(vector, shape=(0, *vector.shape[1:]))
    )


def halves(
    vector: Shaped[Array, " n+m"], n: int
) -> tuple[Shaped[Array, " n"], Shaped[Array, " m"]]:
    return vector[:n], tail(vector, n)


class Even(eqx.Module):
    """`count` groups of `each` entries, one after another.

    A reduction is one reshape. Segment sums would be scatters, which are slow under `vmap`, and
    their index arrays would grow with a population.
    """

    count: int = eqx.field(static=True)
    each: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.each

    def spread(self, values: Shaped[Array, " count"]) -> Shaped[Array, " size"]:
        return jax.lax.broadcast_in_dim(values, self.shape, [0]).ravel()

    def sum(self, values: Float[Array, "count each"]) -> Float[Array, " count"]:
        return values.sum(axis=1)

    def mean(self, values: Float[Array, "count each"]) -> Float[Array, " count"]:
        return values.mean(axis=1)

    def max(self, values: Float[Array, "count each"]) -> Float[Array, " count"]:
        return largest(values, axis=1, initial=0)


class Owned(eqx.Module):
    """`count` groups whose entries lie in any order, which may be traced. A group may be empty."""

    count: int = eqx.field(static=True)
    owner: Int[Array, " size"]

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.owner.size

    @property
    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all((self.owner >= 0) & (self.owner < self.count))

    @property
    def together(self) -> Bool[Array, "size size"]:
        return self.owner[:, None] == self.owner[None]

    def spread(self, values: Shaped[Array, "count *rest"]) -> Shaped[Array, "size *rest"]:
        return values.at[self.owner].get(mode="clip")

    def sum(self, values: Float[Array, "1 size *rest"]) -> Float[Array, "count *rest"]:
        return jax.ops.segment_sum(values[0], self.owner, self.count)

    def mean(self, values: Float[Array, "1 size"]) -> Float[Array, " count"]:
        return self.sum(values) / jnp.maximum(self.sum(jnp.ones_like(values)), 1)

    def max(self, values: Float[Array, "1 size *rest"]) -> Float[Array, "count *rest"]:
        found = jnp.maximum(jax.ops.segment_max(values[0], self.owner, self.count), 0)
        return jnp.where(self.sum(jnp.isnan(values).astype(values.dtype)) > 0, jnp.nan, found)


Run = Even | Owned


class Partition(eqx.Module):
    """Groups of entries, stored as consecutive runs of groups."""

    runs: tuple[Run, ...]

    @staticmethod
    def of(runs: Iterable[Run]) -> "Partition":
        """Neighbouring runs whose groups have one size become one."""
        merged: list[Run] = []
        for run in runs:
            last = merged[-1] if merged else None
            if isinstance(run, Even) and isinstance(last, Even) and run.each == last.each:
                merged[-1] = Even(last.count + run.count, run.each)
            else:
                merged.append(run)
        return Partition(tuple(merged))

    @property
    def groups(self) -> int:
        return sum(run.count for run in self.runs)

    @property
    def last_size(self) -> int:
        return self.runs[-1].shape[1]

    @property
    def are_single(self) -> bool:
        """Whether every group has at most one entry."""
        return all(run.shape[1] == 1 for run in self.runs)

    @property
    def is_valid(self) -> Bool[Array, ""] | bool:
        owned = [run.is_valid for run in self.runs if isinstance(run, Owned)]
        return jnp.stack(owned).all() if owned else True

    def index(self) -> Int[Array, " size"]:
        """The group of each entry."""
        return self.spread(jnp.arange(self.groups))

    def spread(self, values: Shaped[Array, " groups"]) -> Shaped[Array, " size"]:
        """Each group's value, repeated over its entries."""
        parts, start = [], 0
        for run in self.runs:
            parts.append(run.spread(jax.lax.slice_in_dim(values, start, start + run.count)))
            start += run.count
        return jnp.concatenate(parts)

    def sum(self, values: Float[Array, " size"]) -> Float[Array, " groups"]:
        return jnp.concatenate([run.sum(part) for run, part in self._each(values)])

    def mean(self, values: Float[Array, " size"]) -> Float[Array, " groups"]:
        return jnp.concatenate([run.mean(part) for run, part in self._each(values)])

    def max(self, values: Float[Array, " size"]) -> Float[Array, " groups"]:
        """The largest entry of each group, and at least zero. It is NaN if any entry is."""
        return jnp.concatenate([run.max(part) for run, part in self._each(values)])

    def split(self, values: Shaped[Array, "size *rest"]) -> list[Shaped[Array, "count each *rest"]]:
        """One array for each run, whose leading axes have the run's `shape`."""
        parts, start = [], 0
        for run in self.runs:
            size = math.prod(run.shape)
            part = (
                jax.lax.slice_in_dim(values, start, start + size)
                if size
                else tail(values, len(values))
            )
            parts.append(part.reshape(*run.shape, *values.shape[1:]))
            start += size
        return parts

    def _each(self, values: Array) -> Iterator[tuple[Run, Array]]:
        return zip(self.runs, self.split(values), strict=True)
