"""The jointly convex games A.11 to A.18, but for A.14, which is a network."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import Game, Player, Population


def a11() -> tuple[Game, PyTree]:
    players = [Player(lambda x, _: (x[0] - 1) ** 2), Player(lambda x, _: (x[1] - 0.5) ** 2)]
    return Game(players, shared_ineq=lambda x, _: x[0] + x[1] - 1), [np.zeros(())] * 2


def a12() -> tuple[Game, PyTree]:
    firms = Population(lambda x, i, _: x[0][i] * (x[0].sum() - 16), lower=-10.0, upper=10.0)
    return Game([firms]), [np.array([2.0, 0.0])]


def a13() -> tuple[Game, PyTree]:
    """The river basin."""

    def cost(x: PyTree, i: Array, _: Any) -> Array:
        linear, quadratic = jnp.array([[0.10, 0.01], [0.12, 0.05], [0.15, 0.01]])[i]
        return x[0][i] * (linear + quadratic * x[0][i] - 3 + 0.01 * x[0].sum())

    def pollution(x: PyTree, _: Any) -> Array:
        return jnp.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]]) @ x[0] - 100

    return Game([Population(cost, lower=0.0)], shared_ineq=pollution), [np.zeros(3)]


def a15() -> tuple[Game, PyTree]:
    """An electricity market."""

    def company(k: int, quadratic: list[float], linear: list[float], upper: list[int]) -> Player:
        def cost(x: PyTree, _: Any) -> Array:
            price = 378.4 - 2 * jnp.concatenate(x).sum()
            return x[k] @ (jnp.array(quadratic) * x[k] / 2 + jnp.array(linear, float) - price)

        return Player(cost, lower=0.0, upper=upper)

    companies = [
        company(0, [0.04], [2], [80]),
        company(1, [0.035, 0.125], [1.75, 1], [80, 50]),
        company(2, [0.0166, 0.05, 0.05], [3.25, 3, 3], [55, 30, 40]),
    ]
    return Game(companies), [np.zeros(size) for size in (1, 2, 3)]


def a16(cap: float) -> tuple[Game, PyTree]:
    """A Cournot oligopoly."""

    def cost(x: PyTree, i: Array, _: Any) -> Array:
        output, total = x[0][i], x[0].sum()
        linear, delta = jnp.array([[10, 1.2], [8, 1.1], [6, 1], [4, 0.9], [2, 0.8]])[i]
        rising = delta / (1 + delta) * 5 ** (-1 / delta) * output ** ((1 + delta) / delta)
        return linear * output + rising - 5000 ** (1 / 1.1) * output * total ** (-1 / 1.1)

    game = Game([Population(cost, lower=0.0)], shared_ineq=lambda x, _: x[0].sum() - cap)
    return game, [np.zeros(5)]


def a17() -> tuple[Game, PyTree]:
    def first(x: PyTree, _: Any) -> Array:
        (a, b), c = x
        return a**2 + a * b + b**2 + (a + b) * c - 25 * a - 38 * b

    def second(x: PyTree, _: Any) -> Array:
        (a, b), c = x
        return c**2 + (a + b) * c - 25 * c

    def limits(x: PyTree, _: Any) -> tuple[Array, Array]:
        (a, b), c = x
        return a + 2 * b - c - 14, 3 * a + 2 * b + c - 30

    players = [Player(first, lower=0.0), Player(second, lower=0.0)]
    return Game(players, shared_ineq=limits), [np.zeros(2), np.zeros(())]


def a18() -> tuple[Game, PyTree]:
    """Two firms that sell from two plants in three markets."""

    def prices(x: PyTree) -> Array:
        return jnp.array([40.0, 35, 32]) * (
            1 - x[0].sum(axis=(0, 1)) / jnp.array([500.0, 400, 600])
        )

    def price_gaps(x: PyTree, _: Any) -> Array:
        high, low = np.nonzero(1 - np.eye(3))
        return prices(x)[high] - prices(x)[low] - 1

    firms = Population(
        lambda x, i, _: (15 - prices(x)) @ x[0][i].sum(axis=0),
        ineq=lambda x, i, _: x[0][i].sum(axis=1) - jnp.array([100.0, 50]),
        lower=0.0,
    )
    return Game([firms], shared_ineq=price_gaps), [np.zeros((2, 2, 3))]
