"""Kinds of game on which a solver has called a wrong point a success, or has failed."""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import jaxgnep as gn

from .scoring import Family, Outcome, Setting, distance, seeded, without_solution

_COUNT = 100


def _quadratic_cost(x: PyTree, i: Array, p: PyTree) -> Array:
    d = x[0] - p["origin"]
    halved = jnp.where(jnp.arange(3)[:, None] == i, d / 2, d).ravel()
    return d[i] @ (p["Q"].reshape(3, 3, 9)[i] @ halved + p["c"].reshape(3, 3)[i])


QUADRATIC = gn.Game(
    [
        gn.Population(
            _quadratic_cost,
            lower=lambda p: p["origin"] + p["lower"].reshape(3, 3),
            upper=lambda p: p["upper"].reshape(3, 3),
        )
    ],
    shared_ineq=lambda x, p: p["A"] @ (x[0] - p["origin"]).ravel() - p["b"],
)


def planted_quadratic(seed: int, origin: float = 0.0) -> tuple[np.ndarray, PyTree]:
    """A strongly monotone game of three players, and its solution. The first bound is active."""
    rng = np.random.default_rng(seed)
    root, skew, rows = rng.normal(size=(9, 9)), rng.normal(size=(9, 9)), rng.normal(size=(4, 9))
    matrix = (
        root @ root.T / 9 + np.eye(9) + (skew - skew.T) * np.kron(1 - np.eye(3), np.ones((3, 3)))
    )
    x, active, held = np.round(8 * rng.normal(size=9)) / 8, rng.random(4) < 0.5, rng.random(9) < 0.2
    held[0], active[-1] = True, False
    forces = rows.T @ (active * rng.uniform(0.5, 5, 4)) - held * rng.uniform(0.5, 5, 9)
    return origin + x, {
        "Q": matrix,
        "c": -matrix @ x - forces,
        "A": rows,
        "b": rows @ x + ~active,
        "lower": np.where(held, x, -np.inf),
        "upper": np.full(9, np.inf),
        "origin": origin,
    }


def _starts(origin: float) -> dict[str, PyTree]:
    return {"zeros": [np.zeros((3, 3))], "origin": [np.full((3, 3), origin)]}


def _far_origin(setting: Setting) -> Iterator[Outcome]:
    origin = 1e3 if setting.is_single else 1e6
    for seed in range(_COUNT):
        answer, params = planted_quadratic(seed, origin)
        for name, x0 in _starts(origin).items():
            solution, error = setting.solve(QUADRATIC, x0, params), partial(distance, answer)
            yield setting.judge(f"{seed} {name}", solution, error, (1e-8, 3e-4))


def _narrow_miss(setting: Setting) -> Iterator[Outcome]:
    origin, gap = (1e3, 1.0) if setting.is_single else (1e6, 0.01)
    for seed in range(_COUNT):
        _, p = planted_quadratic(seed, origin)
        p["A"][-1], p["b"][-1] = -p["A"][0], -p["b"][0] - gap
        for name, x0 in _starts(origin).items():
            yield without_solution(f"{seed} {name}", setting.solve(QUADRATIC, x0, p))


def _big_cost(setting: Setting) -> Iterator[Outcome]:
    for seed in range(_COUNT):
        answer, p = planted_quadratic(seed)
        p["c"][0] += 1e9 if setting.is_single else 1e15
        solution = setting.solve(QUADRATIC, [np.zeros((3, 3))], p)
        yield setting.judge(seed, solution, partial(distance, answer))


def _no_limit(setting: Setting) -> Iterator[Outcome]:
    for seed in range(_COUNT):
        answer, p = planted_quadratic(seed)
        p["lower"], p["upper"][:], p["b"][-1] = np.maximum(p["lower"], -1e20), 1e20, 1e20
        solution = setting.solve(QUADRATIC, [np.zeros((3, 3))], p)
        yield setting.judge(seed, solution, partial(distance, answer))


def _margins(x: PyTree, demand: Array) -> Array:
    return x[0].sum() + x[0][1:] - demand


# The leader's output comes first, and the followers' conditions are its constraints.
LEADER = gn.Game(
    [
        gn.Player(
            lambda x, demand: x[0][0] * (x[0].sum() - demand),
            ineq=lambda x, demand: -_margins(x, demand),
            eq=lambda x, demand: x[0][1:] * _margins(x, demand),
            lower=0.0,
        )
    ]
)


def _bundles(consumers: int, goods: int) -> gn.Population:
    return gn.Population(
        lambda x, i, p: -jnp.prod(x[0][i] ** p["shares"][i]),
        ineq=lambda x, i, p: x[1] @ (x[0][i] - p["owned"][i]),
        lower=np.zeros((consumers, goods)),
    )


def _excess_supply(x: PyTree, p: PyTree) -> Array:
    return (p["owned"] - x[0]).sum(axis=0)


