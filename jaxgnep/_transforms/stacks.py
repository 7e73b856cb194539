"""Functions that see all the members of a batch as one stack, however many `vmap`s it comes of."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from .control import Condition, rarely, while_loop
from .meshes import on_each_device

T = TypeVar("T")


def of_one_member(function: Callable[..., Any]) -> Callable[..., Any]:
    """From a `function` of stacks of arrays. It has no derivative."""
    stacked = custom_vmap(function)

    def as_one_stack(*stacks: Array) -> Any:
        results = stacked(*(jax.lax.collapse(stack, 0, 2) for stack in stacks))
        leading = stacks[0].shape[:2]
        return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), results)

    @stacked.def_vmap
    def _merge_axes(size: int, batched: list[bool], *stacks: Array) -> tuple[Any, Any]:
        pairs = zip(stacks, batched, strict=True)
        full = [
            stack if has else jnp.broadcast_to(stack, (size, *stack.shape)) for stack, has in pairs
        ]
        results = on_each_device(as_one_stack, *full)
        return results, jax.tree.map(lambda _: True, results)

    def call(*arrays: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], stacked(*(array[None] for array in arrays)))

    return call


def one_by_one(
    condition: Condition, compute: Callable[..., Array], otherwise: Array, *arrays: Array
) -> Array:
    """`rarely`, for `compute(*arrays)`. Under `vmap` it runs only for the members that need it."""

    def in_turn(wanted: Bool[Array, " count"], results: Array, *stacks: Array) -> Array:
        def of_member(k: Array | int) -> Array:
            return compute(*(stack[k] for stack in stacks))

        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            left, results = carry
            k = jnp.argmax(left)
            return left.at[k].set(False), results.at[k].set(of_member(k))

        if len(wanted) == 1:
            return rarely(wanted[0], lambda: of_member(0)[None], results)
        return while_loop(lambda carry: carry[0].any(), step, (wanted, results))[1]

    return of_one_member(in_turn)(condition, otherwise, *arrays)
