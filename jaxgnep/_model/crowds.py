"""The gradients of many players at about the cost of one, where each reads few things."""

from dataclasses import fields

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.problem import Values
from .._linalg.partition import Owned
from .._linalg.sparse.own import OwnPart
from .._program.calls import has_reverse_rule
from .._program.flat import Program
from .._program.sparsity.derivative import SparseDerivative
from .._transforms.shards import vary, varying_axes
from .._transforms.tracing import is_traced
from .blocks import Block, Linearized, Multipliers, OwnersBlock, PlayerBlock


class _Crowd(Block):
    """One sparse Jacobian of all the Lagrangians, of which each player takes its own entries."""

    inner: Block
    slopes: SparseDerivative
    own: OwnPart = eqx.field(static=True)

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " count*rows"]:
        return self.inner.constraints(x)

    def evaluate(self, x: Float[Array, " n"], multipliers: Multipliers) -> Values:
        own = self.own(self.slopes(self._part(x), x, multipliers)).transpose()
        return Values(own @ jnp.ones_like(x, shape=self.run.count), self.constraints(x))

    def linearize(self, x: Float[Array, " n"], multipliers: Multipliers) -> Linearized:
        return self.inner.linearize(x, multipliers)


def sharing_work(block: Block, x: Float[Array, " n"], most: int) -> Block:
    """`block` itself if it has one player, or an ownership that is traced."""
    run = block.run
    if not isinstance(block, PlayerBlock | OwnersBlock) or run.count == 1:
        return block
    owners = run.owner if isinstance(run, Owned) else np.arange(run.count).repeat(run.each)
    if is_traced(owners):
        return block

    def lagrangians(own: Array, x: Array, multipliers: Multipliers) -> Array:
        seen = block.as_players_see_it(x)
        x = jnp.concatenate([x[: block.start], own, x[block.start + block.size :]])
        constraints = seen.constraints(x).reshape(multipliers.shape)
        return seen.costs(x) + jnp.sum(multipliers * constraints, axis=1)

    multipliers = vary(jnp.zeros((run.count, block.rows), x.dtype), varying_axes(x))
    arguments = x[: block.size], x, multipliers
    if has_reverse_rule(Program.of(jax.make_jaxpr(lagrangians)(*arguments))):
        return block
    slopes = SparseDerivative.of(lagrangians, *arguments, most=most)
    own = OwnPart.of(slopes.graph, np.arange(run.count), np.clip(owners, 0, run.count - 1))
    common = {field.name: getattr(block, field.name) for field in fields(Block)}
    return _Crowd(**common, inner=block, slopes=slopes, own=own)
