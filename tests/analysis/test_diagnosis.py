"""The paper's theory as tools, on the paper's own examples."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close, load

import jaxgnep as gn

STUCK = [1.5, 0.0, 2.0]  # Of A.8.


def constrained(first, second):
    return gn.Game(
        [
            gn.Player(lambda x, _: x[0] * 0, ineq=first),
            gn.Player(lambda x, _: x[1] * 0, ineq=second),
        ]
    )


@pytest.mark.slow
def test_the_infeasible_point_of_a8(capsys):
    game = load("A.8").game
    relaxed = gn.feasibility_game(game)
    assert gn.verify(relaxed, STUCK).is_equilibrium
    assert not gn.verify(relaxed, [1.0, 0.0, 2.0]).is_equilibrium
    gn.diagnose(game, STUCK)
    report = capsys.readouterr().out
    assert "4 violated" in report and "ineq[1][0], which binds player 1, fails by 0.5" in report
    assert "player 0: the set seems empty" in report and "GNEP-EMFCQ fails" in report
    assert "player 2" not in report and "Equilibrium: no" in report


def test_alm_calls_that_point_infeasible():
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        solution = gn.solve(load("A.8").game, STUCK, solver=gn.ALM(rho0=1e4, u_max=0))
    assert_close(solution.x, STUCK, 1e-3)


@pytest.mark.parametrize(("solver", "least"), [(None, 0.0), (gn.ALM(), -1.0)])
def test_an_empty_shared_set_ends_at_the_least_violation(solver, least):
    params = MARKET | {"cap": -3.0}
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        solution = gn.solve(DUOPOLY, [1, 1], params, solver=solver)
    relaxed = gn.feasibility_game(DUOPOLY, keep_bounds=solver is None)
    assert_close(gn.solve(relaxed, [1, 1], params).x, [least, least])
    assert_close(solution.x, [least, least], 1e-3)


def test_the_classical_condition_does_not_imply_the_players():
    game = constrained(lambda x, _: x[0], lambda x, _: x[0] + x[1] ** 2)
    found = gn.constraint_qualifications(game, [0, 0])
    assert found.classical.emfcq and found.classical.direction[0] < 0
    assert found.players[0].emfcq and found.players[0].direction[0] < 0
    assert not found.gnep_emfcq and found.sampled_gnep_cpld is False
    assert found.players[1].certificate == {"ineq[1]": pytest.approx(1)}


def test_the_players_condition_does_not_imply_the_classical():
    game = constrained(lambda x, _: 2 * x[0] - x[1] ** 2 - 1, lambda x, _: 2 * x[1] - x[0] ** 2 - 1)
    found = gn.constraint_qualifications(game, [1, 1])
    assert found.gnep_emfcq and found.sampled_gnep_cpld
    assert not found.classical.emfcq and found.classical.sampled_cpld is False
    first, second = found.classical.certificate.values()
    assert first == pytest.approx(second) and first > 0


def test_equalities_bounds_and_populations():
    simplex = gn.Population(
        lambda x, i, _: x[0][i, 0], eq=lambda x, i, p: x[0][i].sum() - p[i], lower=0
    )
    found = gn.constraint_qualifications(gn.Game([simplex]), [[[1, 0], [0, 0]]], np.array([1.0, 0]))
    vertex, single_point = found.players[0, 0], found.players[0, 1]
    assert vertex.direction[1] > 0 and vertex.direction.sum() == pytest.approx(0)
    assert set(single_point.certificate) == {"eq[0][1]", "lower[0][1, 0]", "lower[0][1, 1]"}
    assert np.ptp(list(single_point.certificate.values())) < 1e-9 and single_point.sampled_cpld


@pytest.mark.parametrize("variational", [True, False])
def test_a_shared_constraint_counts_once_and_cpld_needs_a_feasible_point(variational):
    players = [gn.Population(lambda x, i, _: x[0][i] ** 2)]
    game = gn.Game(players, shared_eq=lambda x, _: x[0].sum() - 1, variational=variational)
    found = gn.constraint_qualifications(game, [[0.5, 0.5]])
    assert found.classical.emfcq and found.classical.sampled_cpld and found.sampled_gnep_cpld
    outside = gn.constraint_qualifications(game, [[0.5, 2.0]])
    assert outside.classical.emfcq and outside.gnep_emfcq
    assert outside.classical.sampled_cpld is None and outside.sampled_gnep_cpld is None


@pytest.mark.slow
def test_no_error_bound_where_a_feasible_set_is_empty():
    game = constrained(lambda x, _: x[0], lambda x, _: x[0])
    assert gn.constraint_qualifications(game, [0, 1]).sampled_gnep_cpld
    found = gn.error_bound(game, [1e-3, 1])
    assert_close([found.violations, found.distances[0]], [1e-3] * 3)
    assert found.distances[1] == np.inf


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4])
@pytest.mark.slow
def test_no_error_bound_where_a_feasible_set_jumps(epsilon):
    found = gn.error_bound(JUMPING, [1, epsilon])
    assert_close([found.violations, found.distances], [epsilon, 0.0, 1 + epsilon**0.5, 0.0], 1e-6)


JUMPING = constrained(lambda x, _: x[1] - jnp.minimum(0, x[0]) ** 2, None)


@pytest.mark.parametrize(("coupling", "modulus"), [(1.0, 0.5), (2.0, 0.0), (4.0, -1.0)])
def test_monotonicity(coupling, modulus):
    params = gn.games.LinearQuadratic(np.array([[1, coupling], [0, 1]]), np.zeros(2))
    found = gn.monotonicity(gn.games.linear_quadratic([1, 1]), [[0], [0]], params)
    assert_close(found.modulus, modulus)
    assert (found.is_monotone, found.is_strongly_monotone) == (modulus >= 0, modulus > 0)


@pytest.mark.slow
def test_the_report_of_a_solution_and_of_nan(capsys):
    gn.diagnose(DUOPOLY, gn.solve(DUOPOLY, [0, 0], MARKET), MARKET)
    report = capsys.readouterr().out
    for phrase in (
        "Solved",
        "all hold",
        "Equilibrium: yes",
        "strongly monotone",
        "Derivative: unique",
    ):
        assert phrase in report
    gn.diagnose(DUOPOLY, [1, 1], MARKET | {"cap": np.nan})
    assert "shared_ineq, which binds every player, fails by nan" in capsys.readouterr().out
