"""The default solver on families of hard games, in any units, with no tuning."""

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import QUADRATIC, START, planted
from helpers import assert_close, flat, load, solved_instances
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import scipy_judge

import jaxgnep as gn

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


@pytest.mark.parametrize("actions", [(3, 3), (8, 10), (3, 4, 3)])
@pytest.mark.slow
def test_mixed_strategies(actions):
    for solution, payoffs in solved_instances(families.finite_game(actions)):
        assert families.regret(solution.x, payoffs) < 1e-7
        assert_close([mix.sum() for mix in solution.x], np.ones(len(actions)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("utility", "numeraire", "production"),
    [
        ("log", True, False),
        ("cobb-douglas", False, True),
        ("cobb-douglas", True, False),
        ("ces", True, True),
        ("ces", False, False),
    ],
)
def test_economies(utility, numeraire, production):
    family = families.economy(4, 3, utility, numeraire, production)
    for solution, params in solved_instances(family):
        excess = families.excess_demand(solution.x["prices"], params, utility, production)
        assert np.abs(excess).max() < 1e-6
    if utility == "log":  # The market is indifferent, and unbounded by rounding.
        assert gn.verify(family[0], solution, params).is_equilibrium


@pytest.mark.slow
def test_a_light_load_is_borne_by_the_lightest_truss():
    """The scoreboard has heavier loads too, which are not all solved."""
    game, draw, areas = families.cantilever()
    for weight in 50.0, 75.0, 100.0:
        found = gn.solve(game, draw(np.random.default_rng(0))[0], weight, throw=True)
        assert_close(found.x[0]["areas"] / areas(weight), np.ones(6))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*solves failed")
def test_a_restored_feasible_point_is_scaled_as_a_new_start(usual_promotion):
    """With the lengths read at zeros, float32 solves none. Rounding decides which it solves now."""
    game, draw, areas = families.cantilever()
    x0 = jax.tree.map(np.float32, draw(np.random.default_rng(0))[0])
    weights = np.linspace(50, 200, 16, dtype=np.float32)
    found = jax.device_get(gn.solve_batch(game, x0, weights))
    assert found.success.sum() >= 8
    ratios = found.x[0]["areas"] / areas(weights[:, None])
    assert np.abs(ratios[found.success] - 1).max() < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*solves failed")
def test_a_violation_that_still_falls_is_no_sign_of_infeasibility():
    """Every load can be borne. A few solves may end where the violation is locally least."""
    game, draw, _ = families.cantilever()
    found = gn.solve_batch(game, draw(np.random.default_rng(0))[0], np.linspace(1e3, 5e3, 32))
    assert np.sum(found.status == gn.Status.infeasible) <= 6


def test_singular_jacobians():
    for solution, params in solved_instances(families.singular_polynomial(5)):
        assert_close(solution.x, params["centre"], 5e-3)  # The cube root of the tolerance.


@pytest.mark.slow
def test_nonconvex_players_end_at_local_minima():
    game, draw = families.rippled(3, 2)
    for solution, params in solved_instances((game, draw)):
        assert gn.verify(game, solution, params).is_equilibrium


@pytest.mark.parametrize("variational", [True, False])
def test_linear_objectives_fixed_variables_and_repeated_rows(variational):
    family = families.linear_sharing(3, 3, variational)
    for solution, params in solved_instances(family):
        assert families.linear_regret(solution.x[0], params) < 1e-6


@pytest.mark.slow
def test_starts_where_a_feasible_set_is_empty_or_a_point():
    game = load("A.8").game
    judge = scipy_judge(game)
    for x0 in ([0, 0, 1], [1, 0, 1], [0, 0, 2], [1.5, 0, 2], [5, 5, 0]):
        assert np.max(judge(gn.solve(game, x0).x)) < 1e-7


def test_a_start_at_a_maximum_or_a_saddle_moves_on():
    players = [
        gn.Player(lambda x, _: -(x[0] ** 2), lower=-1, upper=1),
        gn.Player(lambda x, _: x[1][0] * x[1][1], ineq=lambda x, _: x[1] @ x[1] - 2),
        gn.Player(lambda x, _: jnp.cos(x[2])),
    ]
    first, second, third = gn.solve(gn.Game(players), [0, [0, 0], 0]).x
    assert_close([abs(first), second.prod(), np.cos(third)], [1.0, -1.0, -1.0], 1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.slow
def test_units_do_not_hide_infeasibility(factor):
    params = gn.games.LinearQuadratic(
        np.eye(6), np.ones(6), factor * BAND, factor * np.array([0, -1e-3])
    )
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        gn.solve(QUADRATIC, START, params)


BAND = np.array([np.ones(6), -np.ones(6)])


@seeded
@given(st.integers(0, 10**6), st.sampled_from([1e-2, 1, 1e2, 1e4]))
def test_a_planted_solution_is_found(seed, size):
    x, params = planted(seed, size)
    assert_close(gn.solve(QUADRATIC, START, params).x, x, 1e-6 * max(size, 1))


@seeded
@given(
    st.integers(0, 10**6),
    st.permutations(range(3)),
    st.lists(st.floats(-6, 6), min_size=5, max_size=5),
)
def test_reordering_and_rescaling_change_nothing(seed, players, exponents):
    x, p = planted(seed)
    order, factors = np.arange(6).reshape(3, 2)[players].ravel(), 10 ** np.array(exponents)
    changed = p._replace(
        Q=factors[0] * p.Q[order][:, order],
        c=factors[0] * p.c[order],
        A=factors[1:, None] * p.A[:, order],
        b=factors[1:] * p.b,
        lower=p.lower[order],
    )
    assert_close(flat(gn.solve(QUADRATIC, START, changed).x), x[order], 1e-5)
