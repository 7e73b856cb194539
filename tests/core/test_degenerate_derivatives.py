"""Derivatives where the textbook assumptions fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, assert_close, both_solvers

import jaxgnep as gn


def chasers(**options):
    """Each player wants its own entry of `params["goal"]`."""
    bounds = {side: options.pop(side, None) for side in ("lower", "upper")}
    players = gn.Population(lambda x, i, p: (x[0][i] - p["goal"][i]) ** 2 / 2, **bounds)
    return gn.Game([players], **options)


def jacobian(game, solver=None, mode=jax.jacrev):
    def outputs(params):
        solution = gn.solve(game, [jnp.ones_like(params["goal"]) / 4], params, solver=solver)
        return solution.x[0], solution

    return jax.jit(mode(outputs, has_aux=True))


@both_solvers
@pytest.mark.slow
def test_a_constraint_written_twice(solver):
    game = chasers(shared_ineq=lambda x, p: (x[0].sum() - p["cap"]) * jnp.array([1.0, 1, 3]))
    params = {"goal": np.array([1.0, 2.0]), "cap": 1.0}
    found, solution = jacobian(game, solver)(params)
    assert_close(found, {"cap": [0.5, 0.5], "goal": [[0.5, -0.5], [-0.5, 0.5]]}, 1e-10)
    if solver is None:
        report = gn.sensitivity(game, solution, params)
        assert report.is_unique and report.is_well_conditioned and not report.multipliers_are_unique


@pytest.mark.slow
def test_nearly_parallel_constraints():
    def wedge(x, p):
        return x[0][0] + p["angle"] * x[0][1] - p["cap"], x[0][0] - p["angle"] * x[0][1]

    game = chasers(shared_ineq=wedge)
    differentiate = jacobian(game)
    for angle in (1e-2, 1e-3, 1e-4, 3e-6, 1e-5):
        params = {"goal": np.array([1.0, 0.3 * angle]), "cap": 0.0, "angle": angle}
        found, solution = differentiate(params)
        np.testing.assert_allclose(found["cap"], [0.5, 0.5 / angle], rtol=1e-6)
        assert_close(found["goal"], np.zeros((2, 2)), 1e-6)
    report = gn.sensitivity(game, solution, params)
    assert report.is_unique and not report.is_well_conditioned and report.condition_number > 1e4


@both_solvers
@pytest.mark.parametrize("kind", ["bound", "constraint"])
def test_tiny_multipliers_tiny_slacks_and_a_weakly_active_constraint(solver, kind):
    if kind == "bound":
        game = chasers(upper=lambda p: p["cap"])
    else:
        game = chasers(shared_ineq=lambda x, p: x[0] - p["cap"])
    differentiate = jacobian(game, solver)
    for margin in (1e-4, 1e-6):
        found, _ = differentiate({"goal": 1 + np.array([margin, -margin]), "cap": 1.0})
        assert_close(found, {"cap": [1.0, 0.0], "goal": np.diag([0.0, 1.0])})
    params = {"goal": np.array([1.0, 0.5]), "cap": 1.0}
    found, solution = differentiate(params)
    assert_close(found, {"cap": [1.0, 0.0], "goal": np.diag([0.0, 1.0])})  # It stays active.
    report = gn.sensitivity(game, solution, params)
    assert report.weakly_active == 1 and not report.is_unique


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_continuum_gets_the_minimum_norm_derivative(mode):
    game = chasers(shared_ineq=lambda x, p: x[0][0] + 2 * x[0][1] - p["cap"], variational=False)
    params = {"goal": np.array([2.0, 3.0, 4.0]), "cap": 1.0}
    found, solution = jacobian(game, mode=mode)(params)
    assert_close(found, {"cap": [0.2, 0.4, 0.0], "goal": np.diag([0.0, 0.0, 1.0])}, 1e-10)
    assert not gn.sensitivity(game, solution, params).is_unique


@both_solvers
def test_a_failed_member_has_derivative_zero(solver):
    player = gn.Player(lambda x, p: jnp.exp(p["own"] * x[0]), lower=lambda p: p["own"] * p["all"])
    game = gn.Game([player], shared_ineq=lambda x, p: x[0] - 5)

    def total(common, own):
        def output(own):
            return gn.solve(game, [0.0], {"own": own, "all": common}, solver=solver).x[0]

        return jnp.sum(jax.vmap(output)(own) ** 2) / 2

    own = jnp.array([1.0, jnp.nan, 99.0, 0.5])
    by_common, by_own = jax.jit(jax.grad(total, (0, 1)))(2.0, own)
    assert_close([by_common, by_own], [2.5, 4.0, 0.0, 0.0, 2.0], 1e-6)
    assert by_own[1] == by_own[2] == 0
    if solver is None:
        assert_close(jax.jit(jax.grad(jax.grad(total)))(2.0, own), 1.25, 1e-6)


@pytest.mark.slow
def test_roots_and_logarithms_at_active_bounds():
    def cost(x, p):
        root, power, entropy, fixed, moving, free = x[0]
        at_zero = jnp.sqrt(root) + power**1.5 + power + jnp.sqrt(fixed) + jnp.log(moving)
        return p["a"] * at_zero + entropy * (jnp.log(entropy) + 200) + (free - p["a"] * moving) ** 2

    player = gn.Player(
        cost,
        lower=lambda p: jnp.array([0, 0, 0, 0, p["floor"], -jnp.inf]),
        upper=[1, np.inf, 1, 0, 1, np.inf],
    )

    def outputs(params):
        solution = gn.solve(gn.Game([player]), [np.full(6, 0.1)], params)
        return solution.x[0]

    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(mode(outputs))({"a": 2.0, "floor": 0.01})
        assert_close(found, {"a": np.eye(6)[5] * 0.01, "floor": [0.0, 0.0, 0.0, 0.0, 1.0, 2.0]})


def test_a_regular_solution_is_reported_as_such():
    def report(cap):
        params = {"cost": jnp.array([4.0, 4.0]), "cap": cap}
        return gn.sensitivity(DUOPOLY, gn.solve(DUOPOLY, [0.0, 0.0], params), params)

    found = jax.jit(jax.vmap(report))(jnp.array([8.0, 50.0, -1.0]))
    assert found.is_well_conditioned.tolist() == [True, True, False]
    assert_close(found.condition_number[1], 3.0)  # Of the matrix [[2, 1], [1, 2]].


def test_a_large_variable_does_not_blur_the_active_set_of_a_small_one():
    params = {"goal": np.array([3e4, 0.99], np.float32)}
    found, solution = jacobian(chasers(upper=[np.inf, 1.0]))(params)
    assert solution.success
    assert_close(found, np.eye(2), 1e-5)
