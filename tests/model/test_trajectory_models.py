"""Shared states, populations, further constraints and weights, against closed forms."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from crossings import Crossing
from helpers import assert_close, solved

import jaxgnep as gn

T, DRIFT = 6, np.array([[0.9, 0.2], [0.0, 1.05]])
PUSH = np.array([[0.0, 1.0], [0.5, 0.3], [-0.4, 0.2]])
COMMON = {"start": np.array([1.0, -1.0]), "goals": np.array([[2.0, 0], [0, 1], [-1, 0.5]])}


def _load():
    return gn.SharedState(
        lambda s, u, t, p: DRIFT @ s[-1] + PUSH.T @ jnp.concatenate(jax.tree.leaves(u)).ravel(),
        initial_state=lambda p: p["start"],
    )


def _miss(s, own, goal):
    return jnp.sum((s[-1] - goal) ** 2) + own[0] ** 2


CARRIERS = [
    gn.TrajectoryPlayer(None, lambda s, u, t, p, i=i: _miss(s, u[i], p["goals"][i]))
    for i in range(3)
]
CROWD = gn.TrajectoryPopulation(None, lambda s, u, t, i, p: _miss(s, u[0][i], p["goals"][i]))


def open_loop_equilibrium(p, weights=None):
    """With the states as a linear map of all the controls. With `weights`, they must end at 0."""
    powers = [np.linalg.matrix_power(DRIFT, t) for t in range(T + 1)]
    effects = [
        np.block(
            [[(powers[abs(t - k)] @ b)[:, None] * (k <= t) for k in range(T)] for t in range(T)]
        )
        for b in PUSH
    ]
    free, whole = jnp.concatenate([power @ p["start"] for power in powers[1:]]), np.hstack(effects)
    matrix = jnp.asarray(2 * (whole.T @ whole + np.eye(3 * T)))
    misses = [e.T @ (jnp.tile(p["goals"][i], T) - free) for i, e in enumerate(effects)]
    rhs = 2 * jnp.concatenate(misses)
    if weights is not None:
        forces = whole[-2:].T / jnp.repeat(weights, T)[:, None]
        matrix = jnp.block([[matrix, forces], [whole[-2:], np.zeros((2, 2))]])
        rhs = jnp.append(rhs, -free[-2:])
    controls = jnp.linalg.solve(matrix, rhs)[: 3 * T]
    return controls, free + whole @ controls


def test_each_player_allows_for_its_effect_on_a_shared_state():
    game = gn.TrajectoryGame([*CARRIERS, _load()])
    *carriers, load = solved(game, [np.zeros((T, 1))] * 3, COMMON).x
    assert_close([[c.controls for c in carriers], load.states], open_loop_equilibrium(COMMON))
    assert_close(carriers[1].states, load.states)
    assert load.controls is None


@pytest.mark.slow
def test_a_weighted_limit_on_a_shared_state_and_its_derivatives():
    game = gn.TrajectoryGame(
        [CROWD, _load()], terminal_eq=lambda s, p: s[1], weights=lambda p: [p["weights"]]
    )
    params = COMMON | {"weights": np.array([1.0, 3.0, 0.5])}

    def outputs(p):
        crowd, load = gn.solve(game, [np.zeros((3, T, 1)), None], p).x
        return crowd.controls.ravel(), load.states.ravel()

    def exact(p):
        return open_loop_equilibrium(p, p["weights"])

    assert_close(jax.jit(outputs)(params), exact(params))
    for mode in jax.jacfwd, jax.jacrev:
        assert_close(jax.jit(mode(outputs))(params), jax.jacfwd(exact)(params), 1e-6)


@pytest.mark.slow
def test_verify_moves_the_shared_state_with_a_deviation():
    game = gn.TrajectoryGame([CROWD, _load()])
    controls = np.array(open_loop_equilibrium(COMMON)[0]).reshape(3, T, 1)
    assert gn.verify(game, [controls], COMMON).is_equilibrium
    controls[0, -1] += 0.1  # It costs 0.1² for the control, and as much for the last state.
    assert_close(gn.verify(game, [controls], COMMON).gains[0], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("tonnes", [1.0, 1e6])
def test_fishers_leave_the_least_stock_that_they_must(tonnes):
    """With log utility, each catch grows by the discount times the stock's marginal growth."""

    def grow(s, u, t, p):
        return p * ((s["stock"] - u["fleet"].sum(axis=0)) / p) ** 0.5

    fleet = gn.TrajectoryPopulation(
        None,
        lambda s, u, t, i, p: -(0.9 ** t.astype(float)) * jnp.log(u["fleet"][i, 0]),
        control_bounds=(0, None),
    )
    game = gn.TrajectoryGame(
        {"fleet": fleet, "stock": gn.SharedState(grow, initial_state=lambda p: p * jnp.ones(1))},
        shared_ineq=lambda s, u, t, p: 0.3 * p - s["stock"],
    )
    x = solved(game, {"fleet": np.full((2, 20, 1), 0.01 * tonnes)}, tonnes).x
    catches, stocks = x["fleet"].controls[0, :, 0], x["stock"].states[:, 0] / tonnes
    assert_close(stocks[-1], 0.3)
    assert_close(catches[1:] / catches[:-1], 0.9 * 0.5 / stocks[:-1], 1e-6)


