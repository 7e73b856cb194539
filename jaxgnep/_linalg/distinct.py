"""Constraints whose gradients are equal or opposite, as those of a range's two ends are.

In `B weights A` they are one row with the sum of their weights, which saves up to half the product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._transforms.control import rarely
from .._transforms.hardware import Hardware

Pushes = Float[Array, "*stages n m"]
Reads = Float[Array, "*stages m n"]
Weights = Float[Array, "*stages m"]
Product = Callable[[Pushes, Weights, Reads], Float[Array, "*stages n n"]]

_FEWEST_ROWS, _FEWEST_COLUMNS = 100, 32  # A smaller product saves less than this takes to compile.
_ROOM = 0.55  # The part of the rows that is kept: one of each pair, and a few that have no twin.


class DistinctRows(NamedTuple):
    b: Float[Array, "*stages n k"]
    a: Float[Array, "*stages k n"]
    places: Int[Array, " m"]  # Of each constraint among them.
    are_complete: Bool[Array, ""]  # All found room.

    @staticmethod
    def of(b: Pushes, a: Reads) -> "DistinctRows | None":
        """It repays its cost only if the matrices are the same at every step."""
        *stages, m, n = a.shape
        if m < _FEWEST_ROWS or n < _FEWEST_COLUMNS or Hardware.current().is_accelerator:
            return None
        others = (*range(len(stages)), a.ndim - 1)
        # Sorting by a random projection makes twins neighbours. The comparison is then exact.
        probe = np.random.default_rng(0).uniform(1, 2, n).astype(a.dtype)
        order = jnp.argsort(jnp.abs(jnp.sum(a * jnp.broadcast_to(probe, a.shape), others)))
        both = a[..., order, :], b.mT[..., order, :]

        def repeats(sign: int) -> Bool[Array, " m-1"]:
            of_a, of_b = (jnp.all(r[..., 1:, :] == sign * r[..., :-1, :], others) for r in both)
            return of_a & of_b

        places = jnp.cumsum(jnp.append(False, ~(repeats(1) | repeats(-1))), dtype=order.dtype)
        kept = jnp.zeros(int(_ROOM * m), order.dtype).at[places].set(order, mode="drop")
        by_row = jnp.zeros_like(places).at[order].set(places)
        return DistinctRows(b[..., kept], a[..., kept, :], by_row, places[-1] < kept.size)

    def merged(self, weights: Weights) -> Float[Array, "*stages k"]:
        zeros = jnp.zeros_like(weights, shape=self.a.shape[:-1])
        return zeros.at[..., self.places].add(weights, mode="drop")


def over_distinct_rows(
    rows: DistinctRows | None, product: Product, b: Pushes, weights: Weights, a: Reads, like: Array
) -> Float[Array, "*stages n n"]:
    """`product(b, weights, a)`, which is shaped `like` that array."""
    if rows is None:
        return product(b, weights, a)
    short = rarely(rows.are_complete, lambda: product(rows.b, rows.merged(weights), rows.a), like)
    return rarely(~rows.are_complete, lambda: product(b, weights, a), short)
