"""Inside `jax.shard_map`, with its default checks, each device solves its own game."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, assert_close, both_solvers, duopoly_outputs
from jax.sharding import AxisType, PartitionSpec

import jaxgnep as gn

SPLIT, WHOLE = PartitionSpec("devices"), PartitionSpec()
TARGETS = np.array([1.0, 3.0])
NEAREST = gn.Game([gn.Player(lambda x, p: (x[0] - p) ** 2)])


def sharded(function, in_specs=SPLIT, out_specs=SPLIT):
    mesh = jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Auto,))
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs))


def one_each(function):
    return sharded(lambda p: function(p[0])[None])


@pytest.mark.slow
@both_solvers
def test_each_device_has_its_own_answer(solver):
    assert_close(
        one_each(lambda p: gn.solve(NEAREST, [0.0], p, solver=solver).x[0])(TARGETS), TARGETS
    )


WAYS_TO_DIFFER = {
    "closure": lambda p: gn.solve(gn.Game([gn.Player(lambda x, _: (x[0] - p) ** 2)]), [0.0]),
    "bound": lambda p: gn.solve(
        gn.Game([gn.Player(lambda x, _: x[0], lower=lambda p: p)]), [0.0], p
    ),
    "constraint": lambda p: gn.solve(
        gn.Game([gn.Player(lambda x, _: x[0], ineq=lambda x, p: p - x[0])]), [0.0], p
    ),
    "start": lambda p: gn.solve(
        gn.Game([gn.Player(lambda x, _: ((x[0] - 1) * (x[0] - 3)) ** 2)]), [p + 0.1]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS_TO_DIFFER)
def test_whatever_differs(way):
    assert_close(one_each(lambda p: WAYS_TO_DIFFER[way](p).x[0])(TARGETS), TARGETS)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_own_and_common_parameters(mode):
    def outputs(costs, cap):
        return jnp.stack(gn.solve(DUOPOLY, [0.0, 0.0], {"cost": costs, "cap": cap}).x)

    def exact(costs, cap):
        return duopoly_outputs({"cost": costs, "cap": cap})

    costs = np.array([[4.0, 5.0], [1.0, 3.0], [9.0, 9.5], [2.0, 2.0]])
    found = mode(sharded(jax.vmap(outputs, (0, None)), (SPLIT, WHOLE)), (0, 1))(costs, 8.0)
    assert_close(found, mode(jax.vmap(exact, (0, None)), (0, 1))(costs, 8.0))


@pytest.mark.slow
def test_the_derivative_in_a_common_value_that_is_closed_over():
    def answers(scale):
        game = gn.Game([gn.Player(lambda x, p: (x[0] - scale * p) ** 2)])
        return one_each(lambda p: gn.solve(game, [0.0], p).x[0])(TARGETS)

    assert_close(jax.jacrev(answers)(2.0), TARGETS)


@pytest.mark.slow
def test_a_failed_device_leaves_a_common_gradient_alone():
    def answer(p, scale):
        return gn.solve(NEAREST, [0.0], p[0] + scale).x[0][None]

    slopes = jax.jacrev(sharded(answer, (SPLIT, WHOLE)), 1)(np.array([1.0, np.nan]), 2.0)
    assert_close(slopes, np.array([1.0, 0.0]))


def test_a_gradient_taken_on_each_device():
    slope = jax.grad(lambda p: gn.solve(NEAREST, [0.0], p**2).x[0])
    assert_close(one_each(slope)(TARGETS), 2 * TARGETS)


@pytest.mark.slow
def test_one_game_whose_data_are_spread_over_the_devices():
    fit = gn.Game([gn.Player(lambda x, p: jax.lax.psum(jnp.sum((x[0] - p) ** 2), "devices"))])
    assert_close(sharded(lambda p: gn.solve(fit, [0.0], p).x[0], SPLIT, WHOLE)(TARGETS), 2.0)


@pytest.mark.slow
def test_a_trajectory_game():
    player = gn.TrajectoryPlayer(
        lambda s, u, t, p: s + p * u,
        lambda s, u, t, _: u[0][0] ** 2,
        terminal_cost=lambda s, _: (s[0][0] - 1) ** 2,
        initial_state=[0.0],
    )
    game = gn.TrajectoryGame([player])

    def final(p):
        return gn.solve(game, [np.zeros((4, 1))], p).x[0].states[-1, 0]

    found = one_each(lambda p: jnp.stack(jax.value_and_grad(final)(p)))(TARGETS)
    reach = 1 + 4 * TARGETS**2
    assert_close(found.T, [1 - 1 / reach, 8 * TARGETS / reach**2])


@pytest.mark.slow
def test_an_aggregative_game():
    game = gn.AggregativeGame(lambda own, total, i, p: own * (total - p))

    def total(p):
        return gn.solve(game, [np.zeros(3)], p).x[0].sum()

    found = one_each(lambda p: jnp.stack(jax.value_and_grad(total)(p)))(TARGETS)
    assert_close(found.T, [0.75 * TARGETS, np.full(2, 0.75)])


@pytest.mark.slow
def test_verify_judges_each_device_by_its_own_game():
    verdicts = one_each(lambda p: gn.verify(NEAREST, [1.0], p).is_equilibrium)(TARGETS)
    assert verdicts.tolist() == [True, False]
