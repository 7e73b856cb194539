"""Each kind of player's part of the KKT system, differentiated by autodiff."""

import abc
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.problem import Problem, Values
from .._linalg.partition import Owned, Run
from .._native.zeros import with_structural_zeros
from .._program.held import Holding, held_at
from .._program.sparsity.factored import factored_map
from .._transforms.meshes import whole
from .._transforms.shards import vary, varying_axes

Multipliers = Float[Array, "count rows"]
# The values, the block's rows of the Hessian, and its constraints' gradients.
Linearized = tuple[Values, Float[Array, "size n"], Float[Array, "count*rows n"]]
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


def constraint_slopes(
    problem: Problem, free: Bool[Array, " n"], slopes: Float[Array, "m n"]
) -> Float[Array, "m n"]:
    """Affine ones are finite anyway. Left as they are, one matrix serves a chain's stages."""
    return slopes if problem.has_affine_constraints else finite_unless(free, slopes)


class Block(eqx.Module):
    """The players of one entry of a game, whose variables begin at `start`.

    Its functions take the flat `x` and a member's index, which is `None` except in a population.
    """

    aim: Traced | None  # The objective, or what stands for it.
    constraint_functions: tuple[Traced, ...]
    start: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)  # Of each player.
    is_affine: bool = eqx.field(static=True)  # All its constraints are known to be.
    run: Run

    @property
    def size(self) -> int:
        return math.prod(self.run.shape)

    @property
    def holds(self) -> bool:
        """Whether a function has a `stop_gradient`. Then its Hessians are not symmetric."""
        return any(isinstance(each, Holding) for each in (self.aim, *self.constraint_functions))

    def as_players_see_it(self, x: Float[Array, " n"]) -> Self:
        """With what they hold fixed taken from `x`."""
        if not self.holds:
            return self
        constraints = tuple(held_at(each, x) for each in self.constraint_functions)
        return replace(
            self, aim=self.aim and held_at(self.aim, x), constraint_functions=constraints
        )

    @abc.abstractmethod
    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " count*rows"]: ...

    @abc.abstractmethod
    def evaluate(self, x: Float[Array, " n"], multipliers: Multipliers) -> Values: ...

    @abc.abstractmethod
    def linearize(self, x: Float[Array, " n"], multipliers: Multipliers) -> Linearized: ...

    def _constraints(self, x: Array, i: Index = None) -> Float[Array, " rows"]:
        parts = [function(x, i) for function in self.constraint_functions]
        values = jnp.concatenate(parts) if parts else jnp.zeros(0, x.dtype)
        return without_infinite_limits(values)

    def _gradients(self, x: Array, i: Index = None) -> Float[Array, "rows n"]:
        if not self.rows:
            return jnp.zeros((0, x.size), x.dtype)
        # At a fixed point, nothing made from these depends on `x`, so it is made only once.
        x = jnp.zeros_like(x) if self.is_affine else x
        values, pull_back = jax.vjp(lambda x: self._constraints(x, i), x)
        units = vary(jnp.eye(self.rows, dtype=x.dtype), varying_axes(values))
        return whole(jax.vmap(pull_back)(with_structural_zeros(units))[0])

    def _full_gradient(
        self, cost: Callable[..., Any], x: Array, i: Index, multipliers: Float[Array, " rows"]
    ) -> tuple[Float[Array, " n"], Float[Array, " rows"]]:
        """`cost` takes the aim and `x`."""
        seen = self.as_players_see_it(x)

        def lagrangian(x: Array) -> tuple[Array, Array]:
            constraints = seen._constraints(x, i)
            return cost(seen.aim, x) + jnp.sum(multipliers * constraints), constraints

        # JAX 0.7.2 splits a gradient as it does the data that a function closes over.
        return whole(jax.grad(lagrangian, has_aux=True)(x))

    def _by_rows(
        self, evaluate: Callable[[Array], Values], x: Array, i: Index = None
    ) -> Linearized:
        """For a function whose Jacobian need not be symmetric."""

        def function(x: Array) -> tuple[Array, Values]:
            values = evaluate(x)
            return values.gradient, values

        rows, values = whole(jax.jacrev(function, has_aux=True)(x))
        return values, rows, self._gradients(x, i)

    def _part(self, vector: Float[Array, " n"]) -> Float[Array, " size"]:
        return vector[self.start : self.start + self.size]

    def _directions(self, x: Array, own: Int[Array, " k"]) -> Float[Array, "k n"]:
        units = (self.start + own)[:, None] == jnp.arange(x.size)[None]
        return with_structural_zeros(vary(units, varying_axes(x)).astype(x.dtype))


