"""A method's passes, from a start to the end."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.problem import Problem
from .._program.fusible import fusible
from .._program.hoisting import hoisted
from .._transforms.control import (
    Condition,
    batched_with,
    in_any_member,
    on_the_usual_path,
    select,
    total_of_members,
    while_loop,
)
from .._transforms.hardware import Hardware
from .._transforms.meshes import on_the_mesh
from .._transforms.tracing import is_traced
from .base import Method, Record, State

# Of whether a member is done, the passes so far, and those for which it has been done.
Interrupt = Callable[[Bool[Array, ""], Int[Array, ""], Int[Array, ""]], Bool[Array, ""]]


class _Carry(NamedTuple):
    state: State
    passes: Int[Array, ""]
    idle: Int[Array, ""]  # The passes for which it has been done.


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
    def goes_on(carry: _Carry) -> Bool[Array, ""]:
        unfinished = in_any_member(~(done := carry.state.record.done))
        if interrupt is None:
            return unfinished
        return unfinished & ~interrupt(done, carry.passes, carry.idle)

    def one_pass(carry: _Carry) -> _Carry:
        old, passes, idle = carry
        new = method.step(problem, old)
        if most is not None:
            new = replace(
                new, record=replace(new.record, done=new.record.done | (passes + 1 >= most))
            )
        return _Carry(new, passes + 1, idle + jnp.int32(old.record.done))

    def with_usual_passes(carry: _Carry) -> _Carry:
        return _usual_passes(method, one_pass, one_pass(carry))

    has_two_loops = Hardware.current().is_accelerator and method.has_a_usual_path(state)
    causes = [leaf for leaf in jax.tree.leaves((problem, method, most)) if is_traced(leaf)]
    first = batched_with(on_the_mesh(_Carry(state, jnp.int32(0), jnp.int32(0))), causes)
    with jax.named_scope("passes"):
        last = while_loop(goes_on, with_usual_passes if has_two_loops else one_pass, first)
    return last.state.record


def _usual_passes(method: Method, one_pass: Callable[[_Carry], _Carry], first: _Carry) -> _Carry:
    """Passes without the rare branches, which an accelerator pays for even if none is taken.

    A member that needs one waits, until half of those that are not done do.
    """

    attempt = hoisted(lambda carry: on_the_usual_path(lambda: one_pass(carry)), first, fusible)

    def goes_on(both: tuple[_Carry, Condition]) -> Condition:
        carry, waits = both
        votes = jnp.where(carry.state.record.done, 0, jnp.where(waits, jnp.int32(-1), 1))
        return total_of_members(votes) > 0

    def usual_pass(both: tuple[_Carry, Condition]) -> tuple[_Carry, Condition]:
        old, waits = both
        new, needs_more = attempt(old)
        waits |= needs_more
        kept = select(waits & ~old.state.record.done, old, new)
        return kept, waits | ~method.is_usual(kept.state)

    with jax.named_scope("usual_passes"):
        return while_loop(goes_on, usual_pass, (first, ~method.is_usual(first.state)))[0]