def _mover(**more):
    return gn.TrajectoryPlayer(
        lambda s, u, t, p: s + u, lambda s, u, t, p: u[0] @ u[0], initial_state=[0.0, 0.0], **more
    )


def test_stage_and_terminal_constraints_and_the_cost_of_a_change():
    """The first entry must reach 3 by way of 2, and the second at least 1 from a running start."""
    mover = _mover(
        eq=lambda s, u, t, p: jnp.where(t == 1, s[0][0] - 2, 0),
        terminal_eq=lambda s, p: s[0][0] - 3,
        terminal_ineq=lambda s, p: {"far": 1 - s[0][1], "near": s[0][1] - 9},
        change_cost=lambda change, t, p: p * change[1] ** 2,
        initial_control=[0.0, 0.4],
    )
    found = solved(gn.TrajectoryGame([mover]), [np.zeros((4, 2))], 2.0)
    changes = np.eye(4) - np.eye(4, k=-1)
    matrix = np.block(
        [[2 * np.eye(4) + 4 * changes.T @ changes, -np.ones((4, 1))], [np.ones(4), 0]]
    )
    *second, force = np.linalg.solve(matrix, [4 * 0.4, 0, 0, 0, 1])
    assert_close(found.x[0].controls.T, [1, 1, 0.5, 0.5, *second])
    assert_close(found.multipliers.ineq[0].terminal, {"far": force, "near": 0})
    assert_close(found.multipliers.eq[0][1:], [0, -1, 0, 0, -1])
    assert_close(pickle.loads(pickle.dumps(found)), found)
    assert b"jaxgnep._model.trajectory." not in pickle.dumps(found)


def test_the_lighter_weight_gives_way():
    """Two want one place, and must stay one apart. Each moves inversely to its weight."""
    pair = gn.TrajectoryPopulation(
        lambda s, u, t, i, p: u, lambda s, u, t, i, p: s[0][i, 0] ** 2, initial_state=[[0.0], [0.0]]
    )
    game = gn.TrajectoryGame(
        [pair], shared_ineq=lambda s, u, t, p: 1 + s[0][0] - s[0][1], weights=lambda w: [1.0, w]
    )
    second = jax.jit(
        jax.value_and_grad(lambda w: gn.solve(game, [np.zeros((2, 3, 1))], w).x[0].states[1, 0, 0])
    )
    assert_close(second(3.0), [1 / 4, -1 / 16])


def test_weights_in_an_aggregative_game():
    game = gn.AggregativeGame(
        lambda own, total, i, w: (own - 1) ** 2,
        shared_ineq=lambda total, w: total - 2,
        weights=lambda w: w,
    )

    def exact(weights):
        return 1 - 2 / weights / jnp.sum(1 / weights)

    def outputs(weights):
        return (gn.solve(game, [np.zeros(4)], weights).x[0],) * 2

    weights = np.array([1.0, 2.0, 4.0, 0.5])
    found = jax.jit(jax.jacrev(outputs, has_aux=True))(weights)
    assert_close(found, [jax.jacfwd(exact)(weights), exact(weights)])


def test_the_program_does_not_grow_with_the_members():
    def lines(crossing):
        solve = jax.jit(lambda p: gn.solve(crossing.game, crossing.x0, p))
        return solve.lower(crossing.params(0)).as_text().count("\n")

    assert lines(Crossing(24)) <= 1.01 * lines(Crossing(6))


@pytest.mark.parametrize(
    ("players", "start", "cause"),
    [
        ([CARRIERS[0]], None, "`dynamics` of player 0 must be a function"),
        ([CARRIERS[0], _load(), _load()], None, "player 2 is a second SharedState"),
        ([replace(CARRIERS[0], state_bounds=(0, 1)), _load()], None, "no state for"),
        ([replace(_mover(), initial_state=None)], None, "needs an `initial_state`"),
        ([replace(CROWD, stage_cost=lambda s, u, t, p: 0), _load()], None, "t, i, params"),
        ([_mover(change_cost=lambda change: 0)], None, "`change_cost` of player 0 must be"),
        ([CROWD, _load()], [np.zeros((T, 1))], r"of shape \(members, horizon, size\)"),
        ([CROWD, _load()], [np.zeros((3, T, 1)), np.zeros((T, 1))], "has no controls"),
        ([_load()], [None], "needs a player with controls"),
        (
            [
                gn.TrajectoryPopulation(
                    lambda s, *_: s, lambda *_: 0, initial_state=np.zeros((2, 1))
                )
            ],
            [np.zeros((3, T, 1))],
            "has 2 members, but its start has 3",
        ),
        (
            [_mover(change_cost=lambda *_: 0, initial_control=np.zeros(3))],
            [np.zeros((T, 2))],
            "`initial_control` of player 0",
        ),
    ],
)
def test_bad_models(players, start, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        gn.solve(gn.TrajectoryGame(players), start, COMMON)
