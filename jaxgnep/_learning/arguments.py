"""Reading the arguments of `fit`: which parameters are trained, their bounds, and the data."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._model.data import as_arrays
from .._transforms.tracing import is_traced


class Parameters(NamedTuple):
    """`params`, divided into the `weights` that are trained and the `rest`.

    `lower` and `upper` have one bound for each leaf of `weights`.
    """

    weights: PyTree
    rest: PyTree
    lower: PyTree
    upper: PyTree


def divide(params: PyTree, lower: PyTree, upper: PyTree, frozen: PyTree) -> Parameters:
    """Pick the floats of `params` that are not frozen, and give each of them its bounds."""
    params = as_arrays(params, "params", keep_ranges=True)
    params = jax.tree.map(lambda p: jnp.asarray(p, float) if isinstance(p, float) else p, params)
    trained = jax.tree.map(
        lambda leaf, still: eqx.is_inexact_array(leaf) and not _as_flag(still),
        params,
        for_each_leaf(frozen, params, False, "frozen"),
    )
    weights, rest = eqx.partition(params, trained)
    if not jax.tree.leaves(weights):
        raise ValueError(
            "`params` has nothing to train or choose: it needs floats that are not frozen."
        )
    low, high = [
        eqx.filter(for_each_leaf(bound, params, default, name), trained)
        for bound, default, name in [(lower, -np.inf, "lower"), (upper, np.inf, "upper")]
    ]
    if any(
        not any(map(is_traced, pair)) and np.any(np.greater(*pair))
        for pair in zip(*map(jax.tree.leaves, (low, high)), strict=True)
    ):
        raise ValueError("A bound on `params` has lower > upper.")
    return Parameters(weights, rest, low, high)


def as_observations(data: PyTree) -> PyTree:
    """Convert `data` to arrays, and check that they share a leading axis that is not empty."""
    data = jax.tree.map(jnp.asarray, as_arrays(data, "data"))
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(f"The arrays of `data` need one leading axis, but have shapes {shapes}.")
    return data


def _as_flag(value: Any) -> bool:
    if np.ndim(value):
        raise ValueError("`frozen` takes one flag for a whole array. Equal bounds fix an entry.")
    return bool(value)


def for_each_leaf(spec: PyTree, tree: PyTree, default: Any, name: str) -> PyTree:
    """Expand `spec`, the argument called `name`, to one value for each leaf of `tree`.

    A number stands for a whole branch, and whatever `spec` leaves out gets `default`.
    """
    if spec is None or eqx.is_array_like(spec):
        return jax.tree.map(lambda _: default if spec is None else spec, tree)
    if eqx.is_array(tree):
        return np.asarray(spec)
    if isinstance(spec, dict) and isinstance(tree, dict):
        if unknown := set(spec) - set(tree):
            raise ValueError(f"`{name}` names {sorted(unknown)}, which `params` does not have.")
        return {key: for_each_leaf(spec.get(key), tree[key], default, name) for key in tree}
    if callable(spec) and not isinstance(spec, eqx.Module):
        return default
    branches, structure = eqx.tree_flatten_one_level(tree)
    pairs = zip(structure.flatten_up_to(spec), branches, strict=True)
    return structure.unflatten(for_each_leaf(*pair, default, name) for pair in pairs)
