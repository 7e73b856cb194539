"""The Arrow-Debreu economies A.10a to A.10e: firms, consumers of two kinds, and a market."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import Game, Player, Population

# Of a consumer's goods, its kind (0 or 1) and its number among all players, counted from one.
_Utility = Callable[[Array, Array, Array], Array]

_ENDOWMENTS = np.array(
    [[2, 3, 4, 1, 6, 1, 3, 6, 2, 10, 3, 4], [6, 5, 4, 3, 2, 8, 4, 6, 2, 0, 6, 0]]
)
_TASTES = np.array([[1, 2, 4, 6, 8, 7, 8, 10, 1, 5, 2, 4], [10, 6, 4, 10, 1, 2, 6, 4, 9, 4, 5, 1]])


def _economy(firms: int, consumers: int, goods: int, utility: _Utility) -> tuple[Game, PyTree]:
    kinds = (np.arange(consumers) >= consumers // 2).astype(int)
    endowments = _ENDOWMENTS[kinds, :goods].astype(float)

    def excess_demand(x: PyTree) -> Array:
        return x[1].sum(axis=0) - x[0].sum(axis=0) - endowments.sum(axis=0)

    def overspending(x: PyTree, i: Array, _: Any) -> Array:
        return x[2] @ (x[1][i] - jnp.asarray(endowments)[i])

    players: list[Player | Population] = [
        Population(
            lambda x, j, _: -x[2] @ x[0][j],
            ineq=lambda x, j, _: jnp.sum(x[0][j] ** 2) - 10 * (j + 1).astype(x[0].dtype),
            lower=0.0,
        ),
        Population(
            lambda x, i, _: (
                -utility(x[1][i], jnp.asarray(kinds)[i], (i + 1 + firms).astype(x[1].dtype))
            ),
            ineq=overspending,
            lower=0.0,
        ),
        Player(lambda x, _: -x[2] @ excess_demand(x), eq=lambda x, _: x[2].sum() - 1, lower=0.0),
    ]
    x0 = [np.zeros((firms, goods)), np.zeros((consumers, goods)), np.full(goods, 1 / goods)]
    return Game(players), x0


def _quadratic(matrices: Sequence[Any], slopes: Sequence[Any]) -> _Utility:
    def utility(z: Array, kind: Array, s: Array) -> Array:
        matrix, slope = (jnp.array(table, z.dtype)[kind] for table in (matrices, slopes))
        return z @ (slope + (1 + kind).astype(z.dtype) * s - matrix @ z / 2)

    return utility


def _logarithmic(offsets: np.ndarray) -> _Utility:
    def utility(z: Array, kind: Array, s: Array) -> Array:
        taste, offset = (jnp.array(table, z.dtype)[kind, : z.size] for table in (_TASTES, offsets))
        return (taste + s) @ jnp.log(z + offset + (2 - kind).astype(z.dtype) * s)

    return utility


def a10a() -> tuple[Game, PyTree]:
    matrices = [[[6, -2, 5], [-2, 6, -7], [5, -7, 20]], [[6, 1, 0], [1, 7, -5], [0, -5, 7]]]
    return _economy(2, 5, 3, _quadratic(matrices, [30, 30]))


def a10b() -> tuple[Game, PyTree]:
    return _economy(4, 20, 5, _logarithmic(np.array([[20, 30, 30, 40, 50], [50, 40, 30, 20, 20]])))


def a10c(first: Float[np.ndarray, "6 6"], second: Float[np.ndarray, "6 6"]) -> tuple[Game, PyTree]:
    slopes = [[50, 60, 70, 60, 60, 50], [50, 60, 50, 70, 70, 60]]
    return _economy(6, 30, 6, _quadratic([first, second], slopes))


def a10de(firms: int, consumers: int, goods: int) -> tuple[Game, PyTree]:
    offsets = [
        [50, 60, 70, 60, 60, 50, 50, 80, 60, 70, 70, 80],
        [50, 60, 50, 70, 70, 60, 50, 50, 80, 50, 60, 70],
    ]
    return _economy(firms, consumers, goods, _logarithmic(np.array(offsets)))
