"""The models on public data, in their own units and with default settings."""

import warnings

import jax
import numpy as np
import pytest
from helpers import REAL, member
from public_models import MODELS, anaheim, car_error, car_prices, cereal

import jaxgnep as gn

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not REAL.is_dir(), reason="the public models' data are absent"),
]


@pytest.mark.parametrize("name", MODELS)
def test_the_model_is_solved_in_few_factorizations(name):
    model = MODELS[name](REAL)
    solution = jax.device_get(gn.solve(*model.instance))
    assert solution.success
    assert model.error(solution.x) <= model.allowed
    assert solution.stats.factorizations <= 50


def test_anaheim_is_solved_in_a_hundred_factorizations():
    model = anaheim(REAL)
    solution = jax.device_get(gn.solve(*model.instance))
    assert solution.success and solution.stats.factorizations <= 100
    assert model.error(solution.x) <= model.allowed


def test_all_car_markets_reach_their_prices_in_one_batch():
    data = dict(np.load(REAL / "cars.npz"))
    for start in "observed", "cost":
        solution = car_prices(data, start)
        assert np.all(solution.success)
        assert car_error(data, np.asarray(solution.x[0])[data["sold"]]) < 1e-5


def profit_slopes(prices, p, own):
    """The gradient of a firm's profit in the prices of its `own` products."""
    appeal = np.exp(p["base"] + prices[:, None] * p["alpha"])
    chances, markups = (appeal / (1 + appeal.sum(axis=0)))[own], (prices - p["cost"])[own]
    return chances * (1 + p["alpha"] * (markups[:, None] - markups @ chances)) @ p["weight"]


def is_local_equilibrium(markets, index, prices):
    """Whether each firm's profit is strictly concave here, and its peak within 1e-5 of each price.

    A small gradient would prove nothing, since it also fades where nobody buys.
    """
    p, nudges = member(markets.params, index), 1e-20j * np.eye(prices.size)
    for own in markets.by_firm(np.arange(prices.size)):
        slopes = profit_slopes(prices, p, own)
        hessian = np.array([profit_slopes(prices + nudges[j], p, own).imag / 1e-20 for j in own])
        free = (prices[own] > 1e-9) | (slopes > 0)
        slopes, hessian = slopes[free], hessian[np.ix_(free, free)]
        if np.any(np.diag(hessian) >= 0):
            return False
        # Shares differ by many orders of magnitude, so the Hessian is given a unit diagonal.
        scale = (-np.diag(hessian)) ** -0.5
        hessian = scale[:, None] * hessian * scale
        if np.any(np.linalg.eigvalsh(hessian) >= 0):
            return False
        if np.any(
            np.abs(scale * np.linalg.solve(hessian, scale * slopes)) > 1e-5 * prices[own][free]
        ):
            return False
    return True


def test_the_local_check_accepts_the_reference_and_rejects_prices_that_ran_off():
    markets = cereal(REAL)
    for index, price in enumerate(markets.price):
        assert is_local_equilibrium(markets, index, price)
        assert not is_local_equilibrium(markets, index, 1.001 * price)
        assert not is_local_equilibrium(markets, index, 100 * price)


def test_cereal_prices_are_found_from_ordinary_starts():
    markets, right = cereal(REAL), []
    for name, start in markets.starts.items():
        # One failure in a hundred is allowed, so its warning must not be an error.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            solution = markets.solve(start)
        success, prices = np.asarray(solution.success), np.concatenate(solution.x, axis=1)
        right.append(success & markets.is_at_price(solution.x))
        for index in np.flatnonzero(success & ~right[-1]):
            assert is_local_equilibrium(markets, index, prices[index]), (name, index)
    assert np.mean(right) >= 0.99
