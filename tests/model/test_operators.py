"""Complementarity problems and variational inequalities, from their published formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, both_solvers, member, solved

import jaxgnep as gn

DEGENERATE, REGULAR = np.array([6**0.5 / 2, 0, 0, 0.5]), np.array([1.0, 0, 3, 0])


def kojima(x, p):
    """Kojima and Shindo's problem and Josephy's differ in three coefficients."""
    (a, b, c, d), (u, v, w) = x[0] / p["units"], p["coefficients"]
    values = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + u * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + v * d - w,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    return p["rows"] * jnp.stack(values)


KOJIMA = gn.Game([gn.Operator(kojima, lower=0.0)])
SHINDO = {"coefficients": np.array([10.0, 9, 9]), "units": np.ones(4), "rows": np.ones(4)}
JOSEPHY = SHINDO | {"coefficients": np.array([3.0, 3, 1])}


@pytest.mark.slow
@pytest.mark.parametrize("in_other_units", [False, True])
@pytest.mark.parametrize(
    "params, solutions", [(SHINDO, [DEGENERATE, REGULAR]), (JOSEPHY, [DEGENERATE])]
)
def test_kojima_shindo_and_josephy_are_solved_from_many_starts(params, solutions, in_other_units):
    rng = np.random.default_rng(0)
    starts = rng.uniform(0, 1, (200, 4)) * 10 ** rng.uniform(-1, 2, (200, 1))
    starts[:3] = np.array([[0], [1], [100]])
    if in_other_units:
        params = params | {"units": np.array([1e3, 1e-2, 1, 1e5]), "rows": np.logspace(-4, 5, 4)}
    found = gn.solve_batch(KOJIMA, [starts * params["units"]], params, in_axes=(0, None))
    errors = [np.abs(np.asarray(found.x[0]) / params["units"] - x).max(axis=1) for x in solutions]
    assert np.all(found.success) and np.min(errors, axis=0).max() < 1e-6


def _activity(x, p):
    return x["prices"][1] + x["prices"][2] - x["prices"][0]


def _excess_supply(x, p):
    prices, y = x["prices"], x["activity"]
    income = p["endowment"] @ prices[1:]
    demand = income * jnp.array([p["share"], 1 - p["share"]]) / prices[:2]
    return jnp.append(y, p["endowment"] - y) - jnp.append(demand, 0.0)


def mathiesen(**bounds):
    markets = gn.Operator(_excess_supply, **bounds)
    return gn.Game({"activity": gn.Operator(_activity, lower=0.0), "prices": markets})


@pytest.mark.slow
@pytest.mark.parametrize(
    "game",
    [mathiesen(lower=0.0), mathiesen(lower=[0.0, 1.0, 0.0], upper=[np.inf, 1.0, np.inf])],
    ids=["any price level", "numeraire"],
)
def test_mathiesens_economy_has_its_published_equilibria(game):
    cases = [
        (0.75, [1, 0.5], 0.5, [3, 1, 2]),
        (0.75, [1, 2], 0.75, [1, 1, 0]),
        (0.9, [5, 3], 3, [6, 1, 5]),
    ]
    for share, endowment, activity, prices in cases:
        for start in 0.0, 1.0, 10.0:
            params = {"share": share, "endowment": np.array(endowment, float)}
            x = solved(game, {"activity": start, "prices": np.full(3, start or 1.0)}, params).x
            assert_close([x["activity"], x["prices"] / x["prices"][1]], [activity, prices], 1e-6)


@pytest.mark.parametrize(
    ("dtype", "error"), [(np.float64, 1e-5), pytest.param(np.float32, 1e-2, marks=pytest.mark.slow)]
)
def test_prices_that_all_fall_to_zero_are_no_equilibrium(dtype, error):
    starts = (10 ** np.random.default_rng(0).uniform(-1, 2, (100, 4))).astype(dtype)
    x0 = {"activity": starts[:, 0], "prices": starts[:, 1:]}
    params = {"share": dtype(0.75), "endowment": np.array([1, 0.5], dtype)}
    found = gn.solve_batch(mathiesen(lower=0.0), x0, params, in_axes=(0, None), throw=True)
    prices = np.asarray(found.x["prices"])
    assert_close(prices / prices[:, 1:2], np.tile([3, 1, 2], 100), error)


TURN = np.array([[0.0, 1], [-1, 0]])
ROTATION = gn.Game([gn.Operator(lambda x, p: p[2] * TURN @ x[0] - p[:2])])


def rotation_solution(p):
    return TURN.T @ p[:2] / p[2]


@both_solvers
def test_a_pure_rotation_is_solved(solver):
    p = np.array([1.0, -2, 0.5])
    assert_close(gn.solve(ROTATION, [np.zeros(2)], p, solver=solver).x, rotation_solution(p))


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_a_rotation_has_the_derivatives_of_its_closed_form(derivative):
    p = jnp.array([1.0, -2, 0.5])
    found = jax.jit(derivative(lambda p: gn.solve(ROTATION, [np.zeros(2)], p).x[0]))(p)
    assert_close(found, derivative(rotation_solution)(p))


def test_a_falling_function_is_not_taken_for_the_slope_of_a_hill():
    game = gn.Game([gn.Operator(lambda x, _: np.array([1.0, 2]) - x[0])])
    solution = solved(game, [np.zeros(2)])
    assert_close(solution.x, [1, 2])
    assert gn.verify(game, solution).is_equilibrium


def _producer(x, i, p):
    return p["slopes"][i] * x["output"][i] ** 2 / 2 - x["price"] * x["output"][i]


@pytest.mark.slow
def test_a_price_clears_the_market_beside_players(capsys):
    clearing = gn.Operator(lambda x, p: x["output"].sum() - (p["size"] - x["price"]), lower=0.0)
    game = gn.Game({"output": gn.Population(_producer, lower=0.0), "price": clearing})
    params = {"slopes": np.array([1.0, 2, 4]), "size": 11.0}
    solution = solved(game, {"output": np.zeros(3), "price": 0.0}, params)
    assert_close(solution.x, {"output": [4, 2, 1], "price": 4})
    assert solved(game, solution, params).stats.factorizations <= 1
    gn.diagnose(game, solution.x | {"price": 5.0}, params)
    assert (
        "player 'price' is an operator, with a natural residual of 1\n" in capsys.readouterr().out
    )


# Two roads, each slowed by the other's traffic but not equally, so that no potential exists.
ROADS = gn.Game(
    [
        gn.Operator(
            lambda x, p: np.array([[2.0, 1], [0.25, 1]]) @ x[0] + np.array([1.0, 3]),
            eq=lambda x, demand: x[0].sum() - demand,
            lower=0.0,
        )
    ]
)


def test_a_variational_inequality_is_solved_over_its_set():
    found = gn.solve_batch(ROADS, [np.zeros(2)], np.array([1.0, 10.0]))
    assert_close(found.x, [[1, 0], [8 / 7, 62 / 7]])
    assert gn.verify(ROADS, member(found, 1), 10.0).is_equilibrium


def test_verify_reports_the_natural_residual():
    # The times are 16 and 9.25, so the projected step moves half their difference.
    verdict = gn.verify(ROADS, [np.array([5.0, 5])], 10.0)
    assert not verdict.is_equilibrium
    assert_close([verdict.gains, verdict.responses], [3.375, [1.625, 8.375]], 1e-6)

    x = [np.array([1.0, 1, 0, 2])]
    expected = np.abs(np.minimum(x[0], kojima(x, SHINDO))).max()
    assert_close(gn.verify(KOJIMA, x, SHINDO).gains, expected)


@pytest.mark.parametrize("factor", [1e-9, 1.0, 1e9])
def test_the_verdict_on_an_operator_does_not_depend_on_its_units(factor):
    params = SHINDO | {"rows": np.full(4, factor)}
    assert gn.verify(KOJIMA, [REGULAR], params).is_equilibrium
    assert not gn.verify(KOJIMA, [1.001 * REGULAR], params).is_equilibrium


@pytest.mark.slow
def test_a_problem_with_no_solution_fails():
    game = gn.Game([gn.Operator(lambda x, _: -1 - x[0] ** 2, lower=0.0)])
    with pytest.warns(RuntimeWarning, match="failed"):
        assert not gn.solve(game, [np.zeros(2)]).success


def test_misuse_of_an_operator_is_explained():
    with pytest.raises(ValueError, match=r"shape of its own strategy, \(3,\), but returned"):
        gn.solve(gn.Game([gn.Operator(lambda x, _: x[0].sum())]), [np.zeros(3)])
    with pytest.raises(TypeError, match="no objective and so no best response"):
        gn.best_response(KOJIMA, [REGULAR], SHINDO, player=0)
