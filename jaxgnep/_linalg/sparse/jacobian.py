"""A Jacobian whose three blocks are graphs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._transforms.callbacks import on_the_host
from ..._transforms.shards import vary, varying_axes
from ..jacobian import Direction, NewtonSystem, Resolve
from ..partition import Partition
from ..precision import Precision
from ..structured import StructuredJacobian
from .graph import GraphMatrix
from .inertia import OwnBlocks, strengths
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

        def resolve(rhs: Array, shift: Array) -> Direction:
            side = jnp.pad(jnp.append(rhs, -shift), (0, structure.size - n - m))
            steps = units * structure.run(structure.solver, entries, side)
            return steps[:n], steps[n : n + m]

        return resolve(system.rhs, system.shift), resolve

    def is_dominant(self, players: Partition, balance: Float[Array, " n"]) -> Bool[Array, ""]:
        """The host can afford the exact test, which also passes a convex cost of a total."""
        flat = np.full(balance.size, Precision.of(balance.dtype).flat)

        def test(blocks: OwnBlocks) -> Any:
            return blocks.are_definite(flat).all()

        return self._on_the_host(test, jnp.zeros((), bool), players, balance)

    def is_definite(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        weights: Float[Array, " m"],
        diagonal: Float[Array, " n"],
    ) -> Bool[Array, " players"]:
        none = jnp.zeros(players.groups, bool)
        return self._on_the_host(OwnBlocks.are_definite, none, players, balance, weights, diagonal)

    def negative_curvature(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        free: Bool[Array, " n"],
        held: Bool[Array, " m"],
    ) -> Float[Array, " n"]:
        precision = Precision.of(balance.dtype)
        ways = self._on_the_host(
            lambda blocks: blocks.ways_down(precision.flat),
            jnp.zeros_like(balance),
            players,
            jnp.where(free, balance, 0),
            held.astype(balance.dtype),
            stiffness=precision.stiffness,
        )
        return jnp.where(free, ways, 0)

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

    def _on_the_host(
        self,
        test: Callable[..., Any],
        otherwise: Array,
        players: Partition,
        balance: Float[Array, " n"],
        weights: Float[Array, " m"] | None = None,
        *rest: Array,
        stiffness: float | None = None,
    ) -> Array:
        """`test(blocks, *rest)` on the balanced own blocks of `H + B weights A`.

        With a `stiffness`, each owner's part of each constraint is scaled to have that.
        """
        structure, (n, m), count = self.structure, self.sizes, players.groups
        shape, dtype = otherwise.shape, otherwise.dtype
        ones = jnp.ones_like(balance, shape=structure.size - n)
        rows = jnp.append(balance, ones if weights is None else ones.at[:m].set(weights))
        ends = structure.targets.take(rows), structure.sources.take(jnp.append(balance, ones))
        values = jnp.where((ends[0] != 0) & (ends[1] != 0), ends[0] * self._values() * ends[1], 0)
        with_constraints = weights is not None

        @np.errstate(all="ignore")
        def call(values: np.ndarray, owners: np.ndarray, *rest: np.ndarray) -> np.ndarray:
            part = structure.own_blocks(owners, with_constraints)
            values = values[part.edges.positions].astype(np.float64)
            if not np.isfinite(values).all():
                return np.zeros(shape, dtype)
            if stiffness is not None:
                size = np.multiply(*strengths(part, values))[part.graph.targets]
                row = structure.edges.targets[part.edges.positions] - n
                values *= np.where((row >= 0) & (row < m) & (size > 0), stiffness / size, 1)
            return np.asarray(test(OwnBlocks(part, values, count), *rest), dtype)

        def on_each(*arguments: Array) -> Array:
            result = jax.ShapeDtypeStruct(shape, dtype)
            found = on_the_host(call, result, *arguments, vmap_method="sequential")
            return vary(found, varying_axes(arguments))

        return structure.run(on_each, values, players.index(), *rest)
