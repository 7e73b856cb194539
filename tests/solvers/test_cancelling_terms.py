"""Large terms that cancel excuse their rounding and no more, in `solve` and in `verify`."""

import jax
import numpy as np
import pytest
from helpers import assert_close
from scoreboard import faults

import jaxgnep as gn

SEEDS = range(20)
far_origins = pytest.mark.parametrize(
    ("dtype", "origin", "rounding", "miss"),
    [(np.float64, 1e6, 1e-8, 0.01), pytest.param(np.float32, 1e3, 3e-4, 1, marks=pytest.mark.slow)],
)


def cast(tree, dtype):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def solve(params, dtype):
    return gn.solve(faults.QUADRATIC, [np.zeros((3, 3), dtype)], cast(params, dtype))


def passes(x, params, dtype):
    point = cast([np.reshape(x, (3, 3))], dtype)
    return gn.verify(faults.QUADRATIC, point, cast(params, dtype)).is_equilibrium


@far_origins
def test_a_far_origin(dtype, origin, rounding, miss):
    for seed in SEEDS:
        answer, params = faults.planted_quadratic(seed, origin)
        found = solve(params, dtype)
        assert found.success and passes(found.x[0], params, dtype)
        assert_close(found.x, answer, rounding)


def wrong_points(change):
    """Answers to other costs, which are feasible. These leave some player a clear gain."""
    for seed in SEEDS:
        _, params = faults.planted_quadratic(seed)
        x = np.asarray(solve(params | {"c": params["c"] + change}, np.float64).x[0])
        if gn.verify(faults.QUADRATIC, [x], params).gains.max() > np.square(change).max() / 50:
            yield seed, x


@far_origins
def test_verify_sees_a_gain_at_a_far_origin(dtype, origin, rounding, miss):
    verdicts = [
        passes(origin + x, faults.planted_quadratic(seed, origin)[1], dtype)
        for seed, x in wrong_points(3 * miss * np.cos(np.arange(9)))
    ]
    assert len(verdicts) >= 5 and not any(verdicts)


@far_origins
@pytest.mark.filterwarnings("ignore:The solve failed")
def test_rows_that_narrowly_miss_each_other(dtype, origin, rounding, miss):
    for seed in SEEDS:
        answer, params = faults.planted_quadratic(seed, origin)
        params["A"][-1] = -params["A"][0]
        params["b"][-1] = -params["b"][0] - miss
        found = solve(params, dtype)
        assert found.status == gn.Status.infeasible
        assert not passes(found.x[0], params, dtype) and not passes(answer, params, dtype)


@pytest.mark.parametrize(
    ("dtype", "cost", "error"),
    [(np.float64, 1e15, 1e-7), pytest.param(np.float32, 1e9, 1e-3, marks=pytest.mark.slow)],
)
def test_a_huge_cost_that_holds_one_variable(dtype, cost, error):
    for seed in SEEDS:
        answer, params = faults.planted_quadratic(seed)
        params["c"][0] += cost
        found = solve(params, dtype)
        assert found.success and passes(found.x[0], params, dtype)
        assert_close(found.x, answer, error)
    verdicts = []
    for seed, x in wrong_points(np.pad([0.0, 1, -1], (0, 6))):  # Only the one who pays it can gain.
        answer, params = faults.planted_quadratic(seed)
        params["c"][0] += cost
        verdicts += [passes(x, params, dtype)] * bool(abs(x[0, 0] - answer[0]) < 1e-12)
    assert len(verdicts) >= 5 and not any(verdicts)


@pytest.mark.slow
def test_1e20_for_no_limit_in_float32():
    for seed in SEEDS:
        answer, params = faults.planted_quadratic(seed)
        params["lower"] = np.maximum(params["lower"], -1e20)
        params["upper"][:], params["b"][-1] = 1e20, 1e20
        found = solve(params, np.float32)
        assert found.success
        assert_close(found.x, answer, 1e-3)


@pytest.mark.slow
def test_complementarity_constraints():
    assert_close(gn.solve(faults.LEADER, [np.ones(3)], 18.0, throw=True).x, [9.0, 3.0, 3.0], 1e-6)
    assert not gn.verify(faults.LEADER, [np.array([17.85, 0.05, 0.05])], 18.0).is_equilibrium


@pytest.mark.slow
def test_prices_with_no_numeraire():
    params = {"shares": np.ones((2, 2)), "owned": np.array([[2.0, 1], [1, 0]])}
    found = gn.solve(faults.NO_NUMERAIRE, [np.zeros((2, 2)), np.ones(2)], params, throw=True)
    assert_close(found.x[0], [2.5, 5 / 6, 0.5, 1 / 6], 1e-6)
    assert_close(found.x[1][1] / found.x[1][0], 3.0, 1e-6)
    vanished = [np.full((2, 2), 1e-100), np.full(2, 1e-100)]
    assert gn.verify(faults.NO_NUMERAIRE, found, params).is_equilibrium
    assert not gn.verify(faults.NO_NUMERAIRE, vanished, params).is_equilibrium


@pytest.mark.slow
def test_an_operator_with_a_far_origin():
    game = gn.Game([gn.Operator(lambda x, _: x[0] - 1e6 - 1 / 3, lower=0.0)])
    verdicts = [gn.verify(game, [1e6 + 1 / 3 + error]).is_equilibrium for error in (0, 0.03)]
    assert verdicts == [True, False]
