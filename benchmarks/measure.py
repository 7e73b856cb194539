"""Timing, and the rows of the report."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np


class Row(NamedTuple):
    work: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def target(self) -> str:
        if self.at_least is not None:
            return f"≥ {self.at_least:g}: {'met' if self.value >= self.at_least else 'MISSED'}"
        if self.at_most is not None:
            return f"≤ {self.at_most:g}: {'met' if self.value <= self.at_most else 'MISSED'}"
        return ""


class Timing(NamedTuple):
    result: Any
    first: float  # Seconds, with compilation.
    best: float


def once(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def race(
    functions: Mapping[Any, Callable[[], Any]], rounds: int = 5, calls: int = 1
) -> dict[Any, Timing]:
    """They take turns of so many `calls`, so that a slow spell of the machine hits all of them."""
    firsts = {name: once(function) for name, function in functions.items()}
    times = [
        {name: min(once(function)[1] for _ in range(calls)) for name, function in functions.items()}
        for _ in range(rounds)
    ]
    return {name: Timing(*first, min(t[name] for t in times)) for name, first in firsts.items()}


def stack(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
