"""Running a program that XLA has compiled on all the cores of a CPU.

A loop of small kernels keeps only one core busy, so several host threads each call the program.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

from .._transforms.hardware import Hardware, building_for, usable_cores
from .._transforms.optional import find
from .._transforms.tracing import enable_x64

S = TypeVar("S")
T = TypeVar("T")

# What a thread may set for itself alone. Under other values, `jit` would trace anew.
_THREAD_LOCAL = {"enable_x64": enable_x64} | {
    name: find(f"jax.{name}")
    for name in (
        "default_device",
        "default_matmul_precision",
        "numpy_dtype_promotion",
        "numpy_rank_promotion",
    )
}


def usable_threads() -> int:
    """One, unless other threads can be given the caller's settings."""
    is_missing = None in _THREAD_LOCAL.values()
    return 1 if is_missing or not jax.sharding.get_abstract_mesh().empty else usable_cores()


def map_in_threads(function: Callable[[S], T], items: Iterable[S], threads: int) -> Iterator[T]:
    if threads == 1:
        yield from map(function, items)
        return
    settings = _settings()

    def like_the_caller(item: S) -> T:
        with ExitStack() as stack:
            for context, value in settings:
                stack.enter_context(context(value))
            return function(item)

    pool = ThreadPoolExecutor(threads)
    # Every core is taken, and LAPACK's own threads would spin on them as they wait.
    with _thread_pools().limit(limits=1, user_api="blas"):
        try:
            yield from pool.map(like_the_caller, items)
        finally:
            pool.shutdown(cancel_futures=True)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Those of the libraries that are loaded. SciPy's, which JAX calls, comes with this package."""
    return ThreadpoolController()


def _settings() -> list[tuple[Callable, object]]:
    pairs = _THREAD_LOCAL.items()
    settings = [(context, getattr(jax.config, f"jax_{name}")) for name, context in pairs]
    return [(building_for, Hardware.current()), *settings]
