"""Proof of equilibrium, and the search for all of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close, flat, load

import jaxgnep as gn

# Minimises a polynomial with the coefficients in `params`, between two bounds.
POLYNOMIAL = gn.Game(
    [
        gn.Player(
            lambda x, p: jnp.polyval(p["terms"], x[0]),
            lower=lambda p: -p["limit"],
            upper=lambda p: p["limit"],
        )
    ]
)


def polynomial(*terms, limit=1.0):
    return {"terms": np.pad(np.array(terms, float), (5 - len(terms), 0)), "limit": limit}


def test_gains_are_those_of_the_closed_form():
    assert gn.verify(DUOPOLY, gn.solve(DUOPOLY, [0, 0], MARKET), MARKET).is_equilibrium
    assert gn.verify(DUOPOLY, [5, 3], MARKET).is_equilibrium  # Not the variational one.
    found = gn.verify(DUOPOLY, [2, 3], MARKET)
    assert not found.is_equilibrium and "Not shown" in repr(found)
    assert_close(found.responses, [5.0, 6.0], 1e-6)
    assert_close(found.gains, [40 - 22.0, 42 - 30.0], 1e-5)
    assert not gn.verify(DUOPOLY, [4.5, 3.499], MARKET).is_equilibrium


def test_an_infeasible_point_and_a_failed_response_never_pass():
    found = gn.verify(DUOPOLY, [9, 0], MARKET)
    assert not found.passes.any() and np.isnan(found.gains[1])
    assert_close(found.violations, [1.0, 1.0])
    assert not gn.verify(DUOPOLY, [np.nan, 3.5], MARKET).is_equilibrium


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_maximum_is_rejected_and_a_minimum_accepted(scale):
    params = polynomial(-scale, 0, 0)
    at_maximum = gn.verify(POLYNOMIAL, [0], params)
    assert not at_maximum.is_equilibrium and not at_maximum.second_order[0]
    assert_close(at_maximum.gains / scale, 1.0, 1e-5)
    at_bound = gn.verify(POLYNOMIAL, [1], params)
    assert at_bound.is_equilibrium and "local" in repr(at_bound)
    assert not gn.verify(POLYNOMIAL, [0.99], params).is_equilibrium


@pytest.mark.parametrize("limit", [1.0, np.inf])
@pytest.mark.parametrize("terms", [(-1, 0, 0), (1, 0, 0, 0), (-1, 0, 0, 0, 0)])
def test_stationary_points_that_are_no_minima(terms, limit):
    assert not gn.verify(POLYNOMIAL, [0], polynomial(*terms, limit=limit)).is_equilibrium


@pytest.mark.slow
def test_a_search_finds_the_better_well():
    params = polynomial(3, 4, -12, 0, 0, limit=3.0)  # Minima of -5 at 1 and of -32 at -2.
    assert gn.verify(POLYNOMIAL, [1], params).is_equilibrium
    assert_close(gn.verify(POLYNOMIAL, [1], params, search=8).gains, 27.0, 1e-6)


def test_best_response_of_a_population():
    game = gn.Game({"firms": gn.Population(lambda x, i, _: x["firms"][i] * (x["firms"].sum() - 9))})
    found = gn.best_response(game, {"firms": [1, 2, 3]}, player="firms")
    assert found.success.all()
    assert_close([found.strategy, found.gain], [2.0, 2.5, 3.0, 1.0, 0.25, 0.0], 1e-6)
    with pytest.raises(ValueError, match="There is no player 0"):
        gn.best_response(game, {"firms": [1, 2, 3]}, player=0)


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")  # The market is in float64.
def test_verify_under_vmap_in_float32():
    points = np.array([[4.5, 3.5], [4.0, 3.5]], np.float32)
    verdicts = jax.jit(jax.vmap(lambda x: gn.verify(DUOPOLY, x, MARKET).is_equilibrium))(points)
    assert verdicts.tolist() == [True, False]


@pytest.mark.slow
def test_all_three_equilibria_of_a_coordination_game():
    game, payoffs = gn.games.finite(2), np.array([[[2, 0], [0, 1]], [[1, 0], [0, 2]]], float)
    starts = np.random.default_rng(0).dirichlet([1, 1], (40, 2))
    found = gn.find_equilibria(game, starts, payoffs)
    assert not found.failed and list(found.counts) == sorted(found.counts, reverse=True)
    points = sorted([float(s.x[0][0]), float(s.x[1][0])] for s in found)
    assert_close(points, [0.0, 0.0, 2 / 3, 1 / 3, 1.0, 1.0], 1e-6)


@pytest.mark.slow
def test_flat_objectives_merge_and_maxima_are_rejected():
    def find(*terms):
        params = polynomial(*terms, limit=2.0)
        starts = gn.random_starts(POLYNOMIAL, [0], params, count=12, key=jax.random.key(0))
        assert np.ptp(starts[0]) > 2 and np.abs(starts[0]).max() <= 2
        return gn.find_equilibria(POLYNOMIAL, starts, params, solver=gn.ALM())

    assert find(1, 0, 0, 0, 0).counts == (12,)
    wells = find(1, 0, -2, 0, 0)
    assert_close(np.sort(flat([s.x for s in wells])), [-1.0, 1.0], 1e-6)
    assert wells.rejected > 0 and "2 equilibria" in repr(wells)


@pytest.mark.slow
def test_close_equilibria_stay_apart():
    params = polynomial(1e6, 0, -2 * 25, 0, 0)
    found = gn.find_equilibria(POLYNOMIAL, [[-1, -0.5, 0.5, 1]], params)
    assert_close(np.sort(flat([s.x for s in found])), [-5e-3, 5e-3])


@pytest.mark.slow
def test_weights_trace_the_segment_of_a11():
    ratios = np.array([1e-3, 0.5, 1, 1.02, 2, 1e3])
    found = gn.find_equilibria(load("A.11").game, np.eye(2), weights=[1, ratios])
    first = 1 - ratios / (1 + ratios) / 2
    assert_close([solution.x for solution in found], np.column_stack([first, 1 - first]))


@pytest.mark.slow
def test_the_separate_multipliers_of_harker_s_game():
    first = gn.Player(lambda x, _: x[0] * (x[0] + 8 * x[1] / 3 - 34), lower=0.0, upper=10.0)
    second = gn.Player(lambda x, _: x[1] * (x[1] + 5 * x[0] / 4 - 24.25), lower=0.0, upper=10.0)
    game = gn.Game([first, second], shared_ineq=lambda x, _: x[0] + x[1] - 15, variational=False)
    starts = gn.random_starts(game, [0, 0], count=64, key=jax.random.key(0))
    inside, *segment = np.array([each.x for each in gn.find_equilibria(game, starts)])
    assert_close(inside, [5, 9])
    t, rest = np.transpose(segment)
    assert_close(t + rest, np.full(len(t), 15))
    assert 9 - 1e-6 < t.min() < 9.3 and 9.7 < t.max() < 10 + 1e-6


@pytest.mark.slow
def test_weights_keep_a_game_s_structure():
    """Its dense Jacobian would be refused."""
    game = gn.AggregativeGame(
        lambda own, total, i, _: (own - 3) ** 2, shared_ineq=lambda t, _: t - 4, dense_limit=2
    )
    found = gn.find_equilibria(game, [np.zeros((1, 4))], weights=[[[1, 1, 1, 1], [1, 1, 1, 3.0]]])
    assert_close([each.x for each in found], [1, 1, 1, 1, 0.6, 0.6, 0.6, 2.2])
