"""Kinks in sparse, aggregative and trajectory games."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, solved
from kinked import root, soft
from scipy.optimize import lsq_linear

import jaxgnep as gn

pytestmark = pytest.mark.slow


def least_squares_with_one_norm(a, b, d, weight):
    """The minimiser of |a u - b|² / 2 + weight |d u|₁, from its dual, which has only bounds."""
    inverse = np.linalg.inv(np.linalg.cholesky(a.T @ a))
    dual = lsq_linear(inverse @ d.T, inverse @ a.T @ b, (-weight, weight), "bvls", tol=1e-15).x
    return inverse.T @ inverse @ (a.T @ b - d.T @ dual)


def test_a_sparse_player_with_total_variation():
    signal = np.repeat([0.0, 2.0, 1.0], 100) + np.random.default_rng(0).normal(0, 0.3, 300)
    player = gn.Player(lambda x, p: jnp.sum((x[0] - p) ** 2) / 2 + jnp.abs(jnp.diff(x[0])).sum())
    found = solved(gn.Game([player], sparse=True), [np.zeros(300)], signal)
    eye = np.eye(300)
    assert_close(found.x, least_squares_with_one_norm(eye, signal, np.diff(eye, axis=0), 1), 1e-6)


@pytest.mark.parametrize("count", [10, 1000])
def test_an_aggregative_game_with_transaction_costs(count):
    def loss(own, total, i, p):
        return (own - p["needs"][i]) ** 2 / 2 + p["fee"] * jnp.abs(own) + own * total / count

    def trades(total, fee=1.0):
        return soft(needs - total / count, fee) / (1 + 1 / count)

    def exact(fee):
        return trades(root(lambda total: trades(total, fee).sum() - total, -1e5, 1e5), fee)

    needs, game = np.random.default_rng(0).normal(1, 2, count), gn.AggregativeGame(loss)

    def solve(fee):
        return gn.solve(game, [np.zeros(count)], {"needs": needs, "fee": fee}, throw=True).x[0]

    x, slopes = jax.jvp(solve, (1.0,), (1.0,))
    assert_close(x, exact(1.0))
    assert_close(slopes, (exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6, 1e-6)


def test_a_limit_on_the_peak_of_a_total():
    wishes = np.random.default_rng(0).uniform(0, 2, (100, 4)) + np.array([0, 0.5, 0.6, 0.1])
    game = gn.AggregativeGame(
        lambda own, total, i, p: jnp.sum((own - p[i]) ** 2),
        shared_ineq=lambda total, _: total.max() - 125,
    )
    excess = np.maximum(wishes.sum(axis=0) - 125, 0)
    assert np.count_nonzero(excess) == 2
    assert_close(solved(game, [np.zeros((100, 4))], wishes).x, wishes - excess / 100)


HORIZON = 30
SUMS = np.tril(np.ones((HORIZON, HORIZON)))


def cart(**costs):
    player = gn.TrajectoryPlayer(
        lambda s, u, t, _: s + u,
        lambda s, u, t, p: (
            jnp.sum((s[0] - p["goal"][t]) ** 2 + u[0] ** 2) / 2 + p["fuel"] * jnp.abs(u[0]).sum()
        ),
        initial_state=np.zeros(1),
        **costs,
    )
    return gn.TrajectoryGame([player])


def test_a_trajectory_that_pays_for_fuel_for_changes_and_for_missing_its_end():
    goal = 3 * np.sin(np.arange(HORIZON) / 5) * (np.arange(HORIZON) < 16)
    game = cart(
        change_cost=lambda change, t, p: p["fuel"] * jnp.abs(change).sum(),
        initial_control=np.zeros(1),
        terminal_cost=lambda s, p: p["fuel"] * jnp.abs(s[0]).sum(),
    )
    eye, start = np.eye(HORIZON), [np.zeros((HORIZON, 1))]
    kinks = np.vstack([eye, eye - np.eye(HORIZON, k=-1), SUMS[-1:]])

    def exact(fuel):
        return least_squares_with_one_norm(
            np.vstack([SUMS, eye]), np.r_[goal, 0 * goal], kinks, fuel
        )

    def solve(fuel):
        return gn.solve(game, start, {"goal": goal, "fuel": fuel}, throw=True).x[0].controls

    controls, slopes = jax.jvp(solve, (0.7,), (1.0,))
    assert_close(controls, exact(0.7))
    assert_close(slopes, (exact(0.7 + 1e-5) - exact(0.7 - 1e-5)) / 2e-5, 1e-6)
    params = {"goal": goal, "fuel": 0.7}
    assert gn.verify(game, solved(game, start, params), params).is_equilibrium


def test_a_large_game_with_a_harmless_kink_can_still_be_exported():
    game = gn.AggregativeGame(lambda own, total, i, p: (own - p) ** 2 + jnp.maximum(own, 0))
    solve = jax.jit(lambda p: gn.solve(game, [np.ones(300)], p))
    exported = jax.export.export(solve)(3.0)
    assert_close(exported.call(3.0).x, np.full(300, 2.5))
    assert not exported.call(0.2).success  # On the kink it would need the host.


def test_a_game_whose_lifted_pattern_is_too_large_is_solved_as_written():
    weights = np.random.default_rng(0).normal(size=(400, 3))
    player = gn.Player(lambda x, p: jnp.sum((x[0] - p) ** 2) + jnp.abs(weights @ x[0] + 99).sum())
    game = gn.Game([player], dense_limit=5)
    found = jax.jit(lambda p: gn.solve(game, [np.zeros(3)], p))(weights.sum(axis=0) / 2 + 1)
    assert_close(found.x, np.ones(3))


def test_a_closed_loop_in_single_precision_coasts_where_fuel_is_dear():
    params = {"fuel": np.float32(3)}
    player = gn.TrajectoryPlayer(
        lambda s, u, t, _: s + u,
        lambda s, u, t, p: jnp.sum((s[0] - 2) ** 2 + p["fuel"] * jnp.abs(u[0])),
        initial_state=np.zeros(1, np.float32),
    )
    start = [np.zeros((5, 1), np.float32)]
    run = gn.receding_horizon(gn.TrajectoryGame([player]), start, params, steps=4, throw=True)
    assert_close(run.x[0].controls, [1.7, 0, 0, 0], 1e-4)
