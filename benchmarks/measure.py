"""Timing, and the rows of the report."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

RUNS = 3  # Of every timing. `run.py` may change it.
_LONG = 15.0  # Seconds. A call that takes longer is timed only once.


class Row(NamedTuple):
    work: str
    values: Any  # One for each run, or one for all.
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def value(self) -> float:
        return float(np.median(self.values))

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
    runs: np.ndarray  # Seconds: the best round of each.

    @property
    def median(self) -> float:
        return float(np.median(self.runs))


def once(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def race(
    functions: Mapping[Any, Callable[[], Any]], rounds: int = 5, calls: int = 1
) -> dict[Any, Timing]:
    """They take turns of so many `calls`, so that a slow spell of the machine hits all of them."""
    firsts = {name: once(function) for name, function in functions.items()}
    times: dict[Any, list[float]] = {name: [] for name in functions}
    for _ in range(RUNS * rounds):
        for name, function in functions.items():
            past = times[name]
            is_long = past and past[-1] > _LONG
            past.append(past[-1] if is_long else min(once(function)[1] for _ in range(calls)))
    return {
        name: Timing(*first, np.reshape(times[name], (RUNS, rounds)).min(axis=1))
        for name, first in firsts.items()
    }


def repeated(function: Callable[[], Any]) -> np.ndarray:
    """Its numbers, with a last axis over the runs."""
    return np.stack([function() for _ in range(RUNS)], axis=-1)


def in_new_process(script: str, *arguments: Any, **options: Any) -> np.ndarray:
    """The numbers on the last line that it prints."""
    output = subprocess.check_output([sys.executable, script, *map(str, arguments)], **options)
    return np.array(output.splitlines()[-1].split(), float)


def peak_gigabytes() -> float:
    """Of this process, on Linux. `getrusage` would count the memory of its parent too."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text() if status.exists() else "")
    return int(peak[1]) * 1024 / 1e9 if peak else np.nan


def stack(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(tree: Any, index: int | slice) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
