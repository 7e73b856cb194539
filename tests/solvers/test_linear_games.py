"""Linear and degenerate players, of any size."""

import families
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, solved, solved_instances

import jaxgnep as gn


def test_a_merit_order_at_any_size_of_plant():
    game, draw = families.merit_order()
    for solution, params in solved_instances((game, draw)):
        assert_close(solution.x[0] / params["size"], families.dispatch(params) / params["size"])
    params = {"cost": np.linspace(10, 90, 50), "size": 1e4, "demand": 305_000.0}
    assert_close(params["cost"] @ solved(game, [np.zeros(50)], params).x[0], 10_396_938.8, 0.05)


@pytest.mark.parametrize(
    ("dtype", "balanced"), [(np.float64, False), (np.float32, False), (np.float64, True)]
)
@pytest.mark.slow
def test_transport_reaches_the_optimum_of_highs(dtype, balanced):
    family = families.transport(balanced=balanced)
    for solution, params in solved_instances(family, dtype=dtype):
        ratio = np.sum(params["cost"] * np.asarray(solution.x[0])) / families.least_transport_cost(
            params
        )
        assert_close(ratio, 1.0, 1e-8 if dtype is np.float64 else 1e-3)
        assert solution.stats.factorizations <= 50


@pytest.mark.slow
def test_large_bimatrix_games():
    for solution, payoffs in solved_instances(families.bimatrix(30), count=20):
        assert families.regret(solution.x, payoffs) < 1e-7


def test_redundant_equalities_leave_no_offset_in_the_multipliers():
    game, x0, params = gn.games.road_traffic(3, origins=3)
    times = solved(game, x0, params).multipliers.eq[0]  # Only their differences have a meaning.
    assert np.all(np.abs(times).max(axis=1) <= 2 * np.ptp(times, axis=1))


def test_an_exchange_economy_with_a_fixed_price():
    shares, owned = np.array([[0.8, 0.2], [0.2, 0.8]]), 200 * np.eye(2)
    traders = gn.Population(
        lambda x, i, p: -jnp.prod(x[0][i] ** p["shares"][i]),
        ineq=lambda x, i, p: x[1] @ (x[0][i] - p["owned"][i]),
        lower=0.0,
    )
    market = gn.Player(
        lambda x, p: -x[1] @ (x[0] - p["owned"]).sum(axis=0),
        lower=np.array([1.0, 0.0]),
        upper=np.array([1.0, np.inf]),
    )
    params = {"shares": shares, "owned": owned}
    solution = solved(gn.Game([traders, market]), [np.ones((2, 2)), np.ones(2)], params)
    assert_close(solution.x, [200 * shares, np.ones(2)], 1e-6)


def test_a_stale_warm_start_costs_about_what_a_cold_one_does():
    roots = gn.Population(
        lambda x, i, _: x[0][i] / 4 - jnp.sqrt(x[0][i]), lower=0.0, upper=lambda p: p
    )
    game = gn.Game([roots], shared_ineq=lambda x, _: x[0].sum() - 6)
    stale, wide = solved(game, [np.ones(2)], np.array([0.0, 9.0])), np.full(2, 9.0)
    cold, warm = solved(game, [np.ones(2)], wide), solved(game, stale, wide)
    assert_close(warm.x, [3.0, 3.0])
    assert warm.stats.factorizations <= 2 * cold.stats.factorizations


def test_a_nonconvex_constraint_gets_other_starts():
    """The violation has a local minimum near the start, and is zero beyond a hill."""
    player = gn.Player(lambda x, _: x[0] ** 2, ineq=lambda x, _: x[0] ** 3 - 3 * x[0] + 3)
    assert_close(solved(gn.Game([player]), [1.5]).x, np.roots([1, 0, -3, 3]).real.min())
