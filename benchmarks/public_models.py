"""Models on public data, stated in their own units, each with a measure of an answer's error.

The data are NumPy archives in a folder that is not part of the project. docs/benchmarks.md says
where they come from and what they hold.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import jaxgnep as gn

CHOKE_PRICE, PRICE_DROP, _FIRMS, _CAR_MAKERS = 150, 100, 4, 25
_DEMAND = "67 63 60 59 59 60 74 86 95 96 96 95 95 95 93 94 99 100 100 96 91 83 73 63"
# The least potentials, on which PIQP and an interior-point prototype agree.
_NODAL = {118: -275_932.417, 300: -1_563_773.91}
_DAY = {118: -5_435_624.58, 300: -30_502_763.6}


class Model(NamedTuple):
    instance: gn.games.Instance
    error: Callable[[PyTree], float]  # Of a solution's `x`.
    measure: str
    allowed: float


def _roads(path: Path, fleets: bool, sparse: bool) -> tuple[gn.games.Instance, np.ndarray]:
    """The game, and the published flows."""
    params = dict(np.load(path))
    flow = params.pop("flow", None)  # Eastern Massachusetts has no published flows.
    params["toll"] = np.zeros_like(params["free_time"])
    game = gn.Game(gn.games.road_traffic(2, fleets=fleets).game.players, sparse=sparse)
    return gn.games.Instance(game, [np.zeros(params["allowed"].shape)], params), flow


def anaheim(folder: Path, fleets: bool = False) -> Model:
    return large_roads(folder, "anaheim", fleets)


def large_roads(folder: Path, name: str, fleets: bool = False) -> Model:
    instance, _ = _roads(folder / f"{name}.npz", fleets, sparse=True)
    return Model(instance, partial(routing_gap, instance.params, fleets), "of cost saved", 1e-6)


def sioux_falls(folder: Path, fleets: bool, sparse: bool = False) -> Model:
    instance, flow = _roads(folder / "sioux_falls.npz", fleets, sparse)
    params = instance.params
    if fleets:
        return Model(instance, partial(routing_gap, params, True), "of cost saved", 1e-7)
    return Model(instance, lambda x: np.abs(x[0].sum(axis=0) - flow).max(), "vehicles", 0.1)


def routing_gap(p: PyTree, fleets: bool, x: PyTree) -> float:
    """The share of marginal cost that shortest paths would save. Lost vehicles count too."""
    flows = np.asarray(x[0], float)
    load = flows.sum(axis=0) / p["capacity"]
    time = p["free_time"] * (1 + p["b"] * load**4) + p["toll"]
    slope = 4 * p["free_time"] * p["b"] * load**3 / p["capacity"]
    paid = least = 0.0
    for own, supply, allowed in zip(flows, p["supply"], p["allowed"], strict=True):
        cost = time + fleets * own * slope
        links = cost[allowed], tuple(p[end][allowed].astype(np.int32) for end in ("tail", "head"))
        distance = dijkstra(csr_array(links, shape=(supply.size,) * 2), indices=supply.argmax())
        paid, least = paid + own @ cost, least - supply[supply < 0] @ distance[supply < 0]
    return abs(paid - least) / paid


def _potential(cost: float, sales: np.ndarray, slopes: np.ndarray) -> float:
    """`sales` has a row for each firm and a column for each market."""
    squares = sales.sum(axis=0) ** 2 + (sales**2).sum(axis=0)
    return cost - CHOKE_PRICE * sales.sum() + slopes @ squares / 2


def nodal_cournot(folder: Path, buses: int) -> Model:
    grid = dict(np.load(folder / f"grid{buses}.npz"))
    plants = [np.flatnonzero(grid["owner"] == firm) for firm in range(_FIRMS)]
    markets = np.flatnonzero(grid["load"] > 0)
    slopes = PRICE_DROP / grid["load"][markets]

    def firm(k: int) -> gn.Player:
        def loss(x: PyTree, p: PyTree) -> Array:
            prices = CHOKE_PRICE - slopes * sum(each["sales"] for each in x)
            return p["cost"][plants[k]] @ x[k]["output"] - prices @ x[k]["sales"]

        return gn.Player(
            loss,
            eq=lambda x, _: x[k]["sales"].sum() - x[k]["output"].sum(),
            lower=0.0,
            upper={"output": grid["size"][plants[k]], "sales": None},
        )

    def lines(x: PyTree, p: PyTree) -> PyTree:
        injections = jnp.zeros_like(p["load"])
        for own, each in zip(plants, x, strict=True):
            injections = injections.at[p["bus"][own]].add(each["output"])
            injections = injections.at[markets].add(-each["sales"])
        flows = p["ptdf"] @ injections
        return flows - p["limit"], -flows - p["limit"]

    def error(x: PyTree) -> float:
        cost = sum(grid["cost"][own] @ each["output"] for own, each in zip(plants, x, strict=True))
        sales = np.stack([each["sales"] for each in x])
        return abs(_potential(cost, sales, slopes) / _NODAL[buses] - 1)

    game = gn.Game([firm(k) for k in range(_FIRMS)], shared_ineq=lines)
    x0 = [{"output": np.zeros(own.size), "sales": np.zeros(markets.size)} for own in plants]
    return Model(gn.games.Instance(game, x0, grid), error, "of the potential", 1e-7)


def day_data(folder: Path, buses: int) -> dict[str, np.ndarray]:
    """The plants are in the order of their owners."""
    grid = dict(np.load(folder / f"grid{buses}.npz"))
    order = np.argsort(grid["owner"], kind="stable")
    drawn_off = grid["ptdf"] @ grid["load"] / grid["load"].sum()
    return {name: grid[name][order] for name in ("owner", "size", "cost")} | {
        "slopes": PRICE_DROP / (np.array(_DEMAND.split(), float) / 100 * grid["load"].sum()),
        "factors": grid["ptdf"][:, grid["bus"][order]] - drawn_off[:, None],
        "limit": grid["limit"],
    }


def _day_error(data: PyTree, buses: int, outputs: list[np.ndarray]) -> float:
    cost = np.sum(np.hstack(outputs) @ data["cost"])
    sales = np.stack([each.sum(axis=1) for each in outputs])
    return abs(_potential(cost, sales, data["slopes"]) / _DAY[buses] - 1)


def plain_day(folder: Path, buses: int) -> Model:
    """A strategy is a firm's outputs, with a row for each hour."""
    data = day_data(folder, buses)
    plants = [np.flatnonzero(data["owner"] == firm) for firm in range(_FIRMS)]

    def firm(k: int) -> gn.Player:
        def loss(x: PyTree, p: PyTree) -> Array:
            prices = CHOKE_PRICE - p["slopes"] * jnp.hstack(x).sum(axis=1)
            return jnp.sum((p["cost"][plants[k]][None] - prices[:, None]) * x[k])

        def ramps(x: PyTree, p: PyTree) -> PyTree:
            tenth = p["size"][plants[k]][None] / 10
            changes = jnp.diff(x[k], axis=0, prepend=tenth)
            return changes - tenth, -changes - tenth

        return gn.Player(loss, ineq=ramps, lower=0.0, upper=data["size"][plants[k]])

    def lines(x: PyTree, p: PyTree) -> PyTree:
        flows = jnp.hstack(x) @ p["factors"].T
        return flows - p["limit"][None], -flows - p["limit"][None]

    game = gn.Game([firm(k) for k in range(_FIRMS)], shared_ineq=lines, sparse=True)
    x0 = [np.zeros((data["slopes"].size, own.size)) for own in plants]
    error = partial(_day_error, data, buses)
    return Model(gn.games.Instance(game, x0, data), error, "of the potential", 1e-7)


