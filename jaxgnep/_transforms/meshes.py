"""Arrays that are sharded over a mesh, whose axes may be automatic or explicit.

The user's functions see their own values as they were sharded. The solver's vectors are whole on
every device, as slicing and factorising have no rule for an array split along an explicit axis.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

T = TypeVar("T")


def mesh_in_use(tree: PyTree) -> AbstractMesh:
    """That of the context, else that of some array of `tree`. It is empty if there is none."""
    mesh = jax.sharding.get_abstract_mesh()
    others = (_sharding(leaf).mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((other for other in others if not other.empty), mesh) if mesh.empty else mesh


def on_their_mesh(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call `function` with all its arrays on one mesh, as are then those that it makes."""
    if (mesh := mesh_in_use((args, kwargs))).empty:
        return function(*args, **kwargs)
    with jax.sharding.use_abstract_mesh(mesh):
        args, kwargs = on_the_mesh((args, kwargs))
        return function(*args, **kwargs)


def instead_of_the_set_mesh(mesh: Mesh) -> AbstractContextManager:
    """Under `jax.set_mesh`, a program can run on other devices only if those are set."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(mesh)


def on_the_mesh(tree: T) -> T:
    """Put constants on the context's mesh. Otherwise `vmap` could not split them along it."""

    def join(leaf: Any) -> Any:
        is_apart = isinstance(leaf, jax.Array) and _sharding(leaf).mesh.empty
        return jax.sharding.reshard(leaf, PartitionSpec()) if is_apart else leaf

    return tree if jax.sharding.get_abstract_mesh().empty else jax.tree.map(join, tree)


def whole(tree: T) -> T:
    """`tree`, with no array split along an explicit axis."""

    def gather(leaf: Any) -> Any:
        if not _is_split(leaf):
            return leaf
        return jax.sharding.reshard(leaf, NamedSharding(_sharding(leaf).mesh, PartitionSpec()))

    return jax.tree.map(gather, tree)


def split_like(tree: T, model: PyTree) -> T:
    """`tree`, with each array split along the explicit axes that its part of `model` is."""
    return jax.tree.map(
        lambda leaf, like: jax.sharding.reshard(leaf, _sharding(like)) if _is_split(like) else leaf,
        tree,
        model,
    )


def axes_of_rows(tree: PyTree) -> tuple[Any, ...]:
    """The explicit axes along which the first axis of some array of `tree` is split."""
    specs = (_sharding(leaf).spec for leaf in jax.tree.leaves(tree))
    first = next((spec[0] for spec in specs if spec and spec[0] is not None), ())
    return first if isinstance(first, tuple) else (first,)


def resplit(function: Callable[[jax.Array], jax.Array], tree: T, axes: tuple[Any, ...]) -> T:
    """Map a `function` that may add or drop rows, and split those along `axes` if explicit."""
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    if explicit:
        rows = PartitionSpec(tuple(axis for axis in axes if axis in explicit) or None)
        function = jax.sharding.auto_axes(function, axes=explicit, out_sharding=rows)
    return jax.tree.map(function, tree)


def fits_shard_map(closed_over: PyTree, mesh: AbstractMesh) -> bool:
    """Whether a function that closes over these arrays can run on each device of `mesh`."""
    arrays = [leaf for leaf in jax.tree.leaves(closed_over) if isinstance(leaf, jax.Array)]
    others = {_sharding(array).mesh for array in arrays} - {mesh}
    is_foreign = any(other.explicit_axes for other in others) or any(map(_is_split, arrays))
    return not (mesh.empty or mesh.manual_axes or is_foreign)


def on_each_device(function: Callable[..., T], *stacks: jax.Array) -> T:
    """A `function` of rows. If those are split along an explicit axis, each device does its own."""
    if not (axes := axes_of_rows(stacks)):
        return function(*stacks)
    rows = PartitionSpec(axes)
    with jax.sharding.use_abstract_mesh(mesh_in_use(stacks)):
        return jax.shard_map(
            function, in_specs=rows, out_specs=rows, axis_names=set(axes), check_vma=False
        )(*jax.sharding.reshard(stacks, rows))


def _sharding(array: jax.Array) -> Any:
    return jax.typeof(array).sharding


def _is_split(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and any(axis is not None for axis in _sharding(leaf).spec)
