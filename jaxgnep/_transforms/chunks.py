"""Mapping over a stack that is too large to take at once."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")


def map_in_chunks(function: Callable[[Any], T], stacks: Any, chunk: int) -> T:
    """`vmap`, `chunk` entries at a time.

    `lax.map` with a `batch_size` compiles a remainder apart, and fails on an empty result.
    """
    count = len(jax.tree.leaves(stacks)[0])
    chunk = min(chunk, count)
    chunks = -(-count // chunk)

    def split(leaf: Array) -> Array:
        padded = jnp.concatenate([leaf, leaf[: -count % chunk]])
        return padded.reshape(chunks, chunk, *leaf.shape[1:])

    results = jax.lax.map(jax.vmap(function), jax.tree.map(split, stacks))
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * chunk, *leaf.shape[2:])[:count], results)
