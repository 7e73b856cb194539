"""A Jacobian that is a sum over stages, each of which overlaps the one before.

It is solved by a backward sweep and a forward one, in time and memory linear in the stages.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._transforms.control import scan
from .curvature import Blocks, are_dominant, balanced, projectors
from .distinct import DistinctRows, over_distinct_rows
from .elimination import Factors, factorize, solve_definite
from .jacobian import Direction, NewtonSystem, Resolve
from .lapack import eigh
from .partition import Partition
from .precision import Precision
from .stages import Chain
from .structured import StructuredJacobian, times


class ChainJacobian(StructuredJacobian):
    h: Float[Array, "count window window"]
    b: Float[Array, "count window rows"]
    a: Float[Array, "count rows window"]
    chain: Chain = eqx.field(static=True)
    distinct: DistinctRows | None = None
    ready: tuple[Float[Array, " m"], Blocks] | None = None  # Weights, and their `_penalised`.

    @property
    def sizes(self) -> tuple[int, int]:
        return self.chain.variables.size, self.chain.rows.size

    def transpose(self) -> Self:
        return type(self)(self.limit, self.h.mT, self.a.mT, self.b.mT, self.chain)

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        h, b, a = map(function, (self.h, self.b, self.a))
        return type(self)(self.limit, h, b, a, self.chain)

    def times_h(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.chain.add_up(times(self.h, self.chain.windows(vector)))

    def times_b(self, vector: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.chain.add_up(times(self.b, self.chain.rows.split(vector)))

    def times_a(self, vector: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.chain.rows.join(times(self.a, self.chain.windows(vector)))

    def diagonal(self) -> Float[Array, " n"]:
        return self.chain.add_up(jnp.diagonal(self.h, axis1=1, axis2=2))

    def ready_for(self, weights: Float[Array, " m"]) -> Self:
        return replace(self, ready=(weights, self._penalised(weights)))

    def solve(self, system: NewtonSystem) -> tuple[Direction, Resolve]:
        """Each stage's variables become an affine function of those that it inherits."""
        chain, c = self.chain, len(self.chain.carried)
        lengths, scale, diagonal, rhs, weights, shift = system
        matrices = chain.windows(scale)[:, :, None] * self._penalised(weights)
        matrices *= chain.windows(lengths)[:, None, :]

        def by_stage(rhs: Array, shift: Array) -> Array:
            return chain.variables.split(rhs - scale * self.times_b(shift))

        def backward(later: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Any]:
            matrix, diagonal, rhs = stage
            later = chain.embed(later, 0)
            pivot = matrix[c:, c:] + jnp.diag(diagonal) + chain.embed(later[:, :c], 1)
            factors = factorize(pivot, c + 1)
            policy = factors.solve(jnp.column_stack([matrix[c:, :c], later[:, c] - rhs]))
            passed = jnp.pad(matrix[:c, :c], [(0, 0), (0, 1)]) - matrix[:c, c:] @ policy
            return passed, (factors, policy)

        stages = matrices, chain.variables.split(diagonal), by_stage(rhs, shift)
        last = jnp.zeros((c, c + 1), rhs.dtype)
        factors, policies = scan(backward, last, stages, reverse=True)[1]

        def direction(offsets: Array, shift: Array) -> Direction:
            step = lengths * self._forward(-policies[:, :, :c], -offsets)
            return step, weights * self.times_a(step) + shift

        def backward_again(
            later: Array, stage: tuple[Array, Factors, Array]
        ) -> tuple[Array, Array]:
            coupling, factors, rhs = stage
            offset = factors.solve((chain.embed(later, 0) - rhs)[:, None])[:, 0]
            return -times(coupling, offset), offset

        def resolve(rhs: Array, shift: Array) -> Direction:
            stages = matrices[:, :c, c:], factors, by_stage(rhs, shift)
            offsets = scan(backward_again, last[:, c], stages, reverse=True)[1]
            return direction(offsets, shift)

        return direction(policies[:, :, c], shift), resolve

    def is_dominant(self, players: Partition, balance: Float[Array, " n"]) -> Bool[Array, ""]:
        return are_dominant(self._own(players, balanced(self.h, self.chain.windows(balance))))

    def is_definite(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        weights: Float[Array, " m"],
        diagonal: Float[Array, " n"],
    ) -> Bool[Array, " players"]:
        matrices = balanced(self._penalised(weights), self.chain.windows(balance))
        _, feedbacks = self._cholesky_sweep(self._own(players, matrices), diagonal)
        return jnp.full(players.groups, jnp.isfinite(feedbacks).all())

    def negative_curvature(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        free: Bool[Array, " n"],
        held: Bool[Array, " m"],
    ) -> Float[Array, " n"]:
        """It finds one direction, at the first pivot of the Cholesky sweep that fails."""
        chain, precision = self.chain, Precision.of(balance.dtype)
        moves = chain.windows(jnp.where(free, balance, 0))
        normals = jnp.where(chain.rows.split(held)[:, None, :], moves[:, :, None] * self.b, 0)
        matrices = balanced(self.h, moves) + precision.stiffness * projectors(normals)
        margin = jnp.full_like(balance, precision.flat)
        pivots, feedbacks = self._cholesky_sweep(self._own(players, matrices), margin)
        sound = jnp.isfinite(feedbacks).all(axis=(1, 2))
        stage = jnp.sum(~sound) - 1
        kick = eigh(jnp.nan_to_num(pivots[stage]))[1][:, 0]
        kicks = jnp.zeros_like(pivots[:, 0]).at[stage].set(kick)
        way = self._forward(jnp.where(sound[:, None, None], feedbacks, 0), kicks)
        return jnp.where(sound.all(), 0, way)

    def _penalised(self, weights: Float[Array, " m"]) -> Blocks:
        """Each stage's part of `H + B weights A`."""
        if self.ready is not None and self.ready[0] is weights:
            return self.ready[1]

        def matrices(b: Array, weights: Array, a: Array) -> Blocks:
            return self.h + (b * weights[:, None, :]) @ a

        by_stage = self.chain.rows.split(weights)
        return over_distinct_rows(self.distinct, matrices, self.b, by_stage, self.a, self.h)

    def _own(self, players: Partition, matrices: Blocks) -> Blocks:
        """Without the entries that link two players."""
        owner = self.chain.windows(players.index())[:, :, None]
        return jnp.where(owner == owner.mT, matrices, 0)

    def _cholesky_sweep(self, matrices: Blocks, diagonal: Float[Array, " n"]) -> tuple[Array, ...]:
        """Each stage's pivot and feedback. A pivot that is not positive makes the rest NaN."""
        chain, c = self.chain, len(self.chain.carried)

        def backward(later: Array, stage: tuple[Array, Array]) -> tuple[Array, Any]:
            matrix, diagonal = stage
            pivot = matrix[c:, c:] + jnp.diag(diagonal) + chain.embed(chain.embed(later, 0), 1)
            feedback = -solve_definite(pivot, matrix[c:, :c])
            return matrix[:c, :c] + matrix[:c, c:] @ feedback, (pivot, feedback)

        stages = matrices, chain.variables.split(diagonal)
        return scan(backward, jnp.zeros((c, c), diagonal.dtype), stages, reverse=True)[1]

    def _forward(self, feedbacks: Array, offsets: Array) -> Float[Array, " n"]:
        def forward(inherited: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            own = times(stage[0], inherited) + stage[1]
            return own[np.array(self.chain.carried)], own

        first = jnp.zeros(len(self.chain.carried), offsets.dtype)
        return self.chain.variables.join(scan(forward, first, (feedbacks, offsets))[1])
