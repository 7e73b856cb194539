"""A Jacobian that is block-diagonal plus low rank. Time and memory are linear in the blocks."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._control import fori_loop
from .._partition import Partition
from .curvature import Blocks, are_definite, are_dominant, balanced, ways_down
from .elimination import factorize, solve_square
from .jacobian import Direction, NewtonSystem, Resolve
from .structured import StructuredJacobian, times

_GROUP = 256


class LowRankJacobian(StructuredJacobian):
    """`H` is `blocks` plus `left @ right`. `A` is each block's `own` rows, then the `shared` ones.

    `B` is the transpose of `A`, but for a factor on each block's part of the shared rows: `read` in
    `A`, and `pushed` in `B`.
    """

    blocks: Float[Array, "count d d"]
    left: Float[Array, "count d k"]
    right: Float[Array, "count k d"]
    own: Float[Array, "count r d"]
    shared: Float[Array, "count s d"]
    pushed: Float[Array, " count"]
    read: Float[Array, " count"]

    @property
    def sizes(self) -> tuple[int, int]:
        count, rows, d = self.own.shape
        return count * d, count * rows + self.shared.shape[1]

    def transpose(self) -> Self:
        swapped = replace(self, pushed=self.read, read=self.pushed)
        return replace(swapped, blocks=self.blocks.mT, left=self.right.mT, right=self.left.mT)

    def times_h(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        parts = self._by_block(vector)
        total = times(self.right, parts).sum(axis=0)
        return (times(self.blocks, parts) + times(self.left, total)).ravel()

    def times_b(self, vector: Float[Array, " m"]) -> Float[Array, " n"]:
        own, shared = self._by_owner(vector)
        return (times(self.own.mT, own) + self._push(shared)).ravel()

    def times_a(self, vector: Float[Array, " n"]) -> Float[Array, " m"]:
        parts = self._by_block(vector)
        return jnp.append(times(self.own, parts), self._read(parts))

    def diagonal(self) -> Float[Array, " n"]:
        through_total = jnp.sum(self.left * self.right.mT, axis=2)
        return (jnp.diagonal(self.blocks, axis1=1, axis2=2) + through_total).ravel()

    def solve(self, system: NewtonSystem) -> tuple[Direction, Resolve]:
        """Invert each block, then solve for `right @ dx` and the shared multipliers.

        The multipliers stay unknowns. Folding their huge weights into `H` would round away the
        small curvature that one player has in a large population.
        """
        d, k = self.left.shape[1:]
        lengths, scale, diagonal = map(self._by_block, system[:3])
        weights, shared_weights = self._by_owner(system.weights)
        inverse, coupling = self._invert_blocks(lengths, scale, diagonal, weights)
        gains = jnp.append(jnp.ones(k, scale.dtype), shared_weights)
        # The common unknowns have units too: that in which each pushes the members by about one.
        parts = self.left, self.pushed[:, None, None] * self.shared.mT
        pushes = (jnp.abs(scale[:, :, None] * part) for part in parts)
        strength = jnp.concatenate([push.max(axis=(0, 1)) for push in pushes])
        units = 1 / jnp.where(strength > 0, strength, 1)
        matrix = (jnp.eye(gains.size, dtype=gains.dtype) + gains[:, None] * coupling) * units[None]
        norms = jnp.abs(matrix).max(axis=1, keepdims=True)
        factors = factorize(matrix / norms)

        def resolve(rhs: Array, shift: Array) -> Direction:
            shift, shared_shift = self._by_owner(shift)
            right_side = jnp.concatenate([self._by_block(rhs), -shift], axis=1)
            alone = times(inverse, right_side)[:, :d]
            free_run = jnp.append(times(self.right, alone).sum(0), self._read(alone))
            target = gains * free_run + jnp.append(jnp.zeros(k, rhs.dtype), shared_shift)
            common = units * factors.solve(target[:, None] / norms)[:, 0]
            push = scale * (times(self.left, common[:k]) + self._push(common[k:]))
            steps = times(inverse, right_side.at[:, :d].add(-push))
            return steps[:, :d].ravel(), jnp.append(steps[:, d:], common[k:])

        return resolve(system.rhs, system.shift), resolve

    def is_dominant(self, players: Partition, balance: Float[Array, " n"]) -> Bool[Array, ""]:
        return are_dominant(self._own(balance))

    def is_definite(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        weights: Float[Array, " m"],
        diagonal: Float[Array, " n"],
    ) -> Bool[Array, " players"]:
        normals = self._normals(balance, jnp.sqrt(weights))
        return are_definite(self._own(balance) + normals @ normals.mT, self._by_block(diagonal))

    def negative_curvature(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        free: Bool[Array, " n"],
        held: Bool[Array, " m"],
    ) -> Float[Array, " n"]:
        normals = self._normals(balance, held.astype(balance.dtype))
        return ways_down(self._own(balance), normals, self._by_block(free)).ravel()

    def _push(self, multipliers: Float[Array, " s"]) -> Float[Array, "count d"]:
        return self.pushed[:, None] * times(self.shared.mT, multipliers)

    def _read(self, parts: Float[Array, "count d"]) -> Float[Array, " s"]:
        return jnp.sum(self.read[:, None] * times(self.shared, parts), axis=0)

    def _own(self, balance: Float[Array, " n"]) -> Blocks:
        return balanced(self.blocks + self.left @ self.right, self._by_block(balance))

    def _normals(self, balance: Array, factors: Float[Array, " m"]) -> Float[Array, "count d r+s"]:
        """Each member's balanced part of its constraints' gradients, times their `factors`."""
        own, shared = self._by_owner(factors)
        shared = jnp.sqrt(self.pushed * self.read)[:, None] * shared[None]
        rows = jnp.hstack([own[..., None] * self.own, shared[..., None] * self.shared])
        return self._by_block(balance)[:, :, None] * rows.mT

    def _invert_blocks(
        self, lengths: Array, scale: Array, diagonal: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The inverses, and how the common unknowns move one another through them.

        It goes a group of blocks at a time, which keeps its temporary arrays small.
        """
        (count, d, k), size = self.left.shape, min(len(self.blocks), _GROUP)
        own = self.blocks, self.own, scale, diagonal, weights, lengths
        arrays = *own, self.left, self.right, self.shared, self.pushed, self.read

        def add_group(group: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            first = jnp.minimum(group * size, count - size)  # The last group overlaps.
            *parts, left, right, shared, pushed, read = (
                jax.lax.dynamic_slice_in_dim(array, first, size) for array in arrays
            )
            inverse = jax.vmap(_block_inverse)(*parts)
            new = (first + jnp.arange(size) >= group * size)[:, None]
            pushes = jnp.where(new, parts[2], 0)[:, :, None] * jnp.concatenate(
                [left, pushed[:, None, None] * shared.mT], axis=2
            )
            reads = jnp.concatenate([right, read[:, None, None] * shared], axis=1)
            coupling = jnp.einsum("cid,cdj->ij", reads, inverse[:, :d, :d] @ pushes)
            stored = jax.lax.dynamic_update_slice_in_dim(totals[0], inverse, first, axis=0)
            return stored, totals[1] + coupling

        side, common = d + self.own.shape[1], k + self.shared.shape[1]
        zeros = (
            jnp.zeros((count, side, side), scale.dtype),
            jnp.zeros((common, common), scale.dtype),
        )
        return fori_loop(-(-count // size), add_group, zeros)

    def _by_block(self, vector: Array) -> Array:
        return vector.reshape(self.blocks.shape[:2])

    def _by_owner(self, vector: Array) -> tuple[Array, Array]:
        count, rows, _ = self.own.shape
        return vector[: count * rows].reshape(count, rows), vector[count * rows :]


def _block_inverse(
    block: Array, own: Array, scale: Array, diagonal: Array, weights: Array, lengths: Array
) -> Array:
    """Of one block's system in its variables and its own multipliers, equilibrated for pivoting."""
    pushes = scale[:, None] * own.T
    matrix = jnp.block(
        [
            [scale[:, None] * block + jnp.diag(diagonal / lengths), pushes],
            [weights[:, None] * own, -jnp.eye(len(own), dtype=own.dtype)],
        ]
    )
    strength = jnp.abs(pushes).max(axis=0)
    columns = jnp.append(lengths, 1 / jnp.where(strength > 1e-20, strength, 1))
    rows = 1 / jnp.abs(matrix * columns[None]).max(axis=1)
    return columns[:, None] * solve_square(rows[:, None] * matrix * columns[None], jnp.diag(rows))