def exchange_error(x: PyTree, p: PyTree) -> float:
    """Cobb-Douglas demands are linear in wealth, so the prices span a matrix's null space."""
    shares, owned = p["shares"] / p["shares"].sum(axis=1, keepdims=True), p["owned"]
    prices = np.linalg.svd(shares.T @ owned - np.diag(owned.sum(axis=0)))[2][-1]
    return np.abs((x[0] - shares * (owned @ prices)[:, None] / prices) / owned.sum(axis=0)).max()


NO_NUMERAIRE = gn.Game(
    [
        gn.Population(lambda x, i, _: -jnp.prod(x[0][i]), ineq=_bundles(2, 2).ineq, lower=0.0),
        gn.Operator(_excess_supply, lower=0.0),
    ]
)
EXCHANGE = gn.Game(
    [
        _bundles(3, 3),
        gn.Player(
            lambda x, p: x[1] @ _excess_supply(x, p),
            lower=np.array([1.0, 0, 0]),
            upper=np.array([1.0, np.inf, np.inf]),
        ),
    ]
)


def _two_traders(rng: np.random.Generator) -> tuple[PyTree, PyTree]:
    owned = rng.integers(1, 5, (2, 2)) * np.array([[1.0, 1], [1, 0]])
    return [np.zeros((2, 2)), np.ones(2)], {"shares": np.ones((2, 2)), "owned": owned}


def _specialists(rng: np.random.Generator) -> tuple[PyTree, PyTree]:
    shares, owned = rng.dirichlet(np.full(3, 10.0), 3), np.diag(rng.uniform(100, 1000, 3))
    return [np.ones((3, 3)), np.ones(3)], {"shares": shares, "owned": owned}


def _one_has_nothing(rng: np.random.Generator) -> tuple[PyTree, PyTree]:
    x0, p = _specialists(rng)
    return x0, p | {"owned": rng.uniform(1, 10, (3, 3)) * np.array([[1], [1], [0]])}


def lubrication(n: int = 100, load: float = 2.832, speed: float = 6.057) -> gn.games.Instance:
    """Kostreva's elastohydrodynamic contact: the film's offset, and the pressures."""
    d, nodes = 5 / n, np.arange(n + 1)
    weights, a = np.where(nodes % n, 1, 0.5), (nodes[None] - nodes[:, None] - 0.5) * d
    params = {"kernel": weights * a * np.log(np.abs(a)) / np.pi, "load": load, "speed": speed}

    def flux(x: PyTree, data: PyTree) -> Array:
        p = jnp.pad(x[1], (2, 1))
        film = (
            (jnp.arange(n + 1.0) * d + d / 2 - 3) ** 2
            + x[0]
            + 1
            + data["kernel"] @ (p[2:] - p[:-2])
        )
        viscosity = jnp.exp(-data["load"] * (p[2:] + p[1:-1]) / 2)
        return data["speed"] * film - film**3 * viscosity * (p[2:] - p[1:-1]) / d

    balance = gn.Operator(lambda x, _: 1 - 2 * d * (x[1].sum() - x[1][-1] / 2) / np.pi)
    reynolds = gn.Operator(lambda x, data: jnp.diff(flux(x, data)) / d, lower=0.0)
    x0 = [1.6, np.maximum(0, 1 - np.abs(nodes[1:] * d - 2) / 2)]
    return gn.games.Instance(gn.Game([balance, reynolds]), x0, params)


def _lubrication(setting: Setting) -> Iterator[Outcome]:
    game, x0, params = lubrication()

    def error(x: PyTree, p: PyTree) -> float:
        balance, reynolds = (each.function(x, p) for each in game.players)
        return np.maximum(abs(balance), np.abs(np.minimum(x[1], reynolds / 100)).max())

    for load in 1.0, 2.0, 2.832:
        for speed in 3.0, 6.057, 12.0:
            p = params | {"load": load, "speed": speed}
            yield setting.judge(f"{load} {speed}", setting.solve(game, x0, p), partial(error, p=p))


FAMILIES: dict[str, Family] = {
    "complementarity constraints": seeded(
        LEADER,
        lambda rng: ([np.ones(3)], rng.uniform(6, 60)),
        lambda x, demand: distance(x, demand / np.array([2, 6, 6])) / demand,
        _COUNT,
    ),
    "far origin": _far_origin,
    "narrow miss": _narrow_miss,
    "big cost": _big_cost,
    "no numeraire": seeded(NO_NUMERAIRE, _two_traders, exchange_error, _COUNT),
    "lubrication": _lubrication,
    "specialists": seeded(EXCHANGE, _specialists, exchange_error, _COUNT),
    "no wealth": seeded(EXCHANGE, _one_has_nothing, exchange_error, _COUNT),
    "1e20 as no limit": _no_limit,
}
