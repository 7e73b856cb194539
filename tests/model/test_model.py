"""Every way of stating a game, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close, both_solvers

import jaxgnep as gn
from jaxgnep._transforms.threads import enable_x64


def targets(**options):
    """Two players who want 1 and 0.5, and must share 1."""
    players = [gn.Player(lambda x, _: (x[0] - 1) ** 2), gn.Player(lambda x, _: (x[1] - 0.5) ** 2)]
    return gn.Game(players, shared_ineq=lambda x, _: x[0] + x[1] - 1, **options)


@both_solvers
def test_duopoly(solver):
    solution = gn.solve(DUOPOLY, [0.0, 0.0], MARKET, solver=solver)
    assert solution.success and solution.status == gn.Status.solved
    assert_close(solution.x, [4.5, 3.5])
    assert_close(solution.multipliers.shared_ineq, 3.5)
    assert "Solved" in repr(solution) and "[4.5, 3.5]" in repr(solution)


@both_solvers
def test_pytrees_populations_and_every_kind_of_constraint(solver):
    def planner(x, p):
        own = x["planner"]
        return jnp.sum((own["a"] - p["goal"]) ** 2) + jnp.sum((own["b"] - 3) ** 2)

    game = gn.Game(
        {
            "planner": gn.Player(
                planner,
                eq=lambda x, _: {"sum": x["planner"]["a"].sum() - 1},
                lower={"a": -np.inf, "b": [0, 5]},
                upper=lambda p: {"a": None, "b": jnp.array([p["limit"], 5])},
            ),
            "crowd": gn.Population(
                lambda x, i, _: jnp.sum((x["crowd"][i] - jnp.float64(i)) ** 2),
                ineq=lambda x, i, _: (x["crowd"][i, 0] - x["planner"]["b"][0] + 0.5,),
            ),
        },
        shared_eq=lambda x, _: x["crowd"][:, 1].sum(),
    )
    x0 = {"planner": {"a": [0, 0], "b": np.zeros(2)}, "crowd": np.zeros((3, 2))}
    solution = gn.solve(game, x0, {"goal": jnp.array([1.0, 2.0]), "limit": 2}, solver=solver)
    assert_close(solution.x["planner"], {"a": [0.0, 1.0], "b": [2.0, 5.0]})
    assert_close(solution.x["crowd"], [[0.0, -1.0], [1.0, 0.0], [1.5, 1.0]])
    multipliers = solution.multipliers
    assert_close(multipliers.eq["planner"]["sum"], 2.0)
    assert multipliers.ineq["crowd"][0].shape == (3,)
    assert_close(multipliers.ineq["crowd"], [0.0, 0.0, 1.0])
    assert_close(multipliers.shared_eq, 2.0)
    assert_close(multipliers.upper["planner"]["b"], [2.0, 0.0])
    assert_close(multipliers.lower["planner"]["b"], [0.0, 4.0])
    assert multipliers.shared_ineq is None and multipliers.ineq["planner"] is None


@both_solvers
def test_one_player_without_constraints(solver):
    game = gn.Game(
        (gn.Player(lambda x, _: (1 - x[0][0]) ** 2 + 10 * (x[0][1] - x[0][0] ** 2) ** 2),)
    )
    solution = gn.solve(game, ([0, 1],), solver=solver)
    assert isinstance(solution.x, tuple)
    assert_close(solution.x, [1.0, 1.0], 1e-6)


@both_solvers
def test_weights_pick_a_normalized_equilibrium(solver):
    solution = gn.solve(targets(weights=lambda p: [1, p]), [0, 0], 3.0, solver=solver)
    assert_close(solution.x, [1 - 0.375, 0.5 - 0.125])
    assert_close(solution.multipliers.shared_ineq, 0.75)


def test_each_player_may_have_its_own_multiplier():
    solution = gn.solve(targets(variational=False), [0.9, 0.0])
    first, second = solution.x
    assert 0.5 <= first <= 1
    assert_close(first + second, 1.0)
    assert_close(solution.multipliers.shared_ineq, [2 * (1 - first), 2 * (0.5 - second)])


@both_solvers
def test_warm_start(solver):
    cold = gn.solve(DUOPOLY, [0.0, 0.0], MARKET, solver=solver)
    assert gn.solve(DUOPOLY, cold, MARKET, solver=solver).stats.factorizations <= 1
    warm = gn.solve(DUOPOLY, cold, MARKET | {"cap": 8.08}, solver=solver)
    assert_close(warm.x, [4.54, 3.54])
    assert warm.stats.factorizations < cold.stats.factorizations


def test_an_infinite_limit_is_no_limit():
    assert_close(gn.solve(DUOPOLY, [0.0, 0.0], MARKET | {"cap": np.inf}).x, [17 / 3, 14 / 3])


@pytest.mark.parametrize("x0", [[0, 0], (1, 2), np.array([1, 2]), [np.float64(1), jnp.array(2)]])
def test_starts_of_any_numeric_kind(x0):
    solution = gn.solve(DUOPOLY, x0, MARKET)
    assert solution.x[0].dtype == np.float64
    assert_close(solution.x, [4.5, 3.5])


def test_functions_are_never_evaluated_outside_the_bounds():
    seen = []

    def cost(x, _):
        jax.debug.callback(lambda own: seen.append(np.array(own)), x[0])
        return -jnp.log(x[0][0]) + 50 * x[0][0] - jnp.sqrt(1 - x[0][1]) - 30 * x[0][1] + x[0][2]

    lower, upper = np.array([0, -1, 2]), np.array([5, 1, 2])
    game = gn.Game([gn.Player(cost, lower=lower, upper=upper)])
    for x0 in ([0, 1, 2], [-3, 7, 0], [5, -1, 9]):
        assert_close(gn.solve(game, [x0]).x, [0.02, 1 - 1 / 3600, 2.0])
    jax.effects_barrier()
    points = np.array(seen)
    assert len(points) > 10 and np.all(points[:, 2] == 2)
    assert np.all((points > lower)[:, :2] & (points < upper)[:, :2])


def test_a_large_integer_in_params_does_not_wrap():
    game = gn.Game([gn.Player(lambda x, n: (x[0] - n / 1e9) ** 2)])
    with enable_x64(False):
        assert_close(gn.solve(game, [0.0], 5_000_000_000).x, 5.0, 1e-4)
