"""A batch that the host feeds to one program in blocks, so that its size hardly matters."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from ..._solution import Solution
from ..._transforms.cores import usable_cores
from ..._transforms.hardware import default_device
from ..compiler import compiled
from ..threads import map_in_threads, usable_threads
from .members import Leaves
from .placement import put, sharding_of
from .sizing import Block, Needs, default_chunk, shapes_of
from .spread import on_devices

_CORES_OF_A_HOST = 16  # What several are taken to have, since all must choose the same block.


def in_blocks(
    batched: Leaves, common: Leaves, size: int, chunk: int | None, mesh: Mesh, progress: bool
) -> Solution:
    """The results are NumPy arrays, unless the batch is one whole block on one device."""
    needs = needs_of(batched, common, mesh)
    queues = mesh.size if needs.can_be_shared_out else 1
    if needs.native_work:
        cores = _CORES_OF_A_HOST if mesh.is_multi_process else usable_cores()
        threads, block = (
            1,
            Block.in_lanes(needs, needs.native_work, chunk, -(-size // queues), cores),
        )
    else:
        chunk = chunk or default_chunk(needs, may_be_differentiated=False)
        threads = min(_most_threads(needs, mesh), max(1, -(-size // (chunk * queues))))
        block = Block.of(needs, chunk, -(-size // (threads * queues)))
    is_at_home = mesh.size == 1 and mesh.devices.flat[0] == default_device()
    is_at_home = is_at_home and sharding_of((batched, common)) is None
    if is_at_home and size == block.capacity and threads == 1 and not progress:
        return _solve_block(batched, common, np.array([size], np.int32), block.chunk, mesh)
    batched = jax.tree.map(np.asarray, batched)
    if needs.can_be_shared_out and not is_at_home:
        common = put(common, mesh)  # This also draws the program to them.

    def solve(shares: Sequence[slice]) -> list[Solution]:
        counts = np.array([share.stop - share.start for share in shares], np.int32)

        def fill(leaf: np.ndarray) -> np.ndarray:
            filled = np.zeros((queues, block.capacity, *leaf.shape[1:]), leaf.dtype)
            for rows, share, count in zip(filled, shares, counts, strict=True):
                rows[:count] = leaf[share]
            return filled.reshape(queues * block.capacity, *leaf.shape[1:])

        inputs = jax.tree.map(fill, batched)
        solved = _solve_block(inputs, common, counts, block.chunk, mesh)
        return [_rows(solved, k * block.capacity, count) for k, count in enumerate(counts)]

    # The user's functions may rely on being traced in the caller's thread.
    if threads > 1 and block not in needs.traced:
        solve([slice(0, 0)] * queues)
        needs.traced.add(block)
    rounds = max(1, -(-size // (threads * queues * block.capacity)))
    ends = np.linspace(0, size, threads * queues * rounds + 1).astype(int)
    shares = [slice(*pair) for pair in pairwise(ends)]
    blocks = [shares[first : first + queues] for first in range(0, len(shares), queues)]
    parts = []
    with tqdm(total=size, unit="game", disable=not progress) as bar:
        for solved in map_in_threads(solve, blocks, threads):
            parts += solved
            bar.update(sum(len(part.success) for part in solved))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def needs_of(batched: Leaves, common: Leaves, mesh: Mesh) -> Needs:
    return _needs(shapes_of(batched, 1), shapes_of(common), mesh)


@compiled
def _needs(member: Leaves, common: Leaves, mesh: Mesh) -> Needs:
    """`jit` hands back the same object until these arguments would make it trace a block anew."""
    return Needs.of(member, common, mesh.abstract_mesh)


def _most_threads(needs: Needs, mesh: Mesh) -> int:
    # The user's own factorizations could deadlock the threads. See `_linalg/lapack.py`.
    is_unsafe = needs.calls_lapack or mesh.is_multi_process or not needs.can_be_shared_out
    if is_unsafe or mesh.devices.flat[0].platform != "cpu":
        return 1
    return max(1, usable_threads() // mesh.size)


@compiled
def _solve_block(
    batched: Leaves, common: Leaves, counts: Any, chunk: int | None, mesh: Mesh
) -> Solution:
    solutions = on_devices(batched, common, counts, chunk, mesh)
    if not mesh.is_multi_process:
        return solutions
    return jax.lax.with_sharding_constraint(solutions, NamedSharding(mesh, PartitionSpec()))


def _rows(solutions: Solution, first: int, count: int) -> Solution:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[first : first + count], solutions)
