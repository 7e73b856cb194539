"""Running a program that XLA has compiled on all the cores of a CPU.

A loop of small kernels keeps only one core busy, so several host threads each call the program.
"""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

from .._transforms.cores import usable_cores
from .._transforms.threads import Pool, shared_by_threads, with_these_settings

S = TypeVar("S")
T = TypeVar("T")


def usable_threads() -> int:
    """One under `jax.set_mesh`, which other threads would not see."""
    return usable_cores() if jax.sharding.get_abstract_mesh().empty else 1


def map_in_threads(function: Callable[[S], T], items: Iterable[S], threads: int) -> Iterator[T]:
    if threads == 1:
        yield from map(function, items)
        return
    function = with_these_settings(function)
    with _one_blas_thread(), Pool(threads) as pool:
        futures = deque(pool.submit(functools.partial(function, item)) for item in items)
        try:
            while futures:
                yield futures.popleft().result()
        finally:
            for future in futures:
                future.cancel()


@shared_by_threads
def _one_blas_thread() -> AbstractContextManager:
    """Every core is taken, and LAPACK's own threads would spin on them as they wait."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Those of the libraries that are loaded. SciPy's, which JAX calls, comes with this package."""
    return ThreadpoolController()
