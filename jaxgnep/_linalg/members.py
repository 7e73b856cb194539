"""The Newton system of each member of a population alone, in its variables and own multipliers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._transforms.control import fori_loop
from .elimination import solve_square
from .stack import Stack
from .structured import times

GROUP = 256  # Members whose full matrices are worked on at once.
_ROUNDING = 10  # In `eps`. So much of its own diagonal keeps repeated constraints solvable.

Variables = Float[Array, "count d"]
Rows = Float[Array, "count r"]
Solve = Callable[[Variables, Rows], tuple[Variables, Rows]]


class Members(NamedTuple):
    """The fields are those of a `NewtonSystem`, with `blocks` for `H` and `own` for `A`."""

    blocks: Stack
    own: Float[Array, "count r d"]
    scale: Variables
    diagonal: Variables
    weights: Rows
    lengths: Variables

    def invert(self, reads: Sequence[Stack], pushes: Sequence[Stack]) -> tuple[Solve, Array]:
        """A function from `rhs` and `shift` to the steps, and the coupling.

        That is the sum over the members of what they `read` of the steps that the `pushes` cause.
        """
        return (_by_diagonal if self.blocks.is_diagonal else _by_inverse)(self, reads, pushes)


def _by_diagonal(
    members: Members, reads: Sequence[Stack], pushes: Sequence[Stack]
) -> tuple[Solve, Array]:
    """The variables are eliminated, which leaves each member a system in its multipliers."""
    blocks, own, scale, diagonal, weights, lengths = members
    give = 1 / (scale * blocks.diagonal + diagonal / lengths)
    moves = Stack(own.mT).scaled(give * scale)  # What each multiplier does to the variables.
    feels = Stack(own).scaled(weights)
    inverse = Stack(jax.vmap(_multipliers_inverse)((feels @ moves).entries))

    def solve(rhs: Variables, shift: Rows) -> tuple[Variables, Rows]:
        multipliers = inverse.times(feels.times(give * rhs) + shift)
        return give * rhs - moves.times(multipliers), multipliers

    def coupling(read: Stack, push: Stack) -> Array:
        free = push.scaled(give)
        return read.sum_of_products(free) - (read @ moves).sum_of_products(inverse @ (feels @ free))

    return solve, jnp.block([[coupling(read, push) for push in pushes] for read in reads])


def _multipliers_inverse(response: Float[Array, "r r"]) -> Float[Array, "r r"]:
    sizes = 1 + jnp.abs(jnp.diag(response))
    matrix = response + jnp.diag(1 + _ROUNDING * jnp.finfo(sizes.dtype).eps * sizes)
    return (
        1 / matrix
        if sizes.size <= 1
        else solve_square(matrix / sizes[:, None], jnp.diag(1 / sizes))
    )


def _by_inverse(
    members: Members, reads: Sequence[Stack], pushes: Sequence[Stack]
) -> tuple[Solve, Array]:
    """It goes a group of members at a time, which keeps its temporary arrays small."""
    count, rows, d = members.own.shape
    size, dtype = min(count, GROUP), members.scale.dtype

    def add_group(group: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(group * size, count - size)  # The last group overlaps.
        (blocks, *parts), its_reads, its_pushes = jax.tree.map(
            lambda array: jax.lax.dynamic_slice_in_dim(array, first, size), (members, reads, pushes)
        )
        inverse = jax.vmap(_block_inverse)(blocks.entries, *parts)
        is_new = (first + jnp.arange(size) >= group * size)[:, None, None]
        push = jnp.where(is_new, jnp.concatenate([each.full for each in its_pushes], axis=2), 0)
        read = Stack(jnp.concatenate([each.full for each in its_reads], axis=1))
        stored = jax.lax.dynamic_update_slice_in_dim(totals[0], inverse, first, axis=0)
        return stored, totals[1] + read.sum_of_products(Stack(inverse[:, :d, :d] @ push))

    common = sum(each.shape[1] for each in reads)
    zeros = jnp.zeros((count, d + rows, d + rows), dtype), jnp.zeros((common, common), dtype)
    inverse, coupling = fori_loop(-(-count // size), add_group, zeros)

    def solve(rhs: Variables, shift: Rows) -> tuple[Variables, Rows]:
        steps = times(inverse, jnp.concatenate([rhs, -shift], axis=1))
        return steps[:, :d], steps[:, d:]

    return solve, coupling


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
