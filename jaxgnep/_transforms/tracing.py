"""Which transformations a call is inside."""

import functools
import gc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from .optional import find

T = TypeVar("T")

enable_x64 = find("jax.enable_x64", "jax.experimental.enable_x64")
_trace_state = find("jax.extend.core.get_opaque_trace_state", "jax.core.get_opaque_trace_state")
_untraced = find("jax.extend.core.eval_context", "jax.core.eval_context")


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_transformed() -> bool:
    """Whether the caller may be inside `jit`, `vmap`, `grad` or the like."""
    return _trace_state is None or _untraced is None or _trace_state() != _untransformed()


@functools.cache
def _untransformed() -> Any:
    with _untraced():
        return _trace_state()


def untransformed(function: Callable[..., T], *arguments: Any) -> T:
    """Call it outside whatever trace or mesh is open. Those belong to a thread."""
    is_wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def call() -> T:
        with enable_x64(is_wide):
            return function(*arguments)

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


def with_gc_paused(function: Callable[[], T]) -> T:
    """`function()`, for work such as tracing, which CPython's memory management slows by a third.

    Its garbage collector would go through the many new objects in vain. And it keeps frames in
    small chunks, which a deep recursion maps and unmaps at every call that crosses into a new one.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return _in_a_large_chunk(function)
    finally:
        if was_enabled:
            gc.enable()


def _in_a_large_chunk(function: Callable[[], T]) -> T:
    return function()


# A frame of over half a megabyte gets a chunk of a whole one, whose rest serves its callees.
_in_a_large_chunk.__code__ = _in_a_large_chunk.__code__.replace(co_stacksize=2**16)
