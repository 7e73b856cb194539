"""A Jacobian whose three blocks are graphs."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..jacobian import Direction, NewtonSystem, Resolve
from ..partition import Partition
from ..precision import Precision
from ..structured import StructuredJacobian
from . import host
from .graph import GraphMatrix
from .structure import Structure


class SparseJacobian(StructuredJacobian):
    structure: Structure = eqx.field(static=True)
    h: GraphMatrix
    b: GraphMatrix
    a: GraphMatrix

    @property
    def sizes(self) -> tuple[int, int]:
        return self.b.graph.shape

    def transpose(self) -> Self:
        h, b, a = self.h.transpose(), self.a.transpose(), self.b.transpose()
        return replace(self, structure=self.structure.transposed, h=h, b=b, a=a)

    def times_h(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.h @ vector

    def times_b(self, vector: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.b @ vector

    def times_a(self, vector: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.a @ vector

    def diagonal(self) -> Float[Array, " n"]:
        return self.structure.diagonal(self.h) @ jnp.ones_like(self.h.values, shape=self.sizes[0])

    def solve(self, system: NewtonSystem) -> tuple[Direction, Resolve]:
        """The multipliers and the nodes stay unknowns, since eliminating them is what fills."""
        (n, m), structure, units = self.sizes, self.structure, self._units(system)
        rows = jnp.concatenate([system.scale, system.weights, jnp.ones_like(units[n + m :])])
        edges = structure.targets.take(rows) * self._values() * structure.sources.take(units)
        entries = jnp.concatenate([edges, system.diagonal, -units[n:]])
        solve = structure.on_the_host(host.solve, structure.size, entries.dtype)

        def resolve(rhs: Array, shift: Array) -> Direction:
            side = jnp.pad(jnp.append(rhs, -shift), (0, structure.size - n - m))
            steps = units * solve(entries, side)
            return steps[:n], steps[n : n + m]

        return resolve(system.rhs, system.shift), resolve

    def is_dominant(self, players: Partition, balance: Float[Array, " n"]) -> Bool[Array, ""]:
        """The host can afford the exact test, which also passes a convex cost of a total."""
        flat = jnp.full_like(balance, Precision.of(balance.dtype).flat)
        test = self.structure.on_the_host(host.are_definite, players.groups, bool)
        return test(*self._own_blocks(players, balance), flat).all()

    def is_definite(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        weights: Float[Array, " m"],
        diagonal: Float[Array, " n"],
    ) -> Bool[Array, " players"]:
        test = self.structure.on_the_host(host.are_definite, players.groups, bool)
        return test(*self._own_blocks(players, balance, weights), diagonal)

    def negative_curvature(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        free: Bool[Array, " n"],
        held: Bool[Array, " m"],
    ) -> Float[Array, " n"]:
        find = self.structure.on_the_host(host.ways_down, balance.size, balance.dtype)
        blocks = self._own_blocks(players, jnp.where(free, balance, 0), held.astype(balance.dtype))
        return jnp.where(free, find(*blocks), 0)

    def _values(self) -> Float[Array, " edges"]:
        return jnp.concatenate([self.h.values, self.b.values, self.a.values])

    def _units(self, system: NewtonSystem) -> Float[Array, " unknowns"]:
        """A multiplier's is what pushes the variables by about one, if it can grow that large."""
        h, b, a = jax.tree.map(jnp.abs, (self.h, self.b, self.a))
        pushing = 1 / (b.transpose() @ jnp.abs(system.scale))
        of_rows = jnp.minimum(
            pushing, system.weights * (a @ system.lengths) + jnp.abs(system.shift)
        )
        parts = (h, system.lengths), (b, of_rows), (a, system.lengths)
        nodes = [matrix.spread(vector)[sum(matrix.graph.shape) :] for matrix, vector in parts]
        units = jnp.concatenate([system.lengths, of_rows, *nodes])
        return jnp.where(units > 0, units, 1)

    def _own_blocks(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        weights: Float[Array, " m"] | None = None,
    ) -> tuple[Float[Array, " edges"], Int[Array, " n"], Int[Array, " players"]]:
        """The balanced edges of `H`, or of `H + B weights A`, with the owners and the players."""
        structure, (n, m) = self.structure, self.sizes
        ones = jnp.ones_like(balance, shape=structure.size - n)
        rows = jnp.append(balance, ones if weights is None else ones.at[:m].set(weights))
        ends = structure.targets.take(rows), structure.sources.take(jnp.append(balance, ones))
        values = jnp.where((ends[0] != 0) & (ends[1] != 0), ends[0] * self._values() * ends[1], 0)
        values = values[: self.h.values.size] if weights is None else values
        return values, players.index(), jnp.arange(players.groups)
