"""The seeded road networks and markets, against answers that owe nothing to the solver."""

from functools import partial

import numpy as np
import pytest
from helpers import assert_close, flat
from public_models import routing_gap
from scipy.optimize import minimize

import jaxgnep as gn
from jaxgnep.games import electricity_market, logit_pricing, road_traffic

SEEDS = range(3)


@pytest.mark.parametrize(
    "generate",
    [partial(road_traffic, 3), partial(electricity_market, 5), partial(logit_pricing, 2, 2)],
    ids=["traffic", "electricity", "pricing"],
)
def test_the_seed_decides_the_data_and_leaves_the_game(generate):
    first, again, other = generate(seed=1), generate(seed=1), generate(seed=2)
    np.testing.assert_equal(first.params, again.params)
    assert not np.array_equal(flat(first.params), flat(other.params))
    assert first.game is other.game


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: road_traffic(1), "`side` must be an integer of at least 2, but is 1"),
        (lambda: road_traffic(2.5), "`side` must be an integer"),
        (lambda: road_traffic(3, origins=0), "`origins` must be an integer of at least 1"),
        (lambda: road_traffic(2, origins=5), "5 `origins`, but only 4 junctions"),
        (lambda: electricity_market(2), "`buses` must be an integer of at least 3"),
        (lambda: electricity_market(5, firms=0), "`firms` must be an integer of at least 1"),
        (lambda: electricity_market(5, plants=-1), "`plants` must be an integer of at least 1"),
        (lambda: logit_pricing(0, 2), "`firms` must be an integer of at least 1"),
        (lambda: logit_pricing(2, "3"), "`products` must be an integer"),
    ],
)
def test_bad_sizes(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("fleets", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", SEEDS)
def test_every_vehicle_arrives_by_a_shortest_path(seed, fleets):
    game, x0, p = road_traffic(3, origins=3, fleets=fleets, seed=seed)
    p["toll"][::3] = 2.0
    p["allowed"][0, 0] = False
    x = gn.solve(game, x0, p).x
    incidence = np.eye(9)[p["tail"]] - np.eye(9)[p["head"]]
    assert_close(x[0] @ incidence, p["supply"], atol=1e-3)
    assert x[0].min() >= 0 and x[0][0, 0] == 0
    assert routing_gap(p, fleets, x) < 1e-7


def least_potential(p):
    """The outputs and sales at which SLSQP finds the market's potential least."""
    firms, plants = len(p["cost"]), p["cost"].size

    def parts(z):
        return z[:plants].reshape(firms, -1), z[plants:].reshape(firms, -1)

    def potential(z):
        output, sales = parts(z)
        squares = sales.sum(axis=0) ** 2 + np.sum(sales**2, axis=0)
        revenue = p["choke_price"] * sales.sum() - p["price_drop"] / p["load"] @ squares / 2
        return np.sum(p["cost"] * output) - revenue

    def unsold(z):
        return np.subtract(*(part.sum(axis=1) for part in parts(z)))

    def spare(z):
        flows = p["ptdf"][:, p["bus"].ravel()] @ z[:plants] - p["ptdf"] @ parts(z)[1].sum(axis=0)
        return np.append(p["limit"] - flows, p["limit"] + flows)

    bounds = [(0, size) for size in p["size"].ravel()] + [(0, None)] * firms * p["load"].size
    constraints = [{"type": "eq", "fun": unsold}, {"type": "ineq", "fun": spare}]
    options = {"method": "SLSQP", "jac": "3-point", "tol": 1e-8}
    best = minimize(
        potential, np.zeros(len(bounds)), bounds=bounds, constraints=constraints, **options
    )
    assert best.success
    return parts(best.x)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_electricity_market_minimises_its_potential(seed):
    instance = electricity_market(6, firms=3, plants=2, seed=seed)
    solution = gn.solve(*instance)
    assert_close(solution.x, least_potential(instance.params), atol=1e-2)
    assert flat(solution.multipliers.shared_ineq).max() > 0.1  # A line is congested.


def test_the_grid_carries_each_injection_to_bus_0():
    ptdf = electricity_market(3).params["ptdf"]
    # The ring's lines run 0-1, 1-2 and 2-0. The chord runs beside one of them, the other way.
    ring = np.eye(3) - np.roll(np.eye(3), 1, axis=1)
    outflows = [np.vstack([ring, -line]).T @ ptdf for line in ring]
    assert any(np.allclose(each, np.eye(3) - np.eye(3)[:, :1]) for each in outflows)


@pytest.mark.parametrize("seed", SEEDS)
def test_logit_prices_are_the_fixed_point_of_the_markup_equations(seed):
    game, x0, p = logit_pricing(3, 2, seed=seed)
    markups = np.zeros_like(p["cost"])
    for _ in range(300):
        appeal = np.exp(p["base"] + (p["cost"] + markups)[:, :, None] * p["alpha"])
        chances = appeal / (1 + appeal.sum(axis=(0, 1)))
        profits = np.sum(markups[:, :, None] * chances, axis=1, keepdims=True)
        # A firm's first-order condition for one product, solved for that product's markup.
        slopes = (chances * p["alpha"]) @ p["weight"]
        markups = (chances * (p["alpha"] * profits - 1)) @ p["weight"] / slopes
    assert_close(gn.solve(game, x0, p).x, p["cost"] + markups, atol=0.01)
