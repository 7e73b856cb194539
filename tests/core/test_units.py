"""A game in other units has the same status, equilibrium, derivative and verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import QUADRATIC, START, planted
from helpers import SMALL, assert_close, flat, load, solved
from hypothesis import given, settings
from hypothesis import strategies as st
from units import in_units

import jaxgnep as gn

seeded = settings(derandomize=True, deadline=None, max_examples=30, database=None)
DECADES = {np.float64: 6, np.float32: 3}


def assert_about_as_many_steps(solution, expected):
    assert int(solution.stats.factorizations) <= 1.5 * int(expected.stats.factorizations) + 3


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_the_collection(name):
    example, rng = load(name), np.random.default_rng(0)
    game, draw = in_units(example.game, example.runs[0].x0)
    for run in example.runs:
        expected = solved(game, run.x0, draw(rng, 0))
        for _ in range(8):
            units = draw(rng, 6)
            x0 = [x / unit for x, unit in zip(run.x0, units["x"], strict=True)]
            solution = solved(game, x0, units)
            assert_close(
                flat(solution.x) * flat(units["x"]),
                expected.x,
                1e-5 * np.abs(flat(expected.x)).max(),
            )
            assert_about_as_many_steps(solution, expected)


def quadratic_in_units(p, seed, dtype, decades):
    rng = np.random.default_rng([seed, 1])
    x, rows, cost = (10 ** rng.uniform(-decades, decades, size) for size in (6, len(p.b), ()))
    changed = p._replace(
        Q=x[:, None] * p.Q * x / cost,
        c=x * p.c / cost,
        A=p.A * x / rows[:, None],
        b=p.b / rows,
        lower=p.lower / x,
    )
    return x, jax.tree.map(lambda leaf: np.asarray(leaf, dtype), changed)


@pytest.mark.parametrize("dtype", DECADES)
@seeded
@given(seed=st.integers(0, 10**6))
def test_random_games(dtype, seed):
    x, p = planted(seed)
    unit, params = quadratic_in_units(p, seed, dtype, DECADES[dtype])
    solution = solved(QUADRATIC, START.astype(dtype), params)
    assert_close(flat(solution.x) * unit, x, 1e-7 if dtype is np.float64 else 2e-3)
    plain = quadratic_in_units(p, seed, dtype, 0)[1]
    assert_about_as_many_steps(solution, solved(QUADRATIC, START.astype(dtype), plain))


@pytest.mark.slow
@seeded
@given(st.integers(0, 10**6))
def test_the_verdict(seed):
    x, p = planted(seed)
    unit, params = quadratic_in_units(p, seed, np.float64, 6)
    wrong = x + 0.1 * np.random.default_rng(seed).uniform(0.5, 1, 6)
    assert gn.verify(QUADRATIC, (x / unit).reshape(3, 2), params).is_equilibrium
    assert not gn.verify(QUADRATIC, (wrong / unit).reshape(3, 2), params).is_equilibrium


@jax.jit
def _jacobian(params):
    return jax.jacfwd(lambda c: jnp.hstack(gn.solve(QUADRATIC, START, params._replace(c=c)).x))(
        params.c
    )


@seeded
@given(st.integers(0, 10**6))
def test_the_active_set_and_the_derivative(seed):
    x, p = planted(seed)
    held = np.vstack([p.A[np.isclose(p.A @ x, p.b)], np.eye(6)[x == p.lower]])
    saddle = np.block([[p.Q, held.T], [held, np.zeros((len(held),) * 2)]])
    unit, params = quadratic_in_units(p, seed, np.float64, 6)
    found = unit[:, None] * np.asarray(_jacobian(params)) * params.c / p.c
    assert_close(found, -np.linalg.pinv(saddle)[:6, :6], 1e-6)


@seeded
@given(st.integers(0, 10**6))
def test_infeasibility(seed):
    _, p = planted(seed)
    p = p._replace(
        A=np.vstack([p.A[:3], -p.A[:3].sum(0)]), b=np.append(p.b[:3], -p.b[:3].sum() - 1)
    )
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        gn.solve(QUADRATIC, START, quadratic_in_units(p, seed, np.float64, 6)[1])


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_divergence(unit):
    with pytest.warns(RuntimeWarning, match="Diverged"):
        gn.solve(UNBOUNDED, [1 / unit], unit)


UNBOUNDED = gn.Game([gn.Player(lambda x, unit: -unit * x[0], lower=0.0)])


def _car(k):
    def dynamics(state, control, t, u):
        position, speed = state * u["state"][k]
        pushed = speed + 0.2 * control[0] * u["control"][k]
        return jnp.stack([position + 0.2 * speed, pushed]) / u["state"][k]

    def cost(states, controls, t, u):
        miss = states[k] * u["state"][k] - np.array([4.0 - k, 0.0])
        return (miss @ miss + jnp.sum((controls[k] * u["control"][k]) ** 2)) / u["cost"]

    return gn.TrajectoryPlayer(
        dynamics,
        cost,
        initial_state=lambda u: np.array([2.0 * k, 0.5]) / u["state"][k],
        control_bounds=(lambda u: -1 / u["control"][k], lambda u: 1 / u["control"][k]),
    )


def _behind(states, controls, t, u):
    return (states[0][0] * u["state"][0, 0] + 1 - states[1][0] * u["state"][1, 0]) / u["gap"]


PLATOON = gn.TrajectoryGame([_car(0), _car(1)], shared_ineq=_behind)


def test_a_trajectory_game():
    def controls(seed, decades):
        rng, shapes = (
            np.random.default_rng(seed),
            {"state": (2, 2), "control": 2, "cost": (), "gap": ()},
        )
        u = {name: 10 ** rng.uniform(-decades, decades, shape) for name, shape in shapes.items()}
        solution = solved(PLATOON, [np.zeros((20, 1))] * 2, u)
        return solution, [
            own.controls * unit for own, unit in zip(solution.x, u["control"], strict=True)
        ]

    plain, expected = controls(0, 0)
    assert plain.multipliers.shared_ineq.max() > 0.1
    for seed in range(12):
        solution, found = controls(seed, 6)
        assert_close(found, expected, 1e-6)
        assert_about_as_many_steps(solution, plain)


HEATERS = gn.AggregativeGame(
    lambda own, total, i, u: (
        jnp.sum(
            (own * u["own"][i] - u["want"][i]) ** 2 + own * u["own"][i] * total * u["total"] / 9
        )
        / u["cost"]
    ),
    contribution=lambda own, i, u: own * u["own"][i] / u["total"],
    eq=lambda own, i, u: (own @ u["own"][i] - 2) / u["need"][i],
    lower=0.0,
    shared_ineq=lambda total, u: (total * u["total"] - 7) / u["cap"],
)


def test_an_aggregative_game():
    def uses(seed, decades):
        rng = np.random.default_rng(seed)
        shapes = {"own": (10, 3), "total": 3, "cost": (), "need": 10, "cap": 3}
        u = {name: 10 ** rng.uniform(-decades, decades, shape) for name, shape in shapes.items()}
        u["want"] = np.random.default_rng(0).uniform(0, [1, 2, 4], (10, 3))
        solution = solved(HEATERS, [np.zeros((10, 3))], u)
        return solution, solution.x[0] * u["own"]

    plain, expected = uses(0, 0)
    assert plain.multipliers.shared_ineq.max() > 0.1
    for seed in range(12):
        solution, found = uses(seed, 6)
        assert_close(found, expected, 1e-6)
        assert_about_as_many_steps(solution, plain)
