"""Seeded road networks and markets, in the units that their owners use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.game import Game
from .._model.players import Population
from ._examples import Instance, check_sizes


def _time_integral(x: PyTree, i: Array, p: PyTree) -> Array:
    volume = x[0].sum(axis=0)
    mean_time = p["free_time"] * (1 + p["b"] / 5 * (volume / p["capacity"]) ** 4)
    return volume @ (mean_time + p["toll"])


def _fleet_time(x: PyTree, i: Array, p: PyTree) -> Array:
    time = p["free_time"] * (1 + p["b"] * (x[0].sum(axis=0) / p["capacity"]) ** 4)
    return x[0][i] @ (time + p["toll"])


def _conservation(x: PyTree, i: Array, p: PyTree) -> Array:
    return (-p["supply"][i]).at[p["tail"]].add(x[0][i]).at[p["head"]].add(-x[0][i])


def _traffic(cost: Any) -> Game:
    def upper(p: PyTree) -> Array:
        return jnp.where(p["allowed"], jnp.inf, 0)

    return Game([Population(cost, eq=_conservation, lower=0.0, upper=upper)])


_WARDROP, _FLEETS = _traffic(_time_integral), _traffic(_fleet_time)


def road_traffic(side: int, *, origins: int = 4, fleets: bool = False, seed: int = 0) -> Instance:
    """Commuters cross a town of `side` by `side` junctions, in vehicles an hour and minutes.

    `x[0][k, a]` is the flow from origin k on link a. Each driver takes a quickest route, which is
    Wardrop's equilibrium. With `fleets`, each origin minimises the total time of its own vehicles.

    Link a runs from junction `tail[a]` to `head[a]`, and at a volume v it takes
    `free_time * (1 + b * (v / capacity) ** 4)`. `params` holds those, each link's `toll` in
    minutes, the links `allowed` to each origin, and each origin's net `supply` at each junction.
    Junction j lies in row `j // side` and column `j % side`. Any other network fits the same game.

    Args:
        side: The number of junctions along each side of the town.
        origins: The number of junctions at which trips begin.
        fleets: Whether each origin is one player.
        seed: Draws other data.

    Returns:
        An `Instance`.

    Examples:
        >>> bool(gn.solve(*gn.games.road_traffic(2, origins=2)).success)
        True
    """
    check_sizes(2, side=side)
    check_sizes(1, origins=origins)
    if origins > side**2:
        raise ValueError(f"There are {origins} `origins`, but only {side**2} junctions.")
    rng, grid = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    first, second = np.append(grid[:, :-1], grid[:-1]), np.append(grid[:, 1:], grid[1:])
    trips = rng.uniform(0, 50_000 / (origins * side), (origins, side**2))
    homes = rng.choice(side**2, origins, replace=False)
    params = {
        "tail": np.append(first, second),
        "head": np.append(second, first),
        "capacity": np.tile(rng.choice([1800.0, 3600.0, 7200.0], first.size), 2),
        "free_time": np.tile(rng.uniform(2, 8, first.size), 2),
        "b": np.full(2 * first.size, 0.15),
        "toll": np.zeros(2 * first.size),
        "allowed": np.ones((origins, 2 * first.size), bool),
        "supply": np.eye(side**2)[homes] * trips.sum(axis=1, keepdims=True) - trips,
    }
    return Instance(_FLEETS if fleets else _WARDROP, [np.zeros(params["allowed"].shape)], params)


def _generator_loss(x: PyTree, i: Array, p: PyTree) -> Array:
    prices = p["choke_price"] - p["price_drop"] * x[0]["sales"].sum(axis=0) / p["load"]
    return p["cost"][i] @ x[0]["output"][i] - prices @ x[0]["sales"][i]


def _line_limits(x: PyTree, p: PyTree) -> PyTree:
    flows = p["ptdf"] @ (-x[0]["sales"].sum(axis=0)).at[p["bus"]].add(x[0]["output"])
    return {"forward": flows - p["limit"], "backward": -flows - p["limit"]}


_GENERATORS = Population(
    _generator_loss,
    eq=lambda x, i, _: x[0]["sales"][i].sum() - x[0]["output"][i].sum(),
    lower=0.0,
    upper=lambda p: {"output": p["size"], "sales": None},
)
_NODAL_COURNOT = Game([_GENERATORS], shared_ineq=_line_limits)


def electricity_market(buses: int, *, firms: int = 4, plants: int = 3, seed: int = 0) -> Instance:
    """Firms compete in quantities at every bus of a grid, in megawatts and dollars.

    `x[0]` holds each firm's `output` at its plants and its `sales` at the buses. The price at a
    bus is `choke_price - price_drop * sales / load`, and the lines' limits are shared.

    `params` holds those three, each plant's `bus`, `size` and `cost`, each line's `limit`, and the
    matrix `ptdf` that turns injections at the buses into flows on the lines.

    Args:
        buses: Their number.
        firms: The number of players.
        plants: Of each firm.
        seed: Draws other data.

    Returns:
        An `Instance`.

    Examples:
        >>> bool(gn.solve(*gn.games.electricity_market(4, firms=2)).success)
        True
    """
    check_sizes(3, buses=buses)
    check_sizes(1, firms=firms, plants=plants)
    rng, shape = np.random.default_rng(seed), (firms, plants)
    ptdf, load = _transfer_factors(rng, buses), rng.lognormal(4, 1, buses)
    params = {
        "choke_price": 150.0,
        "price_drop": 100.0,
        "load": load,
        "bus": rng.integers(buses, size=shape),
        "size": 1.5 * load.sum() * rng.dirichlet(np.ones(firms * plants)).reshape(shape),
        "cost": rng.uniform(10, 60, shape),
        "limit": load.sum() * rng.uniform(0.03, 0.2, len(ptdf)),
        "ptdf": ptdf,
    }
    x0 = {"output": np.zeros(shape), "sales": np.zeros((firms, buses))}
    return Instance(_NODAL_COURNOT, [x0], params)


def _transfer_factors(rng: np.random.Generator, buses: int) -> Float[np.ndarray, "lines buses"]:
    """Draw a ring of lines with random chords, and return the flow on each per injected megawatt.

    The flows follow the direct-current model, and bus 0 takes up any imbalance.
    """
    first = np.append(np.arange(buses), rng.integers(buses, size=buses // 2))
    second = (first + np.append(np.ones(buses, int), rng.integers(2, buses, buses // 2))) % buses
    incidence = (np.eye(buses)[first] - np.eye(buses)[second])[:, 1:]
    weighted = incidence / rng.uniform(0.02, 0.2, (len(first), 1))
    return np.pad(weighted @ np.linalg.inv(incidence.T @ weighted), [(0, 0), (1, 0)])


def _seller_loss(x: PyTree, i: Array, p: PyTree) -> Array:
    utilities = p["base"] + x[0][:, :, None] * p["alpha"][None, None]
    inclusive = jnp.logaddexp(0, jax.nn.logsumexp(utilities, axis=(0, 1)))
    shares = jnp.exp(utilities[i] - inclusive[None]) @ p["weight"]
    return (p["cost"][i] - x[0][i]) @ shares


_BERTRAND = Game([Population(_seller_loss, lower=0.0)])


def logit_pricing(firms: int, products: int, *, seed: int = 0) -> Instance:
    """Firms price their cars in dollars, for 50 kinds of buyer who choose by the logit model.

    `x[0][f, j]` is the price of firm f's product j. Its utility to buyer i is
    `base[f, j, i] + alpha[i] * price`, and that of buying nothing is zero. `params` holds those,
    the buyers' `weight`s and each product's `cost`.

    Args:
        firms: The number of players.
        products: Of each firm.
        seed: Draws other data.

    Returns:
        An `Instance`.

    Examples:
        >>> bool(gn.solve(*gn.games.logit_pricing(2, 2)).success)
        True
    """
    check_sizes(1, firms=firms, products=products)
    rng, buyers = np.random.default_rng(seed), 50
    cost = rng.uniform(12_000, 40_000, (firms, products))
    quality = cost / 5000 - 1 + rng.normal(0, 0.5, cost.shape)
    params = {
        "base": quality[:, :, None] + rng.normal(size=(firms, products, buyers)),
        "alpha": -rng.lognormal(0, 0.15, buyers) / 5000,
        "weight": np.full(buyers, 1 / buyers),
        "cost": cost,
    }
    return Instance(_BERTRAND, [np.zeros(cost.shape)], params)
