"""A batch as native code, on one device. That code shares its members among lanes and cores."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._native.choice import is_small, ruled_out
from ..._native.region import regions_of
from ..._solution import Solution
from ..._transforms.meshes import on_the_mesh
from ..compiler import compiled
from ..lowered import Lowered
from ..task import Task
from .members import Leaves


def solve_in_lanes(batched: Leaves, common: Leaves, count: Int[Array, ""]) -> Solution:
    """The first `count` members of `batched`. The rest are padding, and end at once."""
    is_padding = jnp.arange(len(jax.tree.leaves(batched)[0]), dtype=count.dtype) >= count
    return jax.vmap(lambda member, skip: _solve(member.with_rest(common), skip))(
        batched, is_padding
    )


class NativeWork(NamedTuple):
    operations: float  # Of one member.
    has_lanes: bool


def native_work(member: Leaves, common: Leaves) -> NativeWork | None:
    """`None` if a batch of such members is left to XLA."""
    if ruled_out():
        return None

    def solve_a_pair() -> Solution:
        pair = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), member)
        return solve_in_lanes(*on_the_mesh((pair, common)), jnp.int32(2))

    for region, _ in regions_of(eqx.filter_make_jaxpr(solve_a_pair)()[0]):
        return NativeWork(region.size.work, is_small(region.program, is_batch=True))
    return None


@compiled  # So that both share one trace.
def _solve(member: Task, skip: Bool[Array, ""]) -> Solution:
    return Lowered(member).solve(skip)
