"""Values that differ between the devices of a `shard_map`.

There JAX sums over the devices any gradient in a variable that they all share. So wherever a
game's values differ between devices, its strategies must be marked as differing too.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

T = TypeVar("T")
Axes = frozenset[Any]


def varying_axes(tree: PyTree) -> Axes:
    """The mesh axes along which some array of `tree` differs."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))


def result_axes(function: Callable[..., Any], *arguments: PyTree) -> Axes:
    """Those of `function(*arguments)`, which is traced for that only inside a `shard_map`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    results = jax.make_jaxpr(function)(*arguments).out_avals
    return frozenset().union(*(result.manual_axis_type.varying for result in results))


def carry_axes(step: Callable[[T], T], first: T) -> Axes:
    """Those that a loop's carry needs."""
    axes = varying_axes(first)
    return axes | result_axes(step, vary(first, axes))


def vary(tree: T, axes: Axes) -> T:
    """`tree`, with every array marked as differing along `axes`."""

    def mark(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")

    return jax.tree.map(mark, tree) if axes else tree
