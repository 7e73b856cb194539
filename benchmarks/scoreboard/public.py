"""Models on public data, and seeded models of their kinds."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import public_models
import sparse_peers
from jaxtyping import PyTree
from measure import member
from public_models import routing_gap

import jaxgnep as gn

from .scoring import Family, Outcome, Setting, distance, work

_DATA = ("tail", "head", "capacity", "free_time", "b", "allowed", "supply")
_NO_SOLUTION = "lcp_Pang_isolated_sol_perturbed"


def _with_data(family: Family) -> Family:
    return lambda setting: family(setting) if setting.real else iter(())


def _load(setting: Setting, name: str) -> dict[str, np.ndarray]:
    assert setting.real
    return dict(np.load(setting.real / f"{name}.npz"))


def road_games(sparse: bool) -> dict[str, gn.Game]:
    """One equilibrium of Wardrop's in three forms, and the fleets' equilibrium."""
    (drivers,), (fleets,) = (gn.games.road_traffic(2, fleets=f).game.players for f in (False, True))

    def conservation(x: PyTree, p: PyTree) -> PyTree:
        return jax.vmap(lambda i: drivers.eq(x, i, p))(jnp.arange(len(x[0])))

    def times(x: PyTree, p: PyTree) -> PyTree:
        time = p["free_time"] * (1 + p["b"] * (x[0].sum(axis=0) / p["capacity"]) ** 4)
        return jnp.broadcast_to(time, x[0].shape)

    limits = {"eq": conservation, "lower": 0.0, "upper": drivers.upper}
    entries = {
        "population": drivers,
        "potential": gn.Player(lambda x, p: drivers.objective(x, 0, p), **limits),
        "operator": gn.Operator(times, **limits),
        "fleets": fleets,
    }
    return {name: gn.Game([entry], sparse=sparse) for name, entry in entries.items()}


def _routed(
    setting: Setting, label: str, p: PyTree, games: dict[str, gn.Game]
) -> Iterator[Outcome]:
    for form, game in games.items():
        solution = setting.solve(game, [np.zeros(p["allowed"].shape)], p)
        yield setting.judge(f"{label} {form}", solution, partial(routing_gap, p, form == "fleets"))


def _network(setting: Setting, name: str, origins: slice | np.ndarray = slice(None)) -> PyTree:
    p = {key: value for key, value in _load(setting, name).items() if key in _DATA}
    return p | {key: p[key][origins] for key in ("allowed", "supply")} | {"toll": 0 * p["b"]}


def _towns(setting: Setting) -> Iterator[Outcome]:
    games = road_games(sparse=False)
    for side, origins, count in (3, 3, 10), (5, 4, 10):
        for seed in range(count):
            params = gn.games.road_traffic(side, origins=origins, seed=seed).params
            yield from _routed(setting, f"{side} {seed}", params, games)


def _roads(setting: Setting) -> Iterator[Outcome]:
    games, name = road_games(sparse=True), "eastern_massachusetts"
    yield from _routed(setting, "sioux_falls", _network(setting, "sioux_falls"), games)
    count, rng = len(_network(setting, name)["supply"]), np.random.default_rng(0)
    choices = [np.arange(8), np.arange(2, 10), *(rng.choice(count, 8, False) for _ in range(6))]
    games = {form: games[form] for form in ("population", "fleets")}
    for k, origins in enumerate(choices):
        yield from _routed(setting, f"{name} {k}", _network(setting, name, origins), games)


def _large_roads(setting: Setting) -> Iterator[Outcome]:
    games = {"population": road_games(sparse=True)["population"]}
    for name in "eastern_massachusetts", "anaheim":
        yield from _routed(setting, name, _network(setting, name), games)


def _electricity(setting: Setting) -> Iterator[Outcome]:
    assert setting.real
    for load in public_models.nodal_cournot, public_models.day:
        for buses in 118, 300:
            model = load(setting.real, buses)
            solution = setting.solve(*model.instance)
            yield setting.judge(f"{load.__name__} {buses}", solution, model.error)


def _charging(setting: Setting) -> Iterator[Outcome]:
    """The error is in kW, against PIQP on the game's potential."""
    for vehicles in 100, 10_000:
        game, x0, params = gn.games.charging(vehicles)
        answer = sparse_peers.by_piqp(sparse_peers.charging_program(params), iterations=50)()
        error = partial(distance, answer[: x0[0].size])
        yield setting.judge(vehicles, setting.solve(game, x0, params), error, (1e-5, 0.1))


def _prices(setting: Setting, label: str, solve: Callable, data: PyTree) -> Iterator[Outcome]:
    """Another local equilibrium than PyBLP's counts as a false success."""
    with setting.precision():
        solutions = jax.device_get(solve())
    for k, (price, sold) in enumerate(zip(data["price"], data["sold"], strict=True)):

        def error(x: PyTree, price: np.ndarray = price, sold: np.ndarray = sold) -> float:
            return np.abs(np.concatenate(x)[sold] / price[sold] - 1).max()

        yield setting.judge(f"{label} {k}", member(solutions, k), error, (1e-5, 1e-2))


def _cereal(setting: Setting) -> Iterator[Outcome]:
    assert setting.real
    markets, data = public_models.cereal(setting.real), _load(setting, "cereal")
    for name, start in markets.starts.items():
        yield from _prices(setting, name, partial(markets.solve, start), data)


def _cars(setting: Setting) -> Iterator[Outcome]:
    data = _load(setting, "cars")
    for start in "observed", "cost":
        yield from _prices(setting, start, partial(public_models.car_prices, data, start), data)


LINEAR_COMPLEMENTARITY = gn.Game(
    [
        gn.Operator(
            lambda x, p: p["M"] @ x[0] + p["q"],
            lower=lambda p: p["lower"],
            upper=lambda p: p["upper"],
        )
    ]
)


def complementarity_error(p: PyTree, x: PyTree) -> float:
    """The natural residual, with each row over its largest entry, against the answer's size."""
    (x,), rows = x, np.abs(p["M"]).max(axis=1)
    rows = np.where(rows > 0, rows, 1)
    residual = np.clip((p["M"] @ x + p["q"]) / rows, x - p["upper"], x - p["lower"])
    return np.abs(residual).max() / max(np.abs(x).max(), np.abs(p["q"] / rows).max(), 1e-300)


def _siconos(setting: Setting) -> Iterator[Outcome]:
    data = _load(setting, "siconos")
    for name in sorted({key.rpartition(".")[0] for key in data}):
        p = {part: data[f"{name}.{part}"] for part in ("M", "q", "lower", "upper")}
        solution = setting.solve(LINEAR_COMPLEMENTARITY, [np.zeros_like(p["q"])], p)
        if name == _NO_SOLUTION:
            yield Outcome(name, not solution.success, bool(solution.success), work(solution))
        else:
            yield setting.judge(name, solution, partial(complementarity_error, p))


FAMILIES: dict[str, Family] = {
    "towns": _towns,
    "roads": _with_data(_roads),
    "large roads": _with_data(_large_roads),
    "electricity": _with_data(_electricity),
    "charging": _charging,
    "cereal": _with_data(_cereal),
    "cars": _with_data(_cars),
    "siconos": _with_data(_siconos),
}
