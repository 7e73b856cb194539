"""Running a program that XLA has compiled on all the cores of a CPU.

A loop of small kernels keeps only one core busy, so several host threads each call the program.
"""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

from .._transforms.cores import usable_cores
from .._transforms.threads import Pool, one_blas_thread, with_these_settings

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
    with one_blas_thread(), Pool(threads) as pool:
        futures = deque(pool.submit(functools.partial(function, item)) for item in items)
        try:
            while futures:
                yield futures.popleft().result()
        finally:
            for future in futures:
                future.cancel()
