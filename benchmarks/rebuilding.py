"""A game that is built again in a loop, with other floats in its functions."""

import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from measure import Row, in_new_process, once, peak_gigabytes
from released import environment

import jaxgnep as gn

_SETTLED = 20  # Games after which the memory should not grow.


def _market(cost: float) -> tuple[gn.Game, list]:
    def firm(i: int) -> gn.Player:
        return gn.Player(lambda x, _: x[i] * (cost + i - 20 + sum(x)), lower=0.0)

    return gn.Game(list(map(firm, range(3))), shared_ineq=lambda x, _: sum(x) - 9), [1.0] * 3


def _carts(drag: float) -> tuple[gn.Game, list]:
    carts = gn.TrajectoryPopulation(
        lambda s, u, t, i, _: s + 0.1 * jnp.array([s[1], u[0] - drag * s[1]]),
        lambda s, u, t, i, _: (s[0][i, 0] - 1) ** 2 + 0.01 * u[0][i, 0] ** 2,
        initial_state=np.array([[0.0, 0.0], [-1.0, 0.0]]),
    )
    game = gn.TrajectoryGame([carts], shared_ineq=lambda s, u, t, _: s[0][1, 0] + 0.5 - s[0][0, 0])
    return game, [np.zeros((2, 20, 1))]


_GAMES = {"Three firms": (_market, 500), "Two carts over 20 stages": (_carts, 100)}


def in_a_loop() -> Iterator[Row]:
    for name, (_, count) in _GAMES.items():
        first, later, growth = in_new_process(__file__, name, env=environment())
        detail = f"{1e3 * later:.0f} ms against {first:.2g} s"
        yield Row(f"{name}: each new game", later / first, "× the first call", None, 0.2, detail)
        yield Row(f"{name}: memory over {count} games", 1e3 * growth, " MB", None, 15)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jnp.zeros(1).block_until_ready()
    (build, count), seconds, peaks = _GAMES[sys.argv[1]], [], []
    for value in np.linspace(1, 2, count).tolist():
        seconds.append(once(lambda value=value: gn.solve(*build(value), throw=True))[1])
        peaks.append(peak_gigabytes())
    print(seconds[0], np.median(seconds[1:]), peaks[-1] - peaks[_SETTLED])
