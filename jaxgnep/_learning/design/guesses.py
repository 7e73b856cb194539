"""The first guesses of `design`, as one batch."""

from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._solvers.base import check_count
from ..arguments import Parameters, for_each_leaf

_REACH = 3.0  # Times the first guess, or one: how far to draw where there is no bound.


def all_guesses(parameters: Parameters, guesses: Any) -> PyTree:
    """The choice in `params`, and then the others, along a leading axis."""
    choice, rest, lower, upper = parameters
    if guesses is None:
        others = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), choice)
    elif isinstance(guesses, Integral):
        check_count(guesses, "guesses", 1)
        rng = np.random.default_rng(0)
        others = jax.tree.map(lambda *of: _drawn(rng, int(guesses) - 1, *of), choice, lower, upper)
    else:
        others = _given(choice, for_each_leaf(guesses, eqx.combine(choice, rest), None, "guesses"))

    def joined(first: Array, others: Array, low: Any, high: Any) -> Array:
        stack = jnp.concatenate([first[None], jnp.asarray(others, first.dtype)])
        low, high = (
            jnp.broadcast_to(jnp.asarray(b, first.dtype), stack.shape) for b in (low, high)
        )
        return jnp.clip(stack, low, high)

    return jax.tree.map(joined, choice, others, lower, upper)


def _drawn(rng: np.random.Generator, count: int, first: Array, lower: Any, upper: Any) -> Array:
    """A Latin hypercube, so that even a few cover each parameter's range."""
    shape = count, *first.shape
    order = rng.random(shape).argsort(axis=0)
    parts = ((order + rng.random(shape)) / max(count, 1)).astype(first.dtype)
    reach = _REACH * jnp.where(first == 0, 1, jnp.abs(first))
    low = jnp.where(jnp.isfinite(lower), lower, first - reach).astype(first.dtype)
    high = jnp.where(jnp.isfinite(upper), upper, first + reach).astype(first.dtype)
    return low[None] + parts * (high - low)[None]


def _given(choice: PyTree, guesses: PyTree) -> PyTree:
    """What they leave out stays as it is in `params`."""
    structure: Any = jax.tree.structure(choice)
    stacks = structure.flatten_up_to(_like(choice, guesses))
    pairs = list(zip(jax.tree.leaves(choice), stacks, strict=True))
    shapes = [(np.shape(stack), leaf.shape) for leaf, stack in pairs if stack is not None]
    counts = {stack[:1] for stack, _ in shapes}
    if len(counts) != 1 or () in counts or any(stack[1:] != shape for stack, shape in shapes):
        raise ValueError(
            "`guesses` must be a count, or shaped like the chosen `params` with one more axis in "
            f"front. It has the shapes {[stack for stack, _ in shapes]}, where those have "
            f"{[shape for _, shape in shapes]}."
        )
    (count,) = counts
    return structure.unflatten(
        jnp.broadcast_to(leaf, count + leaf.shape) if stack is None else stack
        for leaf, stack in pairs
    )


def _like(choice: PyTree, guesses: PyTree) -> PyTree:
    def pick(leaf: Any, stack: Any) -> Any:
        return None if leaf is None else stack

    return jax.tree.map(pick, choice, guesses, is_leaf=lambda node: node is None)
