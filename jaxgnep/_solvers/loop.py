"""A method's passes, from a start to the end."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.problem import Problem
from .._transforms.control import Condition, batched_with, in_any_member, while_loop
from .._transforms.meshes import on_the_mesh
from .._transforms.tracing import is_traced
from .base import Method, Record, State

# Of whether a member is done, the passes so far, and those for which it has been done.
Interrupt = Callable[[Bool[Array, ""], Int[Array, ""], Int[Array, ""]], Bool[Array, ""]]


def iterate(
    problem: Problem,
    method: Method,
    record: Record,
    warm: Condition | bool,
    interrupt: Interrupt | None = None,
    most: Int[Array, ""] | None = None,
) -> Record:
    """From the point of a new `record`, in at `most` so many passes."""
    state = method.init(problem, record.point, warm, record)

    # With a test for each member, `vmap` would copy the whole state at every pass.
    def goes_on(carry: tuple[State, Array, Array]) -> Bool[Array, ""]:
        state, passes, idle = carry
        unfinished = in_any_member(~state.record.done)
        if interrupt is None:
            return unfinished
        return unfinished & ~interrupt(state.record.done, passes, idle)

    def one_pass(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        old, passes, idle = carry
        new = method.step(problem, old)
        if most is not None:
            new = replace(
                new, record=replace(new.record, done=new.record.done | (passes + 1 >= most))
            )
        return new, passes + 1, idle + jnp.int32(old.record.done)

    causes = [leaf for leaf in jax.tree.leaves((problem, method, most)) if is_traced(leaf)]
    state, idle = batched_with(on_the_mesh((state, jnp.int32(0))), causes)
    return while_loop(goes_on, one_pass, (state, jnp.int32(0), idle))[0].record
