"""Internet switching (A.1, A.2, A.14) and power allocation (A.9)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import Game, Player, Population


def _load(x: PyTree) -> Array:
    return sum((jnp.sum(entry) for entry in x[1:]), jnp.sum(x[0]))


def _cost(own: Array, x: PyTree, power: int = 1) -> Array:
    load = _load(x)
    return -own / load * (1 - load) ** power


def _capacity(x: PyTree, *_: Any) -> Array:
    return _load(x) - 1


def _narrow_band(x: PyTree, _: Any) -> tuple[Array, Array]:
    return _load(x) - 1, 0.99 - _load(x)


def _first_user() -> Player:
    return Player(lambda x, _: _cost(x[0], x), lower=0.3, upper=0.5)


def a1() -> tuple[Game, PyTree]:
    others = Population(lambda x, i, _: _cost(x[1][i], x), ineq=_capacity, lower=0.01)
    return Game([_first_user(), others]), [np.zeros(()), np.zeros(9)]


def a2() -> tuple[Game, PyTree]:
    upper = [np.inf, np.inf, 0.06, 0.05]
    players: list[Player | Population] = [
        _first_user(),
        Population(lambda x, i, _: _cost(x[1][i], x, 2), ineq=_capacity, lower=0.01),
        Player(lambda x, _: _cost(x[2], x, 2), ineq=_narrow_band, lower=0.01),
        Player(lambda x, _: _cost(x[3], x), ineq=_narrow_band, lower=0.01),
        Population(lambda x, i, _: _cost(x[4][i], x), ineq=_capacity, lower=0.01, upper=upper),
    ]
    return Game(players), [np.zeros(shape) for shape in [(), 3, (), (), 4]]


def a14() -> tuple[Game, PyTree]:
    users = Population(lambda x, i, _: _cost(x[0][i], x), lower=0.01)
    return Game([users], shared_ineq=lambda x, _: _capacity(x)), [np.zeros(10)]


def a9(rate: float, gains: Float[np.ndarray, "links links channels"]) -> tuple[Game, PyTree]:
    def shortfall(x: PyTree, i: Array, _: Any) -> Array:
        received = jnp.asarray(gains)[i] * x[0]
        others = jnp.arange(len(gains)) != i
        noise = 0.3162 + jnp.sum(received, axis=0, where=others[:, None])
        return rate - jnp.sum(jnp.log2(1 + received[i] / noise))

    links = Population(lambda x, i, _: jnp.sum(x[0][i]), ineq=shortfall, lower=0.0)
    return Game([links]), [np.zeros(gains.shape[1:])]