class PlayerBlock(Block):
    """A lone player, or the `members` of a population, whose variables lie one after another."""

    members: int | None = eqx.field(default=None, static=True)

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " count*rows"]:
        return self._each(lambda i: self._constraints(x, i))

    def costs(self, x: Float[Array, " n"]) -> Float[Array, " count"]:
        return self._each(lambda i: self.aim and self.aim(x, i))

    def evaluate(self, x: Float[Array, " n"], multipliers: Multipliers) -> Values:
        return self._each(lambda i, own: self._of_member(x, i, own), multipliers)

    def linearize(self, x: Float[Array, " n"], multipliers: Multipliers) -> Linearized:
        def member(i: Index, multipliers: Array) -> Linearized:
            if self.holds:
                return self._by_rows(lambda x: self._of_member(x, i, multipliers), x, i)

            def along(direction: Array) -> tuple[Array, Array, Array]:
                def gradient(x: Array) -> tuple[Array, Array]:
                    return self._gradient(x, i, multipliers)

                return jax.jvp(gradient, (x,), (direction,), has_aux=True)

            # A Hessian is symmetric, so a player's rows take only as many directions.
            each = self.run.shape[1]
            directions = self._directions(x, (0 if i is None else i * each) + jnp.arange(each))
            gradient, hessian, constraints = jax.vmap(along, out_axes=(None, 0, None))(directions)
            return Values(self._own(gradient, i), constraints), hessian, self._gradients(x, i)

        return self._each(member, multipliers)

    def _each(self, member: Callable[..., Any], *arguments: Array) -> Any:
        """`member(i, ...)` for every member, with the results joined along their first axis."""
        if self.members is None:
            return member(None, *(argument[0] for argument in arguments))
        stacked = jax.vmap(member)(jnp.arange(self.members), *arguments)
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), stacked)

    def _of_member(self, x: Array, i: Index, multipliers: Array) -> Values:
        gradient, constraints = self._gradient(x, i, multipliers)
        return Values(self._own(gradient, i), constraints)

    def _gradient(self, x: Array, i: Index, multipliers: Array) -> tuple[Array, Array]:
        def cost(aim: Traced | None, x: Array) -> Any:
            return 0 if aim is None else aim(x, i)[0]

        return self._full_gradient(cost, x, i, multipliers)

    def _own(self, vector: Array, i: Index) -> Array:
        return self._part(vector) if i is None else self._part(vector).reshape(self.run.shape)[i]


class OperatorBlock(Block):
    aim: Traced

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " rows"]:
        return self._constraints(x)

    def evaluate(self, x: Float[Array, " n"], multipliers: Multipliers) -> Values:
        forces, constraints = self._full_gradient(lambda *_: 0, x, None, multipliers[0])
        return Values(self.aim(x, None) + self._part(forces), constraints)

    def linearize(self, x: Float[Array, " n"], multipliers: Multipliers) -> Linearized:
        return self._by_rows(lambda x: self.evaluate(x, multipliers), x)


class OwnersBlock(Block):
    """Its only constraints are the shared ones, where each player has its own multipliers."""

    aim: Traced
    run: Owned

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " count*rows"]:
        return jnp.tile(self._constraints(x), self.run.count)

    def costs(self, x: Float[Array, " n"]) -> Float[Array, " count"]:
        return self.aim(x, None)

    def evaluate(self, x: Float[Array, " n"], multipliers: Multipliers) -> Values:
        players = jnp.arange(self.run.count)
        gradients = factored_map(
            lambda *each: self._part(self._gradient(x, *each)), players, multipliers
        )
        own = jnp.where(players[:, None] == self.run.owner[None], gradients, 0).sum(axis=0)
        return Values(own, self.constraints(x))

    def linearize(self, x: Float[Array, " n"], multipliers: Multipliers) -> Linearized:
        def row(direction: Array, player: Array, multipliers: Array) -> Array:
            return jax.jvp(lambda x: self._gradient(x, player, multipliers), (x,), (direction,))[1]

        if self.holds:
            hessian = self._by_rows(lambda x: self.evaluate(x, multipliers), x)[1]
        else:
            directions = self._directions(x, jnp.arange(self.size))
            hessian = factored_map(row, directions, self.run.owner, self.run.spread(multipliers))
        gradients = jnp.tile(self._gradients(x), (self.run.count, 1))
        return self.evaluate(x, multipliers), hessian, gradients

    def _gradient(self, x: Array, player: Int[Array, ""], multipliers: Array) -> Float[Array, " n"]:
        def cost(aim: Traced, x: Array) -> Array:
            return jnp.where(jnp.arange(self.run.count) == player, aim(x, None), 0).sum()

        return self._full_gradient(cost, x, None, multipliers)[0]
