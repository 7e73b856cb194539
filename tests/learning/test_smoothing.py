"""Derivatives that see past a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import DUOPOLY, MARKET, assert_close, duopoly_outputs, flat
from scipy.optimize import brentq

import jaxgnep as gn

slow = pytest.mark.slow

BOUND = gn.Game([gn.Player(lambda x, q: x[0] ** 2 / 2 + q * x[0], lower=0.0)])
ROW = gn.Game([gn.Player(lambda x, q: x[0] ** 2 / 2 + q * x[0], ineq=lambda x, _: -x[0])])


def slope(game, q, smoothing, order=1):
    def function(q):
        return gn.solve(game, [1.0], q, smoothing=smoothing).x[0]

    return (jax.grad if order == 1 else jax.hessian)(function)(q)


def rounded_slope(q, kappa):
    """Of x = (√(q² + 4κ) - q) / 2."""
    return (q / np.sqrt(q * q + 4 * kappa) - 1) / 2


@pytest.mark.parametrize("game", [BOUND, pytest.param(ROW, marks=slow)], ids=["bound", "row"])
@pytest.mark.parametrize("q", [3.0, -0.5])
def test_the_closed_form(game, q):
    """κ is the smoothing times a cost of the game's own size, which one slope shows."""
    cost = brentq(
        lambda c: rounded_slope(q, 1e-4 * c) - slope(game, q, 1e-4), 0.1 * q * q, 9 * q * q
    )
    for smoothing in (1e-1, 1e-2, 1e-3, 1e-8):
        assert_close(slope(game, q, smoothing), rounded_slope(q, smoothing * cost), 1e-6)
    assert_close(gn.solve(game, [1.0], q, smoothing=0.1).x, max(-q, 0), 1e-12)


@slow
def test_the_second_derivative_is_the_rounded_one_too():
    kappa = brentq(lambda k: rounded_slope(3.0, k) - slope(BOUND, 3.0, 1e-2), 0, 9)
    assert_close(slope(BOUND, 3.0, 1e-2, order=2), 2 * kappa / (9 + 4 * kappa) ** 1.5)


def outputs(params, smoothing, game=DUOPOLY):
    return jnp.stack(gn.solve(game, [0.0, 0.0], params, smoothing=smoothing).x)


@slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_it_tends_to_the_exact_derivative(mode):
    exact, find = flat(jax.jacobian(duopoly_outputs)(MARKET)), jax.jit(mode(outputs))
    errors = [np.abs(flat(find(MARKET, s)) - exact).max() for s in (1e-2, 1e-4, 1e-6, 1e-14)]
    assert errors[0] > 1e-3 and errors[2] < errors[1] / 50 < errors[0] / 500 and errors[3] < 1e-10


@slow
def test_units_do_not_matter():
    def slopes(money, goods):
        def firm(i):
            def loss(x, p):
                return money**i * x[i] / goods * (p[i] - 20 + (x[0] + x[1]) / goods)

            return gn.Player(loss, lower=0.0, upper=6 * goods)

        game = gn.Game([firm(0), firm(1)])
        return jax.jacobian(outputs)(np.array([2.0, 19.0]), 1e-2, game) / goods

    assert np.all(np.diag(plain := slopes(1.0, 1.0)) < -1e-3)
    assert_close(slopes(1e7, 1e-5), plain, 1e-8)


@slow
def test_a_kink_is_rounded_from_on_it_and_from_beside_it():
    game = gn.Game([gn.Player(lambda x, q: (x[0] - q) ** 2 / 2 + jnp.abs(x[0] - 1))])
    on, beside = jax.vmap(lambda q: slope(game, q, 1e-2))(np.array([1.5, 2.2]))
    assert 0.01 < on < beside < 0.99
    assert_close(jax.vmap(lambda q: slope(game, q, 1e-12))(np.array([1.5, 2.2])), [0, 1])


@slow
def test_a_batch_and_a_layer_agree_with_solve_and_a_failure_costs_nothing():
    def total(q):
        return jnp.sum(gn.solve_batch(BOUND, [1.0], q, smoothing=1e-2).x[0])

    expected = slope(BOUND, 3.0, 1e-2)
    assert_close(jax.jit(jax.grad(total))(np.array([3.0, np.nan])), [expected, 0])
    layer = gn.EquilibriumLayer(BOUND, [1.0], 0.0, lambda p, q: p + q, smoothing=1e-2)
    assert_close(jax.grad(lambda q: layer(q).x[0])(3.0), expected)


@slow
def test_every_structure_has_the_same_rounded_derivative():
    def loss(own, total, i, costs):
        return own * (costs[i] - 20 + total + own)

    population = [gn.Population(lambda x, i, p: loss(x[0][i], x[0].sum(), i, p), lower=0.0)]
    games = (
        gn.Game(population),
        gn.Game(population, sparse=True),
        gn.AggregativeGame(loss, lower=0.0),
    )
    dense, *others = (
        jax.grad(lambda p, game=game: gn.solve(game, [np.ones(3)], p, smoothing=1e-2).x[0][2])(
            np.array([2.0, 5.0, 15.0])
        )
        for game in games
    )
    assert dense[2] < -1e-3
    assert_close(others, [dense, dense], 0.1 * abs(dense[2]))


@pytest.mark.parametrize("bad", [0, -1e-2, 2.0, np.nan, "1e-2", [1e-2], True])
def test_a_bad_smoothing_is_named(bad):
    with pytest.raises((TypeError, ValueError), match="`smoothing` must be"):
        gn.solve(BOUND, [1.0], 1.0, smoothing=bad)
    with pytest.raises((TypeError, ValueError), match="`smoothing` must be"):
        gn.EquilibriumLayer(BOUND, [1.0], 1.0, smoothing=bad)


COSTS = np.linspace(30, 60, 5)
FIRMS = gn.Game(
    [
        gn.Population(
            lambda x, i, p: x[0][i] * (p["cost"][i] - p["choke"] + x[0].sum()),
            lower=0.0,
            upper=15.0,
        )
    ]
)


def fitted(guess, optimizer, steps, **options):
    chokes = np.linspace(60, 130, 24)
    seen = gn.solve_batch(
        FIRMS,
        [np.ones(5)],
        {"cost": COSTS, "choke": chokes},
        in_axes=(None, {"cost": None, "choke": 0}),
    )
    return gn.fit(
        FIRMS,
        [np.ones(5)],
        {"cost": np.full(5, guess)},
        lambda solution, p: jnp.mean((solution.x[0] - p["seen"]) ** 2),
        optimizer,
        steps=steps,
        data={"choke": chokes, "seen": seen.x[0]},
        **options,
    )


ADAM = optax.adam(2.0)


@slow
@pytest.mark.parametrize("guess", [0.0, 40.0, 150.0])
def test_fit_recovers_the_costs_from_any_guess(guess):
    found = fitted(guess, ADAM, 600, smoothing=1e-2)
    assert_close(found.params, COSTS, 1e-2)
    assert found.losses.min() < 1e-5 and not found.failures.any()


def test_without_it_fit_names_what_is_stuck_and_the_cure():
    with pytest.warns(RuntimeWarning, match=r"params\['cost'\] \(5 of 5\).*`smoothing=1e-2`"):
        assert_close(fitted(150.0, ADAM, 3).params, np.full(5, 150))
