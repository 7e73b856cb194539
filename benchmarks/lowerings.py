"""Native code against XLA, on both sides of the size at which the library turns to XLA."""

import sys
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from measure import Row, in_new_process, once, stack
from released import environment
from structures import monotone

import jaxgnep as gn
from jaxgnep._native import choice
from jaxgnep._native.region import regions_of


def _linear_quadratic(n: int) -> gn.games.Instance:
    game, params = gn.games.linear_quadratic([n // 4] * 4), monotone(np.random.default_rng(0), n, 4)
    return gn.games.Instance(game, np.zeros((4, n // 4)), params)


# The kind of game, its size, and how many there are of it.
_CASES = [
    ("dense", 100, 1),
    ("dense", 400, 1),
    ("dense", 200, 16),
    ("lane change", 50, 1),
    ("lane change", 200, 1),
    ("charging", 30, 1),
    ("charging", 200, 1),
    ("charging", 200, 16),
]
_KINDS = {
    "dense": _linear_quadratic,
    "lane change": gn.games.lane_change,
    "charging": gn.games.charging,
}


def by_size() -> Iterator[Row]:
    for kind, size, count in _CASES:
        (entries, first, later), (_, xla_first, xla_later) = (
            in_new_process(__file__, kind, size, count, env=environment(**{choice.SWITCH: how}))
            for how in ("auto", "xla")
        )
        chosen = "XLA" if entries > choice.MOST_ENTRIES[count > 1] else "native"
        detail = (
            f"{entries / 1e6:.2g} million entries, so {chosen}; {1e3 * later:.3g} ms against "
            f"{1e3 * xla_later:.3g}; first call {first:.1f} s against {xla_first:.1f}"
        )
        work = f"{kind.capitalize()}, {size}" + f", batch of {count}" * (count > 1)
        yield Row(work, later / xla_later, "× XLA's time", detail=detail)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    choice.MOST_ENTRIES.update({False: np.inf, True: np.inf})
    (game, x0, params), count = _KINDS[sys.argv[1]](int(sys.argv[2])), int(sys.argv[3])
    call = partial(gn.solve, game, x0, params, throw=True)
    if count > 1:
        call = partial(gn.solve_batch, game, x0, stack([params] * count), throw=True)
    first, *later = (once(call)[1] for _ in range(4))
    regions = regions_of(jax.make_jaxpr(lambda: gn.solve(game, x0, params))())
    print(sum(region.size.entries for region in regions), first, min(later))
