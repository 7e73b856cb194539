"""A flat problem made of blocks of players, with a dense Jacobian."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.problem import Problem, Values
from .._linalg.dense import DenseJacobian
from .._linalg.jacobian import Jacobian
from .blocks import Block, constraint_slopes


class BlockProblem(Problem):
    """The constraints with a common multiplier form one more block, which owns all of `x`."""

    blocks: tuple[Block, ...]
    shared: Block | None

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return jnp.concatenate([block.constraints(x) for block in self._all_blocks()])

    def evaluate(self, x: Float[Array, " n"], multipliers: Float[Array, " m"]) -> Values:
        return self._join([block.evaluate(x, part) for block, part in self._split(multipliers)])

    def linearize(
        self, x: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> tuple[Values, Jacobian]:
        self.dense_limit.check(x.size + multipliers.size, x.size, x.dtype)
        parts = [block.linearize(x, part) for block, part in self._split(multipliers)]
        values, hessians, gradients = zip(*parts, strict=True)
        free = ~self.is_fixed
        hessian = jnp.where(free[:, None] & free[None], self._add_shared(hessians), 0)
        all_gradients = seen = constraint_slopes(self, free, jnp.concatenate(gradients))
        if any(block.holds for block in self._all_blocks()):
            views = [(block.as_players_see_it(x), part) for block, part in self._split(multipliers)]
            seen = jnp.concatenate([block.linearize(x, part)[2] for block, part in views])
            seen = constraint_slopes(self, free, seen)
        owner = self.rows.index()[None]
        own = jnp.where(self.variables.index()[:, None] == owner, seen.T, 0)
        if self.shared is not None:
            own = jnp.where(owner == self.variables.groups, self._weigh(seen.T), own)
        jacobian = DenseJacobian(self.dense_limit, hessian, own, all_gradients)
        return self._join(values), jacobian.examined(self.has_affine_constraints)

    @property
    def has_affine_constraints(self) -> bool:
        return all(block.is_affine for block in self._all_blocks())

    def _all_blocks(self) -> tuple[Block, ...]:
        return self.blocks if self.shared is None else (*self.blocks, self.shared)

    def _split(self, multipliers: Array) -> list[tuple[Block, Array]]:
        parts, start = [], 0
        for block in self._all_blocks():
            shape = block.run.count, block.rows
            parts.append((block, multipliers[start : start + shape[0] * shape[1]].reshape(shape)))
            start += shape[0] * shape[1]
        return parts

    def _join(self, values: Any) -> Values:
        gradients, constraints = zip(*values, strict=True)
        return Values(self._add_shared(gradients), jnp.concatenate(constraints))

    def _add_shared(self, parts: Any) -> Array:
        own = jnp.concatenate(parts[: len(self.blocks)])
        return own if self.shared is None else own + self._weigh(parts[-1])

    def _weigh(self, rows: Array) -> Array:
        return rows / jax.lax.broadcast_in_dim(self.variables.spread(self.weights), rows.shape, [0])
