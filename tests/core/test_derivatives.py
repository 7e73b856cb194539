"""Derivatives of equilibria, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close, both_solvers, duopoly_outputs

import jaxgnep as gn


def central_differences(function, point, step=1e-5):
    columns = [function(point + step * e) - function(point - step * e) for e in np.eye(len(point))]
    return np.stack(columns, axis=-1) / (2 * step)


# At `THETA`, the shared limit, the equality and one upper bound are all active.
NONLINEAR = gn.Game(
    [
        gn.Population(
            lambda x, i, p: (
                jnp.exp(x[0][i] / 2) - (p[0] + jnp.float64(i)) * x[0][i] + x[0][i] * x[1][0] / 5
            ),
            lower=-np.inf,
            upper=lambda p: jnp.array([jnp.inf, 9, p[1] ** 2]),
        ),
        gn.Player(
            lambda x, p: jnp.sum((x[1] - p[0]) ** 2) + x[1][1] * x[0].sum(),
            eq=lambda x, p: x[1][0] + jnp.sin(x[1][1]) * p[2] - x[0][0],
        ),
    ],
    shared_ineq=lambda x, p: x[0] @ x[0] + x[1][0] - 2 * p[3],
    weights=lambda p: [jnp.array([1.0, 2, 1]) * p[4], 1],
)
THETA = np.array([2.0, 0.9, 0.5, 1.5, 1.3])


def outcome(theta, solver=None):
    solution = gn.solve(NONLINEAR, [np.zeros(3), np.zeros(2)], theta, solver=solver, tol=1e-11)
    found = solution.multipliers
    return jnp.hstack([*solution.x, found.shared_ineq, found.eq[1], found.upper[0][2]])


compiled_outcome = jax.jit(outcome)


def test_the_example_of_the_readme():
    gradient = jax.grad(lambda p: gn.solve(DUOPOLY, [0.0, 0.0], p).x[0])(MARKET)
    assert_close(gradient, {"cost": [-0.5, 0.5], "cap": 0.5}, 1e-10)


@both_solvers
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_first_order(solver, mode):
    assert np.all(np.abs(compiled_outcome(THETA)[-3:]) > 0.1)
    found = jax.jit(mode(lambda theta: outcome(theta, solver)))(THETA)
    assert_close(found, central_differences(compiled_outcome, THETA), 1e-6)


@pytest.fixture(scope="module")
def second_differences():
    return central_differences(jax.jit(jax.jacfwd(outcome)), THETA)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_order(outer, inner, second_differences):
    assert np.abs(second_differences).max() > 0.1
    assert_close(jax.jit(outer(inner(outcome)))(THETA), second_differences, 1e-6)


def first_output(params):
    return gn.solve(DUOPOLY, [0.0, 0.0], params).x[0]


def test_vmap_inside_and_outside():
    markets = {"cost": np.array([[4.0, 5.0], [2.0, 3.0]]), "cap": np.array([8.0, 50.0])}
    expected = jax.vmap(jax.grad(lambda p: duopoly_outputs(p)[0]))(markets)
    assert_close(jax.jit(jax.vmap(jax.grad(first_output)))(markets), expected)
    assert_close(jax.grad(lambda p: jax.vmap(first_output)(p).sum())(markets), expected)


def test_closures_bounds_and_weights_as_values_with_other_leaves_passing_through():
    def outputs(goal, ceiling, weight):
        players = [
            gn.Player(lambda x, p: (x[0] - goal) ** p["power"]),
            gn.Player(lambda x, p: (x[1] - p["goals"][p["name"]]) ** 2),
            gn.Player(lambda x, _: -x[2], upper=ceiling),
        ]
        game = gn.Game(players, shared_ineq=lambda x, _: x[0] + x[1] - 1, weights=[1, weight, 1])
        params = {"power": 2, "name": "b", "goals": {"b": 0.5}, "unused": print}
        return jnp.array(gn.solve(game, [0.0, 0.0, 0.0], params).x)

    def closed_form(goal, ceiling, weight):
        excess = (goal - 0.5) / (1 + weight)
        return jnp.array([goal - weight * excess, 0.5 - excess, ceiling])

    point, direction = (1.0, 2.0, 3.0), (0.3, -0.7, 1.1)
    assert_close(jax.jvp(outputs, point, direction), jax.jvp(closed_form, point, direction))


def test_warm_starts_inside_a_differentiated_scan():
    def total(caps, x0):
        def step(previous, cap):
            solution = gn.solve(DUOPOLY, previous, MARKET | {"cap": cap})
            return solution, solution.x[0] ** 2

        return jax.lax.scan(step, gn.solve(DUOPOLY, x0, MARKET), caps)[1].sum()

    caps = jnp.array([6.0, 7.0, 30.0])
    by_caps, by_start = jax.jit(jax.grad(total, (0, 1)))(caps, jnp.ones(2))
    assert_close(by_caps, [3.5, 4.0, 0.0])
    assert not by_start.any()


def test_memory_does_not_depend_on_the_number_of_steps():
    def stored(max_steps):
        def output(params):
            solver = gn.AcceleratedALM(max_steps=max_steps)
            return gn.solve(DUOPOLY, [0.0, 0.0], params, solver=solver).x[0]

        backward = jax.eval_shape(lambda params: jax.vjp(output, params)[1], MARKET)
        return sum(leaf.size for leaf in jax.tree.leaves(backward))

    assert 0 < stored(20) == stored(20_000)
