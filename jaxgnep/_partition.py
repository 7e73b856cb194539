"""Which player each entry of a flat vector belongs to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import groupby

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped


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


@dataclass(frozen=True)
class Partition:
    """Consecutive groups, stored as runs of `(number of groups, entries in each)`.

    A reduction is then one reshape for each run. Segment sums would be scatters, which are
    slow under `vmap`, and their index arrays would grow with a population.
    """

    runs: tuple[tuple[int, int], ...]

    @staticmethod
    def of(runs: Iterable[tuple[int, int]]) -> "Partition":
        by_size = groupby(runs, key=lambda run: run[1])
        return Partition(tuple((sum(n for n, _ in same), size) for size, same in by_size))

    @property
    def groups(self) -> int:
        return sum(count for count, _ in self.runs)

    @property
    def size(self) -> int:
        return sum(count * size for count, size in self.runs)

    @property
    def last_size(self) -> int:
        return self.runs[-1][1]

    def index(self) -> Int[Array, " size"]:
        """The group of each entry."""
        return self.spread(jnp.arange(self.groups))

    def spread(self, values: Shaped[Array, " groups"]) -> Shaped[Array, " size"]:
        """Each group's value, repeated over its entries."""
        parts, start = [], 0
        for count, size in self.runs:
            run = jax.lax.slice_in_dim(values, start, start + count)
            parts.append(jax.lax.broadcast_in_dim(run, (count, size), [0]).ravel())
            start += count
        return jnp.concatenate(parts)

    def sum(self, values: Float[Array, " size"]) -> Float[Array, " groups"]:
        return self._reduce(values, lambda rows: rows.sum(axis=1))

    def mean(self, values: Float[Array, " size"]) -> Float[Array, " groups"]:
        return self._reduce(values, lambda rows: rows.mean(axis=1))

    def max(self, values: Float[Array, " size"]) -> Float[Array, " groups"]:
        """The largest entry of each group, and at least zero."""
        return self._reduce(values, lambda rows: rows.max(axis=1, initial=0))

    def split(self, values: Shaped[Array, "size *rest"]) -> list[Shaped[Array, "count each *rest"]]:
        """One array for each run, with a leading axis over its groups."""
        parts, start = [], 0
        for count, size in self.runs:
            run = (
                jax.lax.slice_in_dim(values, start, start + count * size)
                if size
                else tail(values, len(values))
            )
            parts.append(run.reshape(count, size, *values.shape[1:]))
            start += count * size
        return parts

    def _reduce(self, values: Array, reduce: Callable[[Array], Array]) -> Array:
        return jnp.concatenate([reduce(run) for run in self.split(values)])
