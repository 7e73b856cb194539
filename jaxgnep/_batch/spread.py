"""Sharing a batch among devices, and on a CPU among its cores."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int
from tqdm import tqdm

from .._platform.compiler import compiled
from .._platform.programs import may_call_lapack
from .._platform.threads import enable_x64
from .._solution import Solution
from .._task import Lowered, Task
from .queue import solve_queue

_DEVICES = "jaxgnep_devices"


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (_DEVICES,), axis_types=(AxisType.Auto,))


@partial(compiled, long_running=True)
def in_one_program(batched: Task, common: Task, size: int, chunk: int, mesh: Mesh) -> Solution:
    """For a batch that is traced, or that is itself spread over hosts."""
    share = max(1, -(-size // mesh.size))
    chunk = min(chunk, share)
    capacity = -(-share // chunk) * chunk
    padding = mesh.size * capacity - size

    def pad(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, padding)] + [(0, 0)] * (leaf.ndim - 1))

    counts = np.clip(size - capacity * np.arange(mesh.size), 0, capacity).astype(np.int32)
    solutions = _on_devices(jax.tree.map(pad, batched), common, counts, chunk, mesh)
    return jax.tree.map(lambda leaf: leaf[:size], solutions)


def in_blocks(
    batched: Task, common: Task, size: int, chunk: int, mesh: Mesh, progress: bool
) -> Solution:
    """Feed one program of fixed shape from the host, and gather the results in NumPy arrays."""
    capacity = chunk * int(np.clip(2**17 // chunk, 1, 64))
    batched = jax.tree.map(np.asarray, batched)
    x64 = jax.config.read("jax_enable_x64")

    def solve_block(shares: Sequence[slice]) -> list[Solution]:
        counts = np.array([share.stop - share.start for share in shares], np.int32)

        def fill(leaf: np.ndarray) -> np.ndarray:
            block = np.zeros((mesh.size, capacity, *leaf.shape[1:]), leaf.dtype)
            for rows, share, count in zip(block, shares, counts, strict=True):
                rows[:count] = leaf[share]
            return block.reshape(mesh.size * capacity, *leaf.shape[1:])

        with enable_x64(x64):  # The caller may have set it for its own thread alone.
            block = _block(jax.tree.map(fill, batched), common, counts, chunk, mesh)
        return [_rows(block, device * capacity, count) for device, count in enumerate(counts)]

    threads = _threads(mesh)
    if threads > 1:
        program = _program(jax.tree.map(_one_row, batched), common, chunk, mesh)
        # The user's own factorizations could deadlock the threads. See `_linalg/lapack.py`.
        threads = 1 if program.calls_lapack else min(threads, max(1, size // (chunk * mesh.size)))
        # The user's functions may rely on being traced in the caller's thread.
        if threads > 1 and not program.is_traced:
            solve_block([slice(0, 0)] * mesh.size)
            program.is_traced = True
    workers = threads * mesh.size
    rounds = max(1, -(-size // (workers * capacity)))
    ends = np.linspace(0, size, workers * rounds + 1).astype(int)
    shares = [slice(*pair) for pair in pairwise(ends)]
    blocks = [shares[first : first + mesh.size] for first in range(0, len(shares), mesh.size)]
    pool, parts = ThreadPoolExecutor(threads), []
    try:
        with tqdm(total=size, unit="game", disable=not progress) as bar:
            for solved in (pool.map if threads > 1 else map)(solve_block, blocks):
                parts += solved
                bar.update(sum(len(part.success) for part in solved))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _rows(solutions: Solution, first: int, count: int) -> Solution:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[first : first + count], solutions)


@partial(compiled, long_running=True)
def _block(batched: Task, common: Task, counts: Any, chunk: int, mesh: Mesh) -> Solution:
    solutions = _on_devices(batched, common, counts, chunk, mesh)
    if not mesh.is_multi_process:
        return solutions
    return jax.lax.with_sharding_constraint(solutions, NamedSharding(mesh, PartitionSpec()))


def _on_devices(
    batched: Task, common: Task, counts: Int[Any, " devices"], chunk: int, mesh: Mesh
) -> Solution:
    """Each device works through its own queue, and hears nothing of the others."""
    arrays, rest = eqx.partition(common, eqx.is_array)

    def local(batched: Task, arrays: Task, counts: Array) -> Solution:
        return solve_queue(batched, eqx.combine(arrays, rest), counts[0], chunk)

    if mesh.size == 1 and mesh.devices[0] == jax.local_devices()[0]:
        return local(batched, arrays, jnp.asarray(counts))
    split, whole = PartitionSpec(_DEVICES), PartitionSpec()
    return jax.shard_map(
        local, mesh=mesh, in_specs=(split, whole, split), out_specs=split, check_vma=False
    )(batched, arrays, counts)


def _one_row(leaf: np.ndarray) -> np.ndarray:
    return np.zeros(leaf.shape[1:], leaf.dtype)


@dataclass(eq=False)
class _Program:
    """What the host knows of a compiled `_block`."""

    calls_lapack: bool
    is_traced: bool = False


@compiled
def _program(member: Task, common: Task, chunk: int, mesh: Mesh) -> _Program:
    """`jit` hands back the same object until these arguments would make it trace `_block` anew."""
    problem = Lowered(eqx.combine(member, common)).problem
    return _Program(may_call_lapack(jax.make_jaxpr(problem.evaluate)(*problem.zeros()[:2])))


def _threads(mesh: Mesh) -> int:
    """A loop of small kernels keeps one core busy, so a CPU device gets several at once."""
    if mesh.is_multi_process or mesh.devices[0].platform != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // mesh.size)
