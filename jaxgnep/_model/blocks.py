"""A flat problem made of blocks of like players, differentiated by autodiff."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.dense import DenseJacobian
from .._linalg.jacobian import Jacobian
from .._platform.meshes import whole
from .._platform.shards import vary, varying_axes
from .._problem import Problem, Values

Index = Int[Array, ""] | None
Traced = Callable[[Float[Array, " n"], Index], Array]


def without_infinite_limits(constraints: Float[Array, " m"]) -> Float[Array, " m"]:
    """A constraint that is -inf becomes a constant one that holds."""
    return jnp.where(constraints == -jnp.inf, -1, constraints)


def finite_unless(free: Bool[Array, "..."], slopes: Float[Array, "..."]) -> Float[Array, "..."]:
    """A fixed variable may sit where a root or a logarithm has no finite derivative.

    Its finite slopes are kept, as they say how large a constraint's terms are.
    """
    return jnp.where(jnp.broadcast_to(free, slopes.shape) | jnp.isfinite(slopes), slopes, 0)


class Block(eqx.Module):
    """Players of one shape, whose variables lie one player after another from `start`.

    Its functions take the flat `x` and a member's index, which is `None` for a lone player.
    """

    objective: Traced | None
    constraint_functions: tuple[Traced, ...]
    members: int | None = eqx.field(static=True)
    start: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        return self.members or 1

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " count*rows"]:
        return self._each(lambda i: self._constraints(x, i))

    def evaluate(self, x: Float[Array, " n"], multipliers: Float[Array, " count*rows"]) -> Values:
        def member(i: Index, multipliers: Array) -> Values:
            gradient, constraints = self._full_gradient(x, i, multipliers)
            return Values(self._own(gradient, i), constraints)

        return self._each(member, multipliers.reshape(self.count, self.rows))

    def linearize(
        self, x: Float[Array, " n"], multipliers: Float[Array, " count*rows"]
    ) -> tuple[Values, Float[Array, "count*size n"], Float[Array, "count*rows n"]]:
        """The values, the block's rows of the Hessian, and its constraints' gradients."""

        def member(i: Index, multipliers: Array) -> tuple[Values, Array, Array]:
            def along(direction: Array) -> tuple[Array, Array, Array]:
                def gradient(x: Array) -> tuple[Array, Array]:
                    return self._full_gradient(x, i, multipliers)

                return jax.jvp(gradient, (x,), (direction,), has_aux=True)

            # A Hessian is symmetric, so a player's rows take `size` directions, not `n`.
            gradient, hessian, constraints = jax.vmap(along, out_axes=(None, 0, None))(
                self._own_directions(x, i)
            )
            values = Values(self._own(gradient, i), constraints)
            if not self.rows:
                return values, hessian, jnp.zeros((0, x.size), x.dtype)
            jacobian = jax.jacrev if self.rows < x.size else jax.jacfwd
            return values, hessian, whole(jacobian(self._constraints)(x, i))

        return self._each(member, multipliers.reshape(self.count, self.rows))

    def _each(self, member: Callable[..., Any], *arguments: Array) -> Any:
        """`member(i, ...)` for every member, with the results joined along their first axis."""
        if self.members is None:
            return member(None, *(argument[0] for argument in arguments))
        stacked = jax.vmap(member)(jnp.arange(self.members), *arguments)
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), stacked)

    def _constraints(self, x: Array, i: Index) -> Array:
        parts = [function(x, i) for function in self.constraint_functions]
        values = jnp.concatenate(parts) if parts else jnp.zeros(0, x.dtype)
        return without_infinite_limits(values)

    def _full_gradient(self, x: Array, i: Index, multipliers: Array) -> tuple[Array, Array]:
        def lagrangian(x: Array) -> tuple[Array, Array]:
            constraints = self._constraints(x, i)
            objective = 0 if self.objective is None else self.objective(x, i)[0]
            return objective + jnp.sum(multipliers * constraints), constraints

        # JAX 0.7.2 splits a gradient as it does the data that a function closes over.
        return whole(jax.grad(lagrangian, has_aux=True)(x))

    def _own(self, vector: Array, i: Index) -> Array:
        block = vector[self.start : self.start + self.count * self.size]
        return block if i is None else block.reshape(self.count, self.size)[i]

    def _own_directions(self, x: Array, i: Index) -> Array:
        own = self.start + (0 if i is None else i * self.size) + jnp.arange(self.size)
        return vary(own[:, None] == jnp.arange(x.size)[None], varying_axes(x)).astype(x.dtype)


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
        all_gradients = finite_unless(free, jnp.concatenate(gradients))
        owner = self.rows.index()[None]
        own = jnp.where(self.variables.index()[:, None] == owner, all_gradients.T, 0)
        if self.shared is not None:
            own = jnp.where(owner == self.variables.groups, self._weigh(all_gradients.T), own)
        return self._join(values), DenseJacobian(self.dense_limit, hessian, own, all_gradients)

    def _all_blocks(self) -> tuple[Block, ...]:
        return self.blocks if self.shared is None else (*self.blocks, self.shared)

    def _split(self, multipliers: Array) -> list[tuple[Block, Array]]:
        parts, start = [], 0
        for block in self._all_blocks():
            parts.append((block, multipliers[start : start + block.count * block.rows]))
            start += block.count * block.rows
        return parts

    def _join(self, values: Any) -> Values:
        gradients, constraints = zip(*values, strict=True)
        return Values(self._add_shared(gradients), jnp.concatenate(constraints))

    def _add_shared(self, parts: Any) -> Array:
        own = jnp.concatenate(parts[: len(self.blocks)])
        return own if self.shared is None else own + self._weigh(parts[-1])

    def _weigh(self, rows: Array) -> Array:
        return rows / jax.lax.broadcast_in_dim(self.variables.spread(self.weights), rows.shape, [0])
