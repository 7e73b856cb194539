"""Games whose functions use the parts of JAX that a reader of programs may get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, solved
from scipy.optimize import minimize

import jaxgnep as gn

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_a_target_that_a_scatter_applies_a_function_to(sparse):
    player = gn.Player(lambda x, p: jnp.sum((x[0] - p.at[0].apply(jnp.exp)) ** 2))
    game, x0, p = gn.Game([player], sparse=sparse), [np.zeros(2)], np.array([1.0, 2.0])
    assert_close(jax.jit(lambda p: gn.solve(game, x0, p).x)(p), [np.e, 2])
    batch = gn.solve_batch(game, x0, np.stack([p, 2 * p]), in_axes=(None, 0))
    assert_close(batch.x, [np.e, 2, np.e**2, 4])


def test_the_derivative_through_a_checkpointed_scan():
    @jax.checkpoint
    def cost(x, p):
        states = jax.lax.scan(lambda s, u: (0.9 * s + u,) * 2, 0.0, x[0])[1]
        return jnp.sum((x[0] - p) ** 2) + 0.01 * jnp.sum(states**4)

    game = gn.Game([gn.Player(cost)], sparse=True)
    slope = jax.grad(lambda p: gn.solve(game, [np.zeros(12)], p).x[0][0])(1.0)

    decay = np.tril(0.9 ** np.subtract.outer(np.arange(12), np.arange(12)))
    u = minimize(lambda u: np.sum((u - 1) ** 2 + 0.01 * (decay @ u) ** 4), np.ones(12), tol=1e-12).x
    hessian = 2 * np.eye(12) + 0.12 * decay.T @ np.diag((decay @ u) ** 2) @ decay
    assert_close(slope, np.linalg.solve(hessian, np.full(12, 2.0))[0], 1e-6)
    assert_close(slope, 0.29485, 1e-5)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_a_function_that_makes_a_ref_is_refused(sparse):
    def cost(x, i, p):
        target = jax.new_ref(jnp.zeros(()))
        target[...] = p[i]
        return (x[0][i] - target[...]) ** 2

    with pytest.raises(TypeError, match="player 0 makes a ref"):
        gn.solve(gn.Game([gn.Population(cost)], sparse=sparse), [np.zeros(3)], np.arange(3.0))


def test_a_switch_of_seventy_branches():
    branches = [lambda y, k=k: (y - k) ** 2 for k in range(70)]
    crowd = gn.Population(lambda x, i, p: jax.lax.switch(i, branches, x[0][i]))
    assert_close(solved(gn.Game([crowd], sparse=True), [np.zeros(70)]).x, np.arange(70))


@jax.custom_vjp
def exp(x):
    return jnp.exp(x)


# As in JAX's own examples, the rules call the function again.
exp.defvjp(lambda x: (exp(x), x), lambda x, cotangent: (cotangent * exp(x),))


def capped(x, p):
    return exp(x[0]) - p


def far(x, p):
    return jnp.sum((x[0] - 5) ** 2)


def member(x, i, p):
    return exp(x[0][i]) - p[i] * x[0][i]


# Each is solved by log(p).
REVERSE_ONLY = {
    "constraint": gn.Game([gn.Player(far, ineq=capped)]),
    "sparse constraint": gn.Game([gn.Player(far)], shared_ineq=capped, sparse=True),
    "objective": gn.Game([gn.Population(member)]),
    "sparse objective": gn.Game([gn.Population(member)], sparse=True),
    "sparse operator": gn.Game([gn.Operator(capped)], sparse=True),
    "aggregative": gn.AggregativeGame(
        lambda own, total, i, p: (own - 5) ** 2, ineq=lambda own, i, p: exp(own) - p[i]
    ),
}
CAPS = np.array([2.0, 3.0])


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if "constraint" in name else slow) for name in REVERSE_ONLY],
)
def test_a_custom_vjp_is_solved(name):
    assert_close(solved(REVERSE_ONLY[name], [np.zeros(2)], CAPS).x, np.log(CAPS))


@slow
@pytest.mark.parametrize("name", REVERSE_ONLY)
def test_a_custom_vjp_has_second_derivatives_of_its_solution(name):
    hessian = jax.hessian(lambda p: gn.solve(REVERSE_ONLY[name], [np.zeros(2)], p).x[0].sum())
    assert_close(jax.jit(hessian)(CAPS), np.diag(-1 / CAPS**2))


@slow
def test_a_custom_vjp_is_verified():
    assert gn.verify(REVERSE_ONLY["constraint"], [np.log(CAPS)], CAPS).is_equilibrium
