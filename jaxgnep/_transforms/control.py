"""Control flow and gradients over pytrees."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

from .hardware import Hardware
from .meshes import on_the_mesh
from .shards import Axes, carry_axes, result_axes, vary, varying_axes

T = TypeVar("T")

Condition = Bool[Array, ""]


def select(condition: Condition, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of the same shapes and dtypes."""
    return jax.tree.map(
        lambda a, b: a if a is b else jax.lax.select(condition, a, b), if_true, if_false
    )


@custom_vmap
def in_any_member(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """`condition`, or under `vmap` whether it holds anywhere in the batch."""
    return condition


@in_any_member.def_vmap
def _over_the_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return in_any_member(condition.any()), False


@custom_vmap
def total_of_members(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count`, or under `vmap` its sum over the batch."""
    return count


@total_of_members.def_vmap
def _add_up(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return total_of_members(count.sum(dtype=count.dtype)), False


_skipped: ContextVar[list[Condition] | None] = ContextVar("skipped", default=None)


def on_the_usual_path(function: Callable[[], T]) -> tuple[T, Condition]:
    """`function()` with no branch but those that are `usually` taken, and whether that is wrong.

    The branches that it leaves out must not lie within a loop or a `jit` of its own.
    """
    token = _skipped.set(conditions := [jnp.array(False)])
    try:
        return function(), functools.reduce(jnp.logical_or, conditions)
    finally:
        _skipped.reset(token)


def _is_skipped(condition: Condition) -> bool:
    if (conditions := _skipped.get()) is not None:
        conditions.append(condition)
    return conditions is not None


def usually(condition: Condition, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds, else `otherwise`.

    An accelerator always does that work, as it would have to wait for the host to skip it.
    """
    if Hardware.current().is_accelerator:
        return select(condition, compute(), otherwise)
    return rarely(condition, compute, otherwise)


def when_any(condition: Condition, compute: Callable[[], T], otherwise: T) -> T:
    """`usually`, for work on vectors that is off the usual path."""
    return otherwise if _is_skipped(condition) else usually(condition, compute, otherwise)


def rarely(condition: Condition, compute: Callable[[], T], otherwise: T) -> T:
    """`when_any` for a loop, a solve or a decomposition, which every device skips.

    Under `vmap`, `lax.cond` always runs both branches. This skips `compute` unless some member
    of the batch needs it.
    """
    if _is_skipped(condition):
        return otherwise
    axes = varying_axes((condition, otherwise)) | result_axes(compute)
    is_wanted, is_chosen = _whether_and_where(condition)
    return jax.lax.cond(
        is_wanted,
        lambda: _settled(select(is_chosen, compute(), otherwise), axes),
        lambda: _settled(otherwise, axes),
    )


@jax.jit  # So that all branches share one trace of these.
def _whether_and_where(condition: Condition) -> tuple[Condition, Condition]:
    return in_any_member(condition), _given_any(condition)


@custom_vmap
def _given_any(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """`condition`, where some member meets it. For a lone one that is a constant."""
    return jnp.ones_like(condition)


@_given_any.def_vmap
def _for_each_member(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]


@custom_vmap
def batched_with(tree: T, causes: Any) -> T:
    """`tree`, which under `vmap` has a batch axis throughout if `causes` have one anywhere.

    Otherwise `vmap` goes through a loop's body again for each field that it finds to need one.
    """
    return tree


@batched_with.def_vmap
def _broadcast(size: int, batched: list[Any], tree: T, causes: Any) -> tuple[T, Any]:
    axes = jax.tree.map(lambda has: 0 if has else None, tuple(batched))
    full = jax.vmap(lambda tree, _: tree, axes, axis_size=size)(tree, causes)
    return batched_with(full, causes), jax.tree.map(lambda _: True, tree)


def while_loop(goes_on: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], first: T) -> T:
    """Unlike JAX's, the loops here let a carry come to differ between devices."""
    axes = carry_axes(body, first)
    return jax.lax.while_loop(
        goes_on, lambda carry: _settled(body(carry), axes), _settled(first, axes)
    )


def retrying(goes_on: Callable[[T], Condition], body: Callable[[T], T], first: T) -> T:
    """A loop that runs while any member `goes_on`, and usually only once."""
    if _skipped.get() is None:
        return while_loop(lambda carry: in_any_member(goes_on(carry)), body, first)
    _is_skipped(goes_on(once := body(first)))
    return once


def fori_loop(count: int, body: Callable[[Any, T], T], first: T) -> T:
    axes = carry_axes(lambda carry: body(0, carry), first)
    return jax.lax.fori_loop(
        0, count, lambda *both: _settled(body(*both), axes), _settled(first, axes)
    )


def scan(
    body: Callable[[T, Any], tuple[T, Any]], first: T, stacks: Any, reverse: bool = False
) -> tuple[T, Any]:
    def carried(carry: T) -> T:
        return body(carry, jax.tree.map(lambda leaf: leaf.sum(0, leaf.dtype), stacks))[0]

    def step(carry: T, entry: Any) -> tuple[T, Any]:
        carry, result = body(carry, entry)
        return _settled(carry, axes), result

    axes = carry_axes(carried, first)
    return jax.lax.scan(step, _settled(first, axes), stacks, reverse=reverse)


def _settled(tree: T, axes: Axes) -> T:
    """With the types that it has once a pass or a branch has computed it from sharded values."""
    return vary(on_the_mesh(tree), axes)


def constant(tree: T) -> T:
    """`stop_gradient` on the arrays of a pytree that holds other things too."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def only_derivative(array: Array) -> Array:
    """Zeros that have the derivative of its finite entries."""
    finite = jnp.where(jnp.isfinite(array), array, 0)
    return finite - jax.lax.stop_gradient(finite)
