"""Which transformations a call is inside."""

import functools
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

from .optional import find
from .threads import Pool, shared_by_threads, with_these_settings

T = TypeVar("T")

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
    with Pool() as pool:
        return pool.submit(functools.partial(with_these_settings(function), *arguments)).result()


def with_gc_paused(function: Callable[[], T]) -> T:
    """`function()`, for work such as tracing, which CPython's memory management slows by a third.

    Its garbage collector would go through the many new objects in vain. And it keeps frames in
    small chunks, which a deep recursion maps and unmaps at every call that crosses into a new one.
    """
    with _gc_paused():
        return _in_a_large_chunk(function)


@shared_by_threads
@contextmanager
def _gc_paused() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    yield
    if was_enabled:
        gc.enable()


def _in_a_large_chunk(function: Callable[[], T]) -> T:
    return function()


# A frame of over half a megabyte gets a chunk of a whole one, whose rest serves its callees.
_in_a_large_chunk.__code__ = _in_a_large_chunk.__code__.replace(co_stacksize=2**16)