def day(folder: Path, buses: int) -> Model:
    """A state is a firm's outputs, and a control is their change from the hour before."""
    data = day_data(folder, buses)
    plants = [np.flatnonzero(data["owner"] == firm) for firm in range(_FIRMS)]

    def firm(k: int) -> gn.TrajectoryPlayer:
        def loss(outputs: PyTree, _: Any, t: Array, p: PyTree) -> Array:
            price = CHOKE_PRICE - p["slopes"][t] * jnp.concatenate(outputs).sum()
            return (p["cost"][plants[k]] - price) @ outputs[k]

        size = data["size"][plants[k]]
        return gn.TrajectoryPlayer(
            lambda output, change, *_: output + change,
            loss,
            initial_state=size / 10,
            state_bounds=(0, size),
            control_bounds=(-size / 10, size / 10),
        )

    def lines(outputs: PyTree, _: Any, t: Array, p: PyTree) -> PyTree:
        flows = p["factors"] @ jnp.concatenate(outputs)
        return flows - p["limit"], -flows - p["limit"]

    def error(x: PyTree) -> float:
        return _day_error(data, buses, [each.states for each in x])

    game = gn.TrajectoryGame([firm(k) for k in range(_FIRMS)], shared_ineq=lines)
    x0 = [np.zeros((data["slopes"].size, own.size)) for own in plants]
    return Model(gn.games.Instance(game, x0, data), error, "of the potential", 1e-7)


