"""A Jacobian that is a sum over stages, each of which overlaps the one before.

It is solved by a backward sweep and a forward one, in time and memory linear in the stages.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from .._control import when_any
from .._partition import Partition
from .._precision import Precision
from .elimination import solve_definite, solve_square
from .jacobian import NewtonSystem
from .lapack import eigh
from .structured import StructuredJacobian, times


@dataclass(frozen=True)
class Stages:
    """A flat vector that is a series of arrays of shape (count, width), one for each width."""

    count: int
    widths: tuple[int, ...]

    def split(self, flat: Shaped[Array, " size"]) -> Shaped[Array, "count width"]:
        parts = jnp.split(flat, self.count * np.cumsum(self.widths[:-1], dtype=int))
        pairs = zip(parts, self.widths, strict=True)
        return jnp.hstack([part.reshape(self.count, width) for part, width in pairs])

    def join(self, table: Shaped[Array, "count width"]) -> Shaped[Array, " size"]:
        parts = jnp.split(table, np.cumsum(self.widths[:-1], dtype=int), axis=1)
        return jnp.concatenate([part.ravel() for part in parts])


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
        source = np.full(sum(self.variables.widths), len(self.carried))
        source[np.array(self.carried)] = np.arange(len(self.carried))
        padding = [(0, int(k == axis)) for k in range(carried.ndim)]
        return jnp.take(jnp.pad(carried, padding), source, axis=axis, mode="clip")


class ChainJacobian(StructuredJacobian):
    h: Float[Array, "count window window"]
    b: Float[Array, "count window rows"]
    a: Float[Array, "count rows window"]
    chain: Chain = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.chain.variables.count * sum(self.chain.variables.widths)

    def transpose(self) -> Self:
        return replace(self, h=self.h.mT, b=self.a.mT, a=self.b.mT)

    def times_h(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.chain.add_up(times(self.h, self.chain.windows(vector)))

    def times_b(self, vector: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.chain.add_up(times(self.b, self.chain.rows.split(vector)))

    def times_a(self, vector: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.chain.rows.join(times(self.a, self.chain.windows(vector)))

    def row_norms(self) -> Float[Array, " m"]:
        return self.chain.rows.join(jnp.linalg.norm(self.a, axis=2))

    def solve(self, system: NewtonSystem) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        """Each stage's variables become an affine function of those that it inherits."""
        chain, c = self.chain, len(self.chain.carried)
        scale, diagonal, rhs, weights, shift = system
        matrices = self.h + (self.b * chain.rows.split(weights)[:, None, :]) @ self.a
        matrices *= chain.windows(scale)[:, :, None]
        rhs -= scale * self.times_b(shift)

        def backward(later: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            matrix, diagonal, rhs = stage
            later = chain.embed(later, 0)
            pivot = matrix[c:, c:] + jnp.diag(diagonal) + chain.embed(later[:, :c], 1)
            policy = solve_square(pivot, jnp.column_stack([matrix[c:, :c], later[:, c] - rhs]))
            return jnp.pad(matrix[:c, :c], [(0, 0), (0, 1)]) - matrix[:c, c:] @ policy, policy

        stages = matrices, chain.variables.split(diagonal), chain.variables.split(rhs)
        _, policies = jax.lax.scan(backward, jnp.zeros((c, c + 1), rhs.dtype), stages, reverse=True)
        step = self._forward(-policies[:, :, :c], -policies[:, :, c])
        return step, weights * self.times_a(step) + shift

    def negative_curvature(
        self,
        blocks: Partition,
        scale: Float[Array, " n"],
        free: Bool[Array, " n"],
        held: Bool[Array, " m"],
    ) -> tuple[Float[Array, " blocks"], Float[Array, " n"]]:
        """By a backward Cholesky sweep. It finds one direction, at the first pivot that fails."""
        chain, c, precision = self.chain, len(self.chain.carried), Precision.of(scale.dtype)
        owner, moves = chain.windows(blocks.index())[:, :, None], chain.windows(free)[:, :, None]
        normals = jnp.where(moves & chain.rows.split(held)[:, None, :], self.b, 0)
        lengths = jnp.linalg.norm(normals, axis=1, keepdims=True)
        normals /= jnp.where(lengths > 0, lengths, 1)
        matrices = chain.windows(scale)[:, :, None] * self.h
        matrices += precision.stiffness * normals @ normals.mT
        matrices = jnp.where(moves & moves.mT & (owner == owner.mT), matrices, 0)
        margin = precision.flat * jnp.eye(matrices.shape[1] - c, dtype=scale.dtype)

        def backward(later: Array, matrix: Array) -> tuple[Array, Any]:
            pivot = matrix[c:, c:] + margin + chain.embed(chain.embed(later, 0), 1)
            feedback = -solve_definite(pivot, matrix[c:, :c])
            return matrix[:c, :c] + matrix[:c, c:] @ feedback, (pivot, feedback)

        _, (pivots, feedbacks) = jax.lax.scan(backward, 0 * margin[:c, :c], matrices, reverse=True)
        sound = jnp.isfinite(feedbacks).all(axis=(1, 2))

        def direction() -> tuple[Array, Array]:
            stage = jnp.sum(~sound) - 1
            values, vectors = eigh(jnp.nan_to_num(pivots[stage]))
            kick = jnp.zeros_like(pivots[:, 0]).at[stage].set(vectors[:, 0])
            way = self._forward(jnp.where(sound[:, None, None], feedbacks, 0), kick)
            value = jnp.minimum(values[0], -precision.flat)
            return jnp.where(blocks.max(jnp.abs(way)) > 0, value, 0), way / jnp.abs(way).max()

        nothing = jnp.zeros(blocks.groups, scale.dtype), jnp.zeros_like(scale)
        return when_any(~sound.all(), direction, nothing)

    def _forward(self, feedbacks: Array, offsets: Array) -> Float[Array, " n"]:
        def forward(inherited: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            own = times(stage[0], inherited) + stage[1]
            return own[np.array(self.chain.carried)], own

        first = jnp.zeros(len(self.chain.carried), offsets.dtype)
        return self.chain.variables.join(jax.lax.scan(forward, first, (feedbacks, offsets))[1])
