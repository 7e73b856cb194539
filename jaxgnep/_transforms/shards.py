"""Values that differ between the devices of a `shard_map`.

There JAX sums over the devices any gradient in a variable that they all share. So wherever a
game's values differ between devices, its strategies must be marked as differing too.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .tracing import is_traced

T = TypeVar("T")
Axes = frozenset[Any]


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> Axes:
    """The mesh axes along which some array of `tree` differs."""
    if not in_shard_map():
        return Axes()
    return Axes().union(
        *(axes_of_type(jax.typeof(a)) for a in jax.tree.leaves(tree) if is_traced(a))
    )


def result_axes(function: Callable[..., Any], *arguments: PyTree) -> Axes:
    """Those of `function(*arguments)`, which is traced for that only inside a `shard_map`."""
    if not in_shard_map():
        return Axes()
    found = []
    jax.make_jaxpr(lambda *inputs: found.append(varying_axes(function(*inputs))))(*arguments)
    return found[0]


def carry_axes(step: Callable[[T], T], first: T) -> Axes:
    """Those that a loop's carry needs."""
    axes = varying_axes(first)
    return axes | result_axes(step, vary(first, axes))


def vary(tree: T, axes: Axes) -> T:
    """`tree`, with every array marked as differing along `axes`."""

    def mark(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return _mark(leaf, tuple(axes - varying_axes(leaf)))

    return jax.tree.map(mark, tree) if axes else tree


def axes_of_type(kind: Any) -> Axes:
    """This and `_mark` are in JAX's manual of `shard_map`, under names that have changed."""
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _mark(array: Any, axes: tuple[Any, ...]) -> Any:
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(array, axes, to="varying")
    return jax.lax.pvary(array, axes)  # type: ignore[attr-defined]