MODELS: dict[str, Callable[[Path], Model]] = {
    "Sioux Falls, Wardrop": partial(sioux_falls, fleets=False),
    "Sioux Falls, fleets": partial(sioux_falls, fleets=True),
    **{f"Nodal Cournot, {n} buses": partial(nodal_cournot, buses=n) for n in _NODAL},
    **{f"A day, {n} buses": partial(day, buses=n) for n in _DAY},
    "A day, 300 buses, sparse": partial(plain_day, buses=300),
}


def _car_losses(x: PyTree, p: PyTree) -> Array:
    utilities = p["base"] + jnp.outer(x[0], p["alpha"])
    appeal = jnp.where(p["sold"][:, None], jnp.exp(utilities), 0)
    shares = appeal / (1 + appeal.sum(axis=0, keepdims=True)) @ p["weight"]
    return jax.ops.segment_sum((p["cost"] - x[0]) * shares, p["owner"], _CAR_MAKERS)


_CARS = gn.Game([gn.Owners(_car_losses, owner=lambda p: p["owner"], lower=0.0)])


def car_prices(data: PyTree, start: str) -> gn.Solution:
    """All markets of `cars.npz` in one batch."""
    params = {name: data[name] for name in ("base", "alpha", "weight", "cost", "owner", "sold")}
    return gn.solve_batch(_CARS, [data[start]], params, in_axes=(0, 0))


def car_error(data: PyTree, prices: np.ndarray) -> float:
    """`prices` are those of the products that are sold, market by market."""
    return np.abs(prices / data["price"][data["sold"]] - 1).max()


def travel_time(instance: gn.games.Instance, capacity: Array) -> Array:
    """Of all vehicles, at the equilibrium of a road network."""
    game, x0, p = instance
    volume = gn.solve(game, x0, p | {"capacity": capacity}, throw=True).x[0].sum(axis=0)
    return volume @ (p["free_time"] * (1 + p["b"] * (volume / capacity) ** 4))


class Cereal(NamedTuple):
    """Each array has a leading axis over the markets. Products are in the order of their firms."""

    game: gn.Game
    params: PyTree
    starts: dict[str, np.ndarray]
    price: np.ndarray  # The reference.
    cuts: np.ndarray

    def by_firm(self, prices: np.ndarray) -> list[np.ndarray]:
        return np.split(prices, self.cuts, axis=-1)

    def solve(self, start: Float[np.ndarray, "markets products"]) -> gn.Solution:
        return gn.solve_batch(self.game, self.by_firm(start), self.params, in_axes=(0, 0))

    def is_at_price(self, x: list[Array]) -> Bool[np.ndarray, " markets"]:
        """Whether each market's prices agree with the reference to five digits."""
        return np.isclose(np.concatenate(x, axis=-1), self.price, rtol=1e-5, atol=0).all(axis=-1)


def cereal(folder: Path) -> Cereal:
    data = dict(np.load(folder / "cereal.npz"))
    owner = data["owner"][0]
    assert np.all(data["owner"] == np.sort(owner))

    def firm(k: int) -> gn.Player:
        def loss(x: PyTree, p: PyTree) -> Array:
            prices = jnp.concatenate(x)
            appeal = jnp.exp(p["base"] + jnp.outer(prices, p["alpha"]))
            shares = appeal / (1 + appeal.sum(axis=0, keepdims=True)) @ p["weight"]
            return ((p["cost"] - prices) * shares)[owner == k].sum()

        return gn.Player(loss, lower=0.0)

    price = data["price"]
    starts = {
        "`cost`": data["cost"],
        "zeros": np.zeros_like(price),
        "ones": np.ones_like(price),
        "twice `observed`": 2 * data["observed"],
        "another market's prices": np.roll(price, 1, axis=0),
    }
    params = {name: data[name] for name in ("base", "alpha", "weight", "cost")}
    game = gn.Game([firm(k) for k in np.unique(owner)])
    return Cereal(game, params, starts, price, np.flatnonzero(np.diff(owner)) + 1)
