"""A batch as one program, in which each device of a mesh works through its own queue."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, PartitionSpec
from jaxtyping import Array, Int

from ..._solution import Solution
from ..._transforms.meshes import axes_of_rows, resplit, whole
from ..compiler import compiled
from .lanes import solve_in_lanes
from .members import Leaves
from .queue import solve_queue
from .sizing import Needs, default_chunk, shapes_of


@compiled
def in_one_program(
    batched: Leaves, common: Leaves, size: int, chunk: int | None, mesh: Mesh | AbstractMesh
) -> Solution:
    """For a batch that is traced, or that is itself spread over hosts."""
    needs = Needs.of(shapes_of(batched, 1), shapes_of(common), mesh.abstract_mesh)
    queues = mesh.size if needs.can_be_shared_out else 1
    share = max(1, -(-size // queues))
    if needs.native_work:
        chunk, capacity = None, share
    else:
        chunks = -(-share // (chunk or default_chunk(needs, may_be_differentiated=True)))
        chunk = min(chunk, share) if chunk else -(-share // chunks)
        capacity = chunks * chunk

    def pad(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, queues * capacity - size)] + [(0, 0)] * (leaf.ndim - 1))

    counts = np.clip(size - capacity * np.arange(queues), 0, capacity).astype(np.int32)
    padded = resplit(pad, batched, mesh.axis_names if queues > 1 else ())
    solutions = on_devices(padded, common, counts, chunk, mesh)
    return resplit(lambda leaf: leaf[:size], solutions, axes_of_rows(batched))


def on_devices(
    batched: Leaves,
    common: Leaves,
    counts: Int[Any, " queues"],
    chunk: int | None,
    mesh: Mesh | AbstractMesh,
) -> Solution:
    """No device hears of the others. A lone one runs wherever its inputs are.

    Without a `chunk` it is native code.
    """
    arrays, rest = eqx.partition(common, eqx.is_array)

    def local(batched: Leaves, arrays: Leaves, counts: Array) -> Solution:
        if chunk is None:
            return solve_in_lanes(batched, eqx.combine(arrays, rest), counts[0])
        return solve_queue(batched, eqx.combine(arrays, rest), counts[0], chunk)

    if len(counts) == 1:
        return local(batched, arrays, jnp.asarray(counts))
    rows = PartitionSpec(mesh.axis_names)
    batched, counts = resplit(lambda leaf: leaf, (batched, jnp.asarray(counts)), mesh.axis_names)
    return jax.shard_map(
        local, mesh=mesh, in_specs=(rows, PartitionSpec(), rows), out_specs=rows, check_vma=False
    )(batched, whole(arrays), counts)
