"""What a kink costs: where it does no harm, and as there come to be more of them."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from measure import Row, race

import jaxgnep as gn

_GAMES, _FIRMS, _UNITS = 4096, 5, 32


def costs() -> Iterator[Row]:
    yield from _harmless()
    yield _growth("An aggregative game, 10,000 kinks against 1,000", _traders, 1000)
    yield _growth("A trajectory, 1,000 kinks against 100", _cart, 100)


def _harmless() -> Iterator[Row]:
    """Each beside the same function in a form that hides its kinks from the solver."""
    rng = np.random.default_rng(0)
    costs = rng.uniform(1, 3, (_GAMES, _FIRMS))
    first, last = rng.normal(0, 0.1, (_UNITS, _FIRMS)), rng.normal(0, 0.1, _UNITS)
    offsets = rng.choice([-9.0, 9.0], _UNITS)

    def guarded(maximum: Callable, x: list[Array], i: Array, costs: Array) -> Array:
        return x[0][i] * (costs[i] - 20 / jnp.sqrt(maximum(x[0].sum(), 1e-9)) + x[0][i])

    def learned(maximum: Callable, x: list[Array], i: Array, costs: Array) -> Array:
        premium = last @ maximum(first @ x[0] + offsets, 0.0)
        return x[0][i] * (costs[i] - 20 + x[0].sum() + premium)

    for name, loss in ("A guard", guarded), ("A ReLU network", learned):
        runs = {}
        for key, maximum in ("kinks", jnp.maximum), ("none", lambda a, b: jnp.where(a > b, a, b)):
            game = gn.Game([gn.Population(partial(loss, maximum), lower=0.0)])
            runs[key] = partial(gn.solve_batch, game, [np.ones(_FIRMS)], costs, throw=True)
        for how, change in ("", lambda run: run), (", under `jit`", jax.jit):
            timed = race({key: change(run) for key, run in runs.items()}, calls=3)
            detail = f"first calls of {timed['kinks'].first:.1f} s and {timed['none'].first:.1f} s"
            share = 100 * timed["none"].runs / timed["kinks"].runs
            yield Row(f"{name}, {_GAMES:,} games{how}", share, "% of the speed", 90, None, detail)


def _growth(name: str, build: Callable[[int], tuple], size: int) -> Row:
    runs = {k: partial(gn.solve, *build(k), throw=True) for k in (size, 10 * size)}
    few, many = race(runs, rounds=2).values()
    each = [timed.runs / int(timed.result.stats.factorizations) for timed in (few, many)]
    detail = f"{many.median:.2g} s for {many.result.stats.factorizations} factorizations"
    return Row(name, each[1] / each[0], "× the time of a step", None, None, detail)


def _traders(count: int) -> tuple:
    def loss(own: Array, total: Array, i: Array, needs: Array) -> Array:
        return (own - needs[i]) ** 2 / 2 + jnp.abs(own) + own * total / count

    return gn.AggregativeGame(loss), [np.zeros(count)], np.random.default_rng(0).normal(1, 2, count)


def _cart(horizon: int) -> tuple:
    def cost(s: list[Array], u: list[Array], t: Array, _: None) -> Array:
        return jnp.sum((s[0] - 2 * jnp.sin(t / 5)) ** 2 + u[0] ** 2 + 2 * jnp.abs(u[0]))

    player = gn.TrajectoryPlayer(lambda s, u, t, _: s + u, cost, initial_state=np.zeros(1))
    return gn.TrajectoryGame([player]), [np.zeros((horizon, 1))]
