"""A Jacobian that is block-diagonal plus low rank. Time and memory are linear in the blocks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._transforms.chunks import map_in_chunks
from .curvature import are_definite, balanced, ways_down
from .elimination import factorize
from .jacobian import Direction, NewtonSystem, Resolve
from .members import GROUP, Members
from .partition import Partition
from .stack import Stack, alone
from .structured import StructuredJacobian, times


class LowRankJacobian(StructuredJacobian):
    """`H` is `blocks` plus `left @ right`. `A` is each block's `own` rows, then `limits @ shares`.

    `B` is the transpose of `A`, but for a factor on each block's part of the shared rows: `read` in
    `A`, and `pushed` in `B`.
    """

    blocks: Stack  # Each is d by d.
    left: Stack  # d by k.
    right: Stack  # k by d.
    own: Float[Array, "count r d"]
    shares: Stack  # j by d.
    limits: Float[Array, "s j"]
    pushed: Float[Array, " count"]
    read: Float[Array, " count"]

    @property
    def sizes(self) -> tuple[int, int]:
        count, rows, d = self.own.shape
        return count * d, count * rows + len(self.limits)

    def transpose(self) -> Self:
        swapped = replace(self, pushed=self.read, read=self.pushed, blocks=self.blocks.transposed)
        return replace(swapped, left=self.right.transposed, right=self.left.transposed)

    def times_h(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        parts = self._by_block(vector)
        total = self.right.times(parts).sum(axis=0)
        return (self.blocks.times(parts) + self.left.times(total)).ravel()

    def times_b(self, vector: Float[Array, " m"]) -> Float[Array, " n"]:
        own, shared = self._by_owner(vector)
        return (times(self.own.mT, own) + self._push(shared)).ravel()

    def times_a(self, vector: Float[Array, " n"]) -> Float[Array, " m"]:
        parts = self._by_block(vector)
        return jnp.append(times(self.own, parts), self._read(parts))

    def diagonal(self) -> Float[Array, " n"]:
        return (self.blocks.diagonal + self.left.diagonal_of_product(self.right)).ravel()

    def solve(self, system: NewtonSystem) -> tuple[Direction, Resolve]:
        """Invert each block, then solve for `right @ dx` and the shared multipliers.

        The multipliers stay unknowns. Folding their huge weights into `H` would round away the
        small curvature that one player has in a large population.
        """
        k = self.left.shape[2]
        lengths, scale, diagonal = map(self._by_block, system[:3])
        weights, shared_weights = self._by_owner(system.weights)
        reads = self.right, self.shares.scaled(self.read[:, None])
        pushes = (
            self.left.scaled(scale),
            self.shares.transposed.scaled(scale * self.pushed[:, None]),
        )
        members = Members(self.blocks, self.own, scale, diagonal, weights, lengths)
        each_alone, coupling = members.invert(reads, pushes)
        mix = block_diag(jnp.eye(k, dtype=scale.dtype), self.limits)
        gains = jnp.append(jnp.ones(k, scale.dtype), shared_weights)
        # The common unknowns have units too: that in which each pushes the members by about one.
        largest = jnp.concatenate([push.largest_by_column() for push in pushes])
        strength = jnp.abs(mix * largest[None]).max(axis=1, initial=0)
        units = 1 / jnp.where(strength > 0, strength, 1)
        matrix = jnp.eye(gains.size, dtype=gains.dtype) + gains[:, None] * (mix @ coupling @ mix.T)
        norms = jnp.abs(matrix * units[None]).max(axis=1, keepdims=True)
        factors = factorize(matrix * units[None] / norms)

        def resolve(rhs: Array, shift: Array) -> Direction:
            rhs, (shift, shared_shift) = self._by_block(rhs), self._by_owner(shift)
            free, _ = each_alone(rhs, shift)
            free_run = jnp.append(self.right.times(free).sum(0), self._read(free))
            target = gains * free_run + jnp.append(jnp.zeros(k, rhs.dtype), shared_shift)
            common = units * factors.solve(target[:, None] / norms)[:, 0]
            push = scale * (self.left.times(common[:k]) + self._push(common[k:]))
            steps, multipliers = each_alone(rhs - push, shift)
            return steps.ravel(), jnp.append(multipliers, common[k:])

        return resolve(system.rhs, system.shift), resolve

    def is_dominant(self, players: Partition, balance: Float[Array, " n"]) -> Bool[Array, ""]:
        """The two parts of a block are bounded apart, so that their sum is never written out."""
        sizes, factors = self.mapped(jnp.abs), self._by_block(balance)
        rows = sizes.blocks.times(factors) + sizes.left.times(sizes.right.times(factors))
        return jnp.all(
            balance * (balance * (self.diagonal() + sizes.diagonal()) - rows.ravel()) >= 0
        )

    def is_definite(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        weights: Float[Array, " m"],
        diagonal: Float[Array, " n"],
    ) -> Bool[Array, " players"]:
        def test(own: Array, normals: Array, diagonal: Array) -> Array:
            return are_definite(own + normals @ normals.mT, diagonal)

        return self._for_each_block(test, balance, jnp.sqrt(weights), diagonal)

    def negative_curvature(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        free: Bool[Array, " n"],
        held: Bool[Array, " m"],
    ) -> Float[Array, " n"]:
        return self._for_each_block(ways_down, balance, held.astype(balance.dtype), free).ravel()

    def _for_each_block(
        self, test: Callable[..., Array], balance: Array, factors: Float[Array, " m"], rest: Array
    ) -> Array:
        """`test` of its balanced matrix, its constraints' gradients times `factors`, and `rest`."""
        of_own, of_shared = self._by_owner(factors)

        def one(member: Any) -> Array:
            blocks, left, right, shares, weight, own, balance, rest = alone(member)
            shared = (
                Stack(weight[:, None, None] * (of_shared[:, None] * self.limits)[None]) @ shares
            )
            normals = balance[:, :, None] * jnp.hstack([own, shared.entries]).mT
            return test(balanced(blocks.full + (left @ right).full, balance), normals, rest)[0]

        stacks = self.blocks, self.left, self.right, self.shares, jnp.sqrt(self.pushed * self.read)
        vectors = of_own[..., None] * self.own, self._by_block(balance), self._by_block(rest)
        return map_in_chunks(one, (*stacks, *vectors), GROUP)

    def _push(self, multipliers: Float[Array, " s"]) -> Float[Array, "count d"]:
        return self.pushed[:, None] * self.shares.transposed.times(multipliers @ self.limits)

    def _read(self, parts: Float[Array, "count d"]) -> Float[Array, " s"]:
        return self.limits @ (self.read[:, None] * self.shares.times(parts)).sum(axis=0)

    def _by_block(self, vector: Array) -> Array:
        return vector.reshape(self.blocks.shape[:2])

    def _by_owner(self, vector: Array) -> tuple[Array, Array]:
        count, rows, _ = self.own.shape
        return vector[: count * rows].reshape(count, rows), vector[count * rows :]
