"""The two kinds of native code against XLA, on both sides of the library's choice."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from measure import Row, in_new_process, once, stack
from released import environment
from structures import monotone

import jaxgnep as gn
from jaxgnep._native import choice
from jaxgnep._native.graph import graph


def _linear_quadratic(n: int) -> gn.games.Instance:
    game, params = gn.games.linear_quadratic([n // 4] * 4), monotone(np.random.default_rng(0), n, 4)
    return gn.games.Instance(game, np.zeros((4, n // 4)), params)


# The kind of game, its size, and how many there are of it.
_CASES = [
    ("dense", 100, 1),
    ("dense", 260, 1),
    ("dense", 200, 16),
    ("lane change", 50, 1),
    ("lane change", 150, 1),
    ("charging", 15, 1),
    ("charging", 90, 1),
    ("charging", 50, 16),
]
_KINDS = {
    "dense": _linear_quadratic,
    "lane change": gn.games.lane_change,
    "charging": gn.games.charging,
}


def _call(kind: str, size: int, count: int) -> tuple[Callable[[Any], gn.Solution], Any]:
    game, x0, params = _KINDS[kind](size)
    if count == 1:
        return partial(gn.solve, game, x0), params
    return partial(gn.solve_batch, game, x0), stack([params] * count)


def by_size() -> Iterator[Row]:
    for kind, size, count in _CASES:
        cells, arrays, xla = (
            in_new_process(
                __file__, kind, size, count, how, env=environment(**{choice.SWITCH: switch})
            )
            for how, switch in (("cells", "auto"), ("arrays", "auto"), ("xla", "xla"))
        )
        has_loops = "loops" in gn.lowerings(*_call(kind, size, count))[0].reason
        detail = (
            f"{'arrays' if has_loops else 'lanes'} are chosen; "
            f"{', '.join(f'{1e3 * each[1]:.3g}' for each in (cells, arrays, xla))} ms; "
            f"first calls {', '.join(f'{each[0]:.1f}' for each in (cells, arrays, xla))} s"
        )
        later, xla_later = (arrays if has_loops else cells)[1], xla[1]
        work = f"{kind.capitalize()}, {size}" + f", batch of {count}" * (count > 1)
        yield Row(work, later / xla_later, "× XLA's time", detail=detail)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    choice.is_small = lambda *_: sys.argv[4] == "cells"
    graph.MOST_CELLS *= 10
    solve, params = _call(sys.argv[1], *map(int, sys.argv[2:4]))
    first, *later = (once(lambda: solve(params, throw=True))[1] for _ in range(6))
    print(first, min(later))
