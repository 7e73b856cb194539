"""Inputs that are sharded, or that the user has put on a device."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxgnep as gn

slow = pytest.mark.slow
FIRST, SECOND = jax.devices()

# With 40 variables the factorizations go to LAPACK in pieces.
GOALS = np.random.default_rng(0).uniform(1, 2, (4, 40))
START = [np.zeros(40)]
NEAREST = gn.Game(
    [gn.Player(lambda x, p: jnp.sum((x[0] - p["goal"] * p["scale"]) ** 2), lower=0.0)],
    shared_ineq=lambda x, _: x[0].sum() - 1000,
)


def alone(goal, scale=1.0, start=START):
    return gn.solve(NEAREST, start, {"goal": goal, "scale": scale}).x[0]


def batched(goals, scale=1.0, **options):
    return gn.solve_batch(NEAREST, START, {"goal": goals, "scale": scale}, **options).x[0]


def mapped(goals, scale=1.0):
    return jax.vmap(alone, (0, None))(goals, scale)


class Setting:
    def __init__(self, kind, is_set):
        self.mesh, self.is_set = jax.make_mesh((2,), ("rows",), axis_types=(kind,)), is_set

    def context(self):
        return jax.set_mesh(self.mesh) if self.is_set else nullcontext()

    def split(self, array):
        return jax.device_put(array, NamedSharding(self.mesh, PartitionSpec("rows")))

    def assert_split(self, array):
        rows = NamedSharding(self.mesh, PartitionSpec("rows"))
        assert array.sharding.is_equivalent_to(rows, array.ndim)


@pytest.fixture(
    params=[
        pytest.param((AxisType.Explicit, True), id="explicit, set"),
        pytest.param((AxisType.Explicit, False), id="explicit", marks=slow),
        pytest.param((AxisType.Auto, True), id="automatic, set", marks=slow),
        pytest.param((AxisType.Auto, False), id="automatic", marks=slow),
    ]
)
def setting(request):
    setting = Setting(*request.param)
    with setting.context():
        yield setting


@pytest.mark.parametrize("solve", [mapped, batched])
def test_a_sharded_batch_and_its_gradient_stay_sharded(setting, solve):
    if solve is mapped and setting.mesh.explicit_axes and jax.__version_info__ < (0, 10):
        pytest.skip("This JAX cannot map its own `concatenate` along an explicit axis.")

    def loss(goals, scale):
        x = solve(goals, scale)
        return jnp.sum(x**2) / 2, x

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    (by_goal, by_scale), x = gradient(setting.split(GOALS), 2.0)
    assert_close((x, by_goal, by_scale), (2 * GOALS, 4 * GOALS, 2 * np.sum(GOALS**2)), 1e-6)
    setting.assert_split(x)


def test_a_batch_outside_jit(setting):
    x = batched(setting.split(GOALS))
    assert_close(x, GOALS)
    setting.assert_split(x)
    assert batched(setting.split(GOALS), devices=[SECOND]).devices() == {SECOND}


def test_one_game_whose_start_and_data_are_sharded(setting):
    goal = setting.split(GOALS[0])
    x = alone(goal, start=[goal * 3])
    assert_close(x, GOALS[0])
    assert x.devices() == {FIRST, SECOND} and jax.typeof(x) == jax.typeof(goal)


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["outside jit", "jit"])
@pytest.mark.parametrize("constrained", [False, True])
def test_an_odd_batch_that_closes_over_sharded_data(setting, transform, constrained, request):
    is_unannounced = setting.mesh.explicit_axes and not setting.is_set
    if is_unannounced and transform is not jax.jit and jax.__version_info__ < (0, 10):
        pytest.skip("In this JAX, no `jit` closes over such data without `set_mesh`.")
    if is_unannounced and constrained:
        reason = "A constraint's Jacobian needs the mesh, which only the closure knows."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=ValueError))

    def solve(goal):
        game = gn.Game(
            [gn.Player(lambda x, scale: jnp.sum((x[0] - scale * goal) ** 2))],
            shared_ineq=(lambda x, _: jnp.sum(x[0] * goal) - 1000) if constrained else None,
        )
        return gn.solve_batch(game, [np.zeros(4)], np.arange(3.0)).x[0]

    assert_close(transform(solve)(setting.split(GOALS[:, 0])), np.outer(range(3), GOALS[:, 0]))


@slow
def test_structured_games_with_sharded_params(setting):
    crowd = gn.AggregativeGame(lambda own, total, i, p: own @ (total - p))
    walker = gn.TrajectoryPlayer(
        lambda s, u, t, p: s + u + p,
        lambda s, u, t, p: jnp.sum((s[0] - p) ** 2),
        initial_state=lambda p: p,
    )
    goal, games = GOALS[0, :2], (crowd, gn.TrajectoryGame([walker]))
    found = [gn.solve(game, [np.zeros((3, 2))], setting.split(goal)).x[0] for game in games]
    assert_close((found[0], found[1].states), (np.tile(goal / 4, 3), np.tile(goal, 3)))


@pytest.mark.slow
def test_results_are_where_the_inputs_were_or_where_devices_says():
    scale = jax.device_put(2.0, SECOND)
    cases = [(None, {SECOND}), ([FIRST, SECOND], {FIRST, SECOND}), ([FIRST], {FIRST})]
    for devices, home in cases:
        x = batched(GOALS, scale, devices=devices)
        assert_close(x, 2 * GOALS)
        assert x.devices() == home
    assert not batched(GOALS).committed


@slow
@pytest.mark.parametrize("devices", [None, [SECOND]])
def test_under_jit_too(devices):
    goals = GOALS if devices else jax.device_put(GOALS, SECOND)
    x = jax.jit(lambda goals: batched(goals, devices=devices))(goals)
    assert_close(x, GOALS)
    assert x.devices() == {SECOND}


@slow
def test_a_batch_on_each_device_of_a_shard_map():
    mesh, rows = Setting(AxisType.Auto, False).mesh, PartitionSpec("rows")
    solve = jax.shard_map(batched, mesh=mesh, in_specs=rows, out_specs=rows)
    x, slope = jax.jit(lambda goals: jax.jvp(solve, (goals,), (goals**2,)))(GOALS)
    assert_close((x, slope), (GOALS, GOALS**2))
