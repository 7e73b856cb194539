"""Problems of a leader and followers from the literature, with their best values.

They come by way of the collections MacMPEC and BOLIB. Each is the arguments of `design`.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxgnep as gn


class Bilevel(NamedTuple):
    best: float
    game: gn.Game
    y0: np.ndarray
    params: object
    objective: object  # Of the followers' strategies and `params`.
    options: dict = {}  # noqa: RUF012
    accuracy: float = 1e-5

    def design(self, **more):
        options = {k: _of_solution(v) if callable(v) else v for k, v in self.options.items()}
        arguments = self.game, [self.y0], self.params, _of_solution(self.objective)
        return gn.design(*arguments, **(options | more))


@cache  # So that a second call compiles nothing.
def _of_solution(function):
    return lambda solution, p: function(solution.x[0], p)


def follower(cost, ineq=None, **bounds):
    limits = ineq and (lambda y, x: jnp.stack(ineq(y[0], x)))
    return gn.Game([gn.Player(lambda y, x: jnp.sum(cost(y[0], x)), ineq=limits, **bounds)])


def nearest(lower, upper):
    return follower(lambda y, x: (y - x) ** 2, lower=lower, upper=upper)


ONE, TWO = np.zeros(()), np.zeros(2)
PROBLEMS = {
    "Stackelberg": Bilevel(
        -9800 / 3,
        follower(lambda y, x: y**2 + x * y / 2 - 100 * y, lower=0.0),
        ONE,
        0.0,
        lambda y, x: x**2 / 2 + x * y / 2 - 95 * x,
        {"lower": 0.0, "upper": 200.0},
    ),
    "DeSilva": Bilevel(
        -1,
        nearest(0.5, 1.5),
        TWO,
        TWO,
        lambda y, x: jnp.sum(x**2 - 2 * x + y**2),
        {"lower": 0.0, "upper": 2.0},
    ),
    "Falk and Liu": Bilevel(
        -2.25, nearest(0.5, 1.5), TWO, TWO, lambda y, x: jnp.sum(x**2 - 3 * x + y**2)
    ),
    "Shimizu and Aiyoshi": Bilevel(
        225,
        nearest(0.0, 10.0),
        TWO,
        np.array([5.0, 14.0]),
        lambda y, x: (x[0] - 30) ** 2 + (x[1] - 20) ** 2 - 20 * y[0] + 20 * y[1],
        {"ineq": lambda y, x: [30 - x[0] - 2 * x[1], x[0] + x[1] - 25, x[1] - 15]},
    ),
    "Bard": Bilevel(
        17,
        follower(
            lambda y, x: (y - 1) ** 2 - 1.5 * x * y,
            lambda y, x: [y - 3 * x + 3, 2 * x - 8 - y, y + x - 7],
            lower=0.0,
        ),
        ONE,
        1.5,
        lambda y, x: (x - 5) ** 2 + (2 * y + 1) ** 2,
        {"lower": 0.0},
    ),
    "Clark and Westerberg": Bilevel(
        5,
        follower(
            lambda y, x: (y - 5) ** 2, lambda y, x: [y - 2 * x - 1, x + 2 - 2 * y, x + 2 * y - 14]
        ),
        ONE,
        0.0,
        lambda y, x: (x - 3) ** 2 + (y - 2) ** 2,
        {"lower": 0.0, "upper": 8.0, "guesses": 8},
    ),
    "Bard, linear": Bilevel(
        -12,
        follower(
            lambda y, x: y,
            lambda y, x: [3 - x - y, y - 2 * x, 2 * x + y - 12, 3 * x - 2 * y - 4],
            lower=0.0,
        ),
        ONE,
        2.5,
        lambda y, x: x - 4 * y,
        {"lower": 0.0, "guesses": 4},
    ),
    "Shimizu and Aiyoshi, coupled": Bilevel(
        100,
        follower(
            lambda y, x: (x + 2 * y - 30) ** 2, lambda y, x: [x + y - 20], lower=0.0, upper=20.0
        ),
        ONE,
        0.0,
        lambda y, x: x**2 + (y - 10) ** 2,
        {"lower": 0.0, "upper": 15.0, "ineq": lambda y, x: y - x},
    ),
    "Aiyoshi and Shimizu": Bilevel(
        0,
        follower(
            lambda y, x: (y - x + 20) ** 2, lambda y, x: [2 * y - x + 10], lower=-10.0, upper=20.0
        ),
        TWO,
        TWO,
        lambda y, x: jnp.sum(2 * x - 3 * y) - 60,
        {"lower": 0.0, "upper": 50.0, "ineq": lambda y, x: x.sum() + y[0] - 2 * y[1] - 40},
    ),
    "Candler and Townsley": Bilevel(
        -29.2,
        follower(
            lambda y, x: y[0] + y[1] + 2 * y[2],
            lambda y, x: [
                y[1] + y[2] - y[0] - 1,
                2 * x[0] - y[0] + 2 * y[1] - y[2] / 2 - 1,
                2 * x[1] + 2 * y[0] - y[1] - y[2] / 2 - 1,
            ],
            lower=0.0,
        ),
        np.zeros(3),
        TWO,
        lambda y, x: -8 * x[0] - 4 * x[1] + 4 * y[0] - 40 * y[1] - 4 * y[2],
        {"lower": 0.0, "guesses": 8},
    ),
}

MIRRLEES = Bilevel(
    1.0018,
    follower(
        lambda y, x: -x * jnp.exp(-((y + 1) ** 2)) - jnp.exp(-((y - 1) ** 2)), lower=-2.0, upper=2.0
    ),
    np.ones(()),
    0.5,
    lambda y, x: (x - 2) ** 2 + (y - 1) ** 2,
    accuracy=1e-4,
)

# Murphy, Sherali and Soyster's five firms, of which the first leads.
_COSTS, _BETAS = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])


def _firm_loss(q, total, k, p):
    beta = jnp.asarray(_BETAS)[k]
    cost = jnp.asarray(_COSTS)[k] * q + beta / (1 + beta) * 5 ** (-1 / beta) * q ** (1 + 1 / beta)
    return cost - q * (5000 / total) ** (1 / p["gamma"])


def _leading_firm(y, p):
    return _firm_loss(p["output"], p["output"] + y.sum(), 0, p)


_FIRMS = gn.Population(
    lambda y, i, p: _firm_loss(y[0][i], p["output"] + y[0].sum(), i + 1, p),
    lower=0.0,
    upper=lambda p: p["limit"],
)
_MARKET = gn.Game([_FIRMS])
for limit, gamma, best in [
    (150.0, 1.0, -343.34526),
    (150.0, 1.1, -203.15507),
    (150.0, 1.5, -19.15407),
    (50.0, 1.0, -346.89319),
    (40.0, 1.1, -224.03720),
    (25.0, 1.5, -22.83712),
]:
    PROBLEMS[f"five firms, {limit:g}, {gamma:g}"] = Bilevel(
        best,
        _MARKET,
        np.full(4, 10.0),
        {"output": min(75.0, limit), "limit": limit, "gamma": gamma},
        _leading_firm,
        {"lower": 0.0, "upper": limit, "frozen": {"limit": True, "gamma": True}},
    )

_OUTRATA = follower(
    lambda y, p: y @ p["h"] @ y / 2 - y @ p["c"] @ p["x"],
    lambda y, _: [y[1] - 0.333 * y[0] - 2, y[0] - 0.333 * y[1] - 2],
    lower=0.0,
)


def _outrata(y, p):
    return p["r"] * p["x"] @ p["x"] + ((y[0] - 3) ** 2 + (y[1] - 4) ** 2) / 2 - 12.5


_FIRST, _SECOND = np.array([[1.0, -2], [-2, 5]]), np.array([[1.0, 3], [3, 10]])
for k, (r, h, c, best) in enumerate(
    [
        (0.1, _FIRST, np.eye(2), -8.917203),
        (1.0, _FIRST, np.eye(2), -7.578458),
        (0.0, _SECOND, np.eye(2), -11.998499),
        (0.1, _SECOND, np.eye(2), -3.6),
        (0.1, _SECOND, np.array([[-1.0, 2], [3, -3]]), -3.92),
    ]
):
    frozen = {"frozen": {"r": True, "h": True, "c": True}}
    PROBLEMS[f"Outrata {k + 1}"] = Bilevel(
        best, _OUTRATA, TWO, {"x": TWO, "r": r, "h": h, "c": c}, _outrata, frozen
    )

_SLOPES = np.array([1, 1.5, 0.8, 1.2, 2, 0.9, 1.8, 1.1])


def _prices(y, x):
    return x[:8] + x[8] * y.sum() ** 2


PROBLEMS["a shared limit"] = Bilevel(
    0.520965,
    gn.Game(
        [gn.Population(lambda y, i, x: ((_SLOPES * y[0] + _prices(y[0], x)) * y[0])[i], lower=0.0)],
        shared_ineq=lambda y, _: y[0].sum() - 1,
    ),
    np.zeros(8),
    np.r_[np.full(8, -2.5), 0.1],
    lambda y, x: (y.sum() - 0.9) ** 2 + 0.1 * jnp.sum((x[:8] + 2) ** 2) - 0.3 * _prices(y, x) @ y,
    {"lower": np.r_[np.full(8, -5.0), 0], "upper": np.r_[np.zeros(8), 0.2]},
)

# Hearn and Ramana's nine nodes. A link has a tail, a head, a free time and a capacity.
_LINKS = np.array(
    [
        *[(1, 5, 5, 12), (1, 6, 6, 18), (2, 5, 3, 35), (2, 6, 9, 35), (5, 6, 9, 20), (6, 5, 4, 11)],
        *[(5, 7, 2, 11), (5, 9, 8, 26), (6, 8, 6, 33), (6, 9, 7, 32), (9, 7, 4, 26), (9, 8, 8, 30)],
        *[(7, 8, 2, 19), (8, 7, 4, 36), (7, 3, 3, 25), (7, 4, 6, 24), (8, 3, 8, 39), (8, 4, 6, 43)],
    ]
)
_OUTFLOW = (np.eye(10)[_LINKS[:, 0]] - np.eye(10)[_LINKS[:, 1]]).T[1:]
_SUPPLY = np.array([[30.0, 0, -10, -20, 0, 0, 0, 0, 0], [0, 70, -30, -40, 0, 0, 0, 0, 0]])


def _times(flows):
    return _LINKS[:, 2] * 1.0 * (1 + 0.15 * (flows.sum(axis=0) / (_LINKS[:, 3] * 1.0)) ** 4)


_DRIVERS = gn.Operator(
    lambda v, tolls: jnp.tile(_times(v[0]) + 100 * tolls, (2, 1)),
    eq=lambda v, _: v[0] @ _OUTFLOW.T - _SUPPLY,
    lower=0.0,
)
PROBLEMS["nine nodes"] = Bilevel(
    2253.918,
    gn.Game([_DRIVERS]),
    np.zeros((2, 18)),
    np.ones(18),
    lambda v, _: v.sum(axis=0) @ _times(v),
    {"lower": 0.0},
    accuracy=1e-3,
)
