"""Turn what users pass into arrays of one dtype, so that new values never recompile."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .game import Game, entries_of, keys, label, like, with_bystanders
from .integers import fits
from .players import Bystander, Owners, Population


def working_dtype(x0: PyTree, params: PyTree) -> np.dtype:
    """The dtype of the start's float arrays; else of those in `params`; else JAX's default."""
    for tree in (x0, params):
        dtypes = {
            leaf.dtype
            for leaf in jax.tree.leaves(tree)
            if eqx.is_inexact_array(leaf) and not getattr(leaf, "weak_type", False)
            if not jnp.iscomplexobj(leaf)
        }
        if dtypes:
            wide = any(dtype.itemsize > 4 for dtype in dtypes)
            return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)
    return jax.dtypes.canonicalize_dtype(np.float64)


def as_strategies(game: Game, x: PyTree, dtype: np.dtype, batched: bool = False) -> PyTree:
    """`x` in the players' container, with every leaf an array. A list of numbers is one array."""
    strategies = list[PyTree]()
    entries = entries_of(game.players, with_bystanders(game.players, x, None), "The start")
    for key, entry in zip(keys(game.players), entries, strict=True):
        what = f"The start of {label(key)}"
        try:
            strategy = jax.tree.map(lambda leaf: cast(leaf, dtype), entry, is_leaf=_is_number_list)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} is not made of real arrays: {error}") from None
        shapes = [leaf.shape for leaf in jax.tree.leaves(strategy)]
        if batched and () in shapes:
            raise ValueError(f"{what} needs a leading axis over the batch, but is a scalar.")
        shapes = [shape[batched:] for shape in shapes]
        if not sum(map(math.prod, shapes)) and not isinstance(game.players[key], Bystander):
            raise ValueError(f"{what} is empty: every player needs a variable.")
        counts = {shape[:1] for shape in shapes}
        if isinstance(game.players[key], Population) and (len(counts) > 1 or () in counts):
            raise ValueError(
                f"{what}, a Population, needs one leading axis over its members, "
                f"but its shapes are {shapes}."
            )
        is_vector = eqx.is_array(strategy) and len(shapes[0]) == 1
        if isinstance(game.players[key], Owners) and not is_vector:
            raise ValueError(f"{what}, Owners, must be one vector, but its shapes are {shapes}.")
        strategies.append(strategy)
    return like(game.players, strategies)


def as_traced(tree: PyTree, dtype: np.dtype) -> PyTree:
    """`tree` with its Python numbers as arrays, which `jit` traces rather than hashes.

    Booleans stay, and so do the integers of an Equinox module, which are sizes by convention.
    """

    def floats(leaf: Any) -> Any:
        return np.asarray(leaf, dtype) if type(leaf) is float else leaf

    def numbers(node: Any) -> Any:
        if type(node) is not int:
            return jax.tree.map(floats, node)
        return jnp.asarray(node) if fits(node) else np.asarray(node, dtype)  # The former is weak.

    return jax.tree.map(numbers, tree, is_leaf=lambda node: isinstance(node, eqx.Module))


def cast(value: Any, dtype: np.dtype) -> ArrayLike:
    """One real array. Host values stay on the host, which is faster outside `jit`."""
    leaves = jax.tree.leaves(value)
    if any(isinstance(leaf, str) or np.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError(f"got {value!r}")
    if any(isinstance(leaf, jax.Array) for leaf in leaves):
        ready = isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type
        return value if ready else jnp.asarray(value, dtype)
    return np.asarray(value, dtype)


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        _is_number_list(item) or np.isscalar(item) or getattr(item, "ndim", None) == 0
        for item in node
    )
