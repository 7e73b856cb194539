"""Calling NumPy code from a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree


def on_the_host(
    function: Callable[..., PyTree], results: PyTree, *arguments: PyTree, **options: Any
) -> PyTree:
    """`jax.pure_callback`, with NumPy arrays as the arguments.

    It runs in one of XLA's threads, where `with jax.enable_x64(True)` does not hold and JAX would
    round 64-bit numbers. So each of those travels as two 32-bit words.
    """
    arguments = jax.tree.map(jnp.asarray, arguments)
    dtypes = jax.tree.map(lambda array: array.dtype, arguments)

    def call(*words: PyTree) -> PyTree:
        found = function(*jax.tree.map(_from_words, words, dtypes))
        return jax.tree.map(lambda like, array: _as_words(array, like.dtype), results, found)

    shapes = jax.eval_shape(lambda tree: jax.tree.map(_split, tree), results)
    found = jax.pure_callback(call, shapes, *jax.tree.map(_split, arguments), **options)
    return jax.tree.map(lambda like, words: _joined(words, like.dtype), results, found)


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize == 8 and dtype.kind in "fiu"


def _split(array: Array) -> Array:
    return jax.lax.bitcast_convert_type(array, np.uint32) if _is_wide(array.dtype) else array


def _joined(words: Array, dtype: np.dtype) -> Array:
    return jax.lax.bitcast_convert_type(words, dtype) if _is_wide(dtype) else words


def _from_words(words: Array, dtype: np.dtype) -> np.ndarray:
    return (
        np.asarray(words, order="C").view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(words)
    )


def _as_words(array: Any, dtype: np.dtype) -> np.ndarray:
    array = np.asarray(array, dtype, order="C")
    return array[..., None].view(np.uint32) if _is_wide(dtype) else array
