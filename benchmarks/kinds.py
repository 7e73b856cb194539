"""A batch of each kind of game, for the checks of a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from jaxtyping import Array, PyTree
from measure import stack

import jaxgnep as gn
from jaxgnep.games import Instance

Batch = Callable[[int], Instance]  # From the number of games. All floats of `params` are stacked.


def _seeds(draw: Callable[..., Instance], count: int) -> Instance:
    instances = [draw(seed=seed) for seed in range(count)]
    return instances[0]._replace(params=stack(each.params for each in instances))


def _scaled(instance: Instance, count: int) -> Instance:
    """Its floats, each times a factor of about one."""
    factors = np.linspace(0.9, 1.1, count)

    def scaled(leaf: Any) -> Any:
        return np.multiply.outer(factors, leaf) if np.asarray(leaf).dtype.kind == "f" else leaf

    return instance._replace(params=jax.tree.map(scaled, instance.params))


def _tiers(x: PyTree, p: PyTree) -> Array:
    losses = x[0] * (x[0] + x[0].sum() - p["value"]) + jnp.maximum(x[0] - 0.5, 0)
    return jax.ops.segment_sum(losses, p["owner"], 2)


def _blur(x: PyTree, light: Array) -> Array:
    return 3 * x[0] - jnp.convolve(x[0], jnp.ones(3, x[0].dtype) / 2, "same") - light


def _owners_with_kinks() -> Instance:
    game = gn.Game([gn.Owners(_tiers, owner=lambda p: p["owner"], lower=0.0)])
    return Instance(game, [np.ones(3)], {"value": np.arange(5.0, 8), "owner": np.arange(3) % 2})


def _convolution() -> Instance:
    pupils = gn.Population(lambda x, i, _: jnp.sum((x[1][i] - x[0][i]) ** 2), upper=0.2)
    game = gn.Game([gn.Operator(_blur, lower=0.0), pupils], sparse=True)
    return Instance(game, [np.zeros(300), np.zeros((10, 2))], np.cos(np.arange(300.0)))


# How to make each, and how many games it is checked with.
KINDS: dict[str, tuple[Batch, int]] = {
    "A.16": (
        lambda n: Instance(workloads.COURNOT, workloads.start(), workloads.markets(n, np.float32)),
        4096,
    ),
    "sellers": (workloads.sellers, 4096),
    "kinked": (lambda n: _scaled(_owners_with_kinks(), n), 256),
    "aggregative": (partial(_seeds, partial(gn.games.charging, 20)), 16),
    "trajectory": (partial(_seeds, partial(gn.games.lane_change, 10)), 16),
    "sparse": (lambda n: _scaled(_convolution(), n), 4),
}


def with_gradient(kind: str, dtype: type) -> tuple[Callable[[PyTree], Any], PyTree]:
    """A function that gives a gradient and the solutions, and its argument: the batch's floats."""
    batch, count = KINDS[kind]
    game, x0, params = batch(count)
    leaves, structure = jax.tree.flatten(params)
    floats = {k: np.asarray(a, dtype) for k, a in enumerate(leaves) if a.dtype.kind == "f"}
    axes = structure.unflatten(0 if k in floats else None for k in range(len(leaves)))
    x0 = jax.tree.map(partial(np.asarray, dtype=dtype), x0)

    def loss(floats: dict[int, Array]) -> tuple[Array, gn.Solution]:
        params = structure.unflatten((dict(enumerate(leaves)) | floats).values())
        solutions = gn.solve_batch(game, x0, params, in_axes=(None, axes))
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(solutions.x)), solutions

    return jax.grad(loss, has_aux=True), floats
