"""A batch that XLA compiles, on one device: a queue of members, solved a chunk at a time."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

from ..._program.closure import Closure
from ..._solution import Solution, Status
from ..._solvers.base import Record
from ..._transforms.chunks import map_in_chunks
from ..._transforms.control import constant, while_loop
from ..lowered import Lowered
from .members import Leaves


class _Queue(NamedTuple):
    """A ring of the members that wait, and the records of those that are done."""

    members: Int[Array, " capacity"]
    head: Int[Array, ""]
    length: Int[Array, ""]
    records: Record


def solve_queue(batched: Leaves, common: Leaves, count: Int[Array, ""], chunk: int) -> Solution:
    """Solve the first `count` members of `batched`, whose length is a multiple of `chunk`.

    A chunk's stragglers go to the back of the queue, where they meet those of other chunks. They
    start afresh there, so the queue holds only indices and a result does not depend on its chunk.
    """
    capacity = len(jax.tree.leaves(batched)[0])
    lanes = jnp.arange(chunk, dtype=jnp.int32)

    def solve_chunk(members: Array, present: Array, others_wait: Array) -> Record:
        def interrupt(done: Array, passes: Array, idle: Array) -> Bool[Array, ""]:
            """Stop once the idle lanes have wasted more passes than a rerun would cost."""
            wasted, to_repeat = _sum_over_lanes(jnp.stack([idle, jnp.where(done, 0, passes)]))
            return others_wait & (wasted > to_repeat)

        def run(member: Leaves, present: Array) -> Record:
            return Lowered(member.with_rest(common)).run(~present, interrupt)

        chosen = jax.tree.map(lambda leaf: jnp.asarray(leaf)[members], batched)
        return jax.vmap(run)(chosen, present)

    def next_chunk(queue: _Queue) -> _Queue:
        present, taken = lanes < queue.length, jnp.minimum(queue.length, chunk)
        members = queue.members[(queue.head + jnp.where(present, lanes, 0)) % capacity]
        records = solve_chunk(members, present, queue.length > chunk)
        stragglers = ~records.done
        back = (queue.head + queue.length + jnp.cumsum(stragglers, dtype=jnp.int32) - 1) % capacity
        slots = jnp.where(present, members, capacity)
        return _Queue(
            queue.members.at[jnp.where(stragglers, back, capacity)].set(members, mode="drop"),
            (queue.head + taken) % capacity,
            queue.length - taken + stragglers.sum(dtype=jnp.int32),
            jax.tree.map(
                lambda old, new: old.at[slots].set(new, mode="drop"), queue.records, records
            ),
        )

    def blank(member: Leaves) -> Record:
        return Lowered(member.with_rest(common)).record()

    # The padding keeps these records, and as a failure it costs the derivative nothing.
    shapes = jax.eval_shape(jax.vmap(blank), batched)
    records = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    unsolved = jax.tree.map(lambda code: jnp.full(capacity, code), Status.step_limit)
    records = replace(records, status=unsolved)
    queue = _Queue(jnp.arange(capacity, dtype=jnp.int32), jnp.int32(0), count, records)

    def drain() -> Record:
        return while_loop(lambda queue: queue.length > 0, next_chunk, queue).records

    # No tangent may enter the loop, even through a closure: JAX 0.7.2 fails on a second one.
    records = constant(Closure.of(drain))()
    return _solutions(batched, common, records, chunk)


@custom_vmap
def _sum_over_lanes(counts: Int[Array, " k"]) -> Int[Array, " k"]:
    """Over the innermost `vmap`. `psum` cannot do that inside a user's `shard_map`."""
    return counts


@_sum_over_lanes.def_vmap
def _add_up(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return counts.sum(axis=0, dtype=counts.dtype), False


def _solutions(batched: Leaves, common: Leaves, records: Record, chunk: int) -> Solution:
    """Derivatives too go a chunk at a time, and the backward pass keeps only the solutions."""

    @jax.checkpoint
    def solution(pair: tuple[Leaves, Record]) -> Solution:
        return Lowered(pair[0].with_rest(common)).solution(pair[1])

    return map_in_chunks(solution, (batched, records), chunk)
