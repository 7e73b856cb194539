"""`solve_batch`, on the two CPU devices that the suite sets up, and on one."""

import socket
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close, compilations, duopoly_outputs, run_python

import jaxgnep as gn


def markets(count):
    rng = np.random.default_rng(0)
    return {"cost": rng.uniform(3, 5, (count, 2)), "cap": rng.uniform(4, 15, count)}


def outputs(solutions):
    return jnp.stack(solutions.x, axis=1)


@pytest.mark.parametrize("devices", [1, 2])
def test_every_size_shares_one_program(devices):
    options = {"chunk_size": 4, "devices": jax.devices()[:devices]}
    gn.solve_batch(DUOPOLY, [0, 0], markets(3), **options)
    with compilations() as compiled:
        found = {n: gn.solve_batch(DUOPOLY, [0, 0], markets(n), **options) for n in (0, 1, 9, 1100)}
    assert not compiled
    for size, solutions in found.items():
        assert solutions.success.shape == (size,) and solutions.success.all()
        assert_close(outputs(solutions), jax.vmap(duopoly_outputs)(markets(size)))


def test_functions_are_traced_in_the_callers_thread():
    threads = set()

    def cost(x, goal):
        threads.add(threading.current_thread())
        return (x[0] - goal) ** 2

    game, device = gn.Game([gn.Player(cost)]), jax.devices()[:1]
    for chunk, dtype in (2, np.float64), (2, np.float64), (4, np.float64), (2, np.float32):
        goals = np.arange(50, dtype=dtype)
        found = gn.solve_batch(game, [dtype(0)], goals, chunk_size=chunk, devices=device)
        assert_close(found.x, goals, 1e-3 if dtype is np.float32 else 1e-8)
        assert threads == {threading.current_thread()}


def test_failures_cost_the_others_nothing(capsys):
    params = markets(200)
    params["cap"][::7], params["cost"][3] = -1, np.nan
    with pytest.warns(RuntimeWarning, match="30 of 200 solves failed"):
        found = gn.solve_batch(DUOPOLY, [0, 0], params, chunk_size=4, progress=True)
    assert "200/200" in capsys.readouterr().err
    expected = jax.vmap(lambda p: gn.solve(DUOPOLY, [0, 0], p))(params)
    assert jnp.all(found.status == expected.status)
    assert_close(found.x, expected.x)
    assert np.all((found.stats.inner_steps == expected.stats.inner_steps) | ~found.success)
    with pytest.raises(RuntimeError, match="Infeasible"):
        gn.solve_batch(DUOPOLY, [0, 0], params, chunk_size=4, throw=True)


@pytest.mark.slow
def test_starts_warm_starts_and_common_leaves():
    starts, caps = np.random.default_rng(0).uniform(0, 9, (5, 2)), np.arange(5.0, 10)
    over_starts = gn.solve_batch(DUOPOLY, starts, MARKET, in_axes=(0, None), solver=gn.ALM())
    assert_close(outputs(over_starts), np.tile([4.5, 3.5], (5, 1)))
    axes = (0, {"cost": None, "cap": 0})
    warm = gn.solve_batch(DUOPOLY, over_starts, MARKET | {"cap": caps}, in_axes=axes)
    assert_close(warm.x, [caps / 2 + 0.5, caps / 2 - 0.5])
    assert warm.stats.factorizations[3] <= 1


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_derivatives_in_batched_common_and_closed_over_values(devices):
    caps = jnp.append(markets(10)["cap"], -1)

    def total(cost, caps, factor):
        game = gn.Game(DUOPOLY.players, shared_ineq=lambda x, p: x[0] + x[1] - factor * p["cap"])
        params, axes = {"cost": cost, "cap": caps}, (None, {"cost": None, "cap": 0})
        found = gn.solve_batch(
            game, [0, 0], params, in_axes=axes, chunk_size=4, devices=jax.devices()[:devices]
        )
        return found.x[0].sum()

    def closed_form(cost, caps, factor):
        return sum(duopoly_outputs({"cost": cost, "cap": factor * cap})[0] for cap in caps[:-1])

    gradient = jax.grad(total, (0, 1, 2))
    point = MARKET["cost"], caps, 1.1
    found = (jax.jit(gradient) if devices == 2 else gradient)(*point)
    assert_close(found, jax.grad(closed_form, (0, 1, 2))(*point))


def test_a_game_with_an_empty_constraint():
    goals = np.arange(6.0).reshape(3, 2)
    params = gn.games.LinearQuadratic(np.tile(np.eye(2), (3, 1, 1)), -goals)
    assert_close(gn.solve_batch(gn.games.linear_quadratic([2]), [[0, 0]], params).x, goals)


def test_devices_do_not_talk_inside_the_loop():
    options = {"chunk_size": 4, "devices": jax.devices()}
    program = jax.jit(lambda p: gn.solve_batch(DUOPOLY, [0, 0], p, **options))
    text = program.lower(markets(16)).as_text()
    assert "manual_computation" in text and "all_reduce" not in text and "all_gather" not in text


@pytest.mark.parametrize(
    ("params", "options", "cause"),
    [
        ({"cost": np.ones((3, 2)), "cap": np.ones(4)}, {}, "differ in length"),
        (MARKET, {"in_axes": (None, None)}, "Nothing has a batch axis"),
        (markets(2), {"in_axes": 0}, "must be a pair"),
        (markets(2), {"in_axes": (None, {"cap": 0})}, "does not fit"),
        (markets(2), {"in_axes": (0, 0)}, "player 0 needs a leading axis"),
        (markets(2), {"chunk_size": 0}, "`chunk_size` must be"),
    ],
)
def test_bad_input(params, options, cause):
    with pytest.raises(ValueError, match=cause):
        gn.solve_batch(DUOPOLY, [0, 0], params, **options)


WORKER = """
import os, sys, jax, numpy as np
if int(sys.argv[2]) and hasattr(os, "sched_setaffinity"):  # Hosts may differ in their cores.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import jaxgnep as gn
from runtime.test_batch import DUOPOLY, markets
assert jax.device_count() == 2 * jax.local_device_count()
np.save(sys.argv[3], gn.solve_batch(DUOPOLY, [0, 0], markets(600), chunk_size=4).x)
assert gn.solve_batch(DUOPOLY, [0, 0], markets(10_000)).success.all()
"""


@pytest.mark.slow
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    paths = [tmp_path / f"{rank}.npy" for rank in range(2)]
    workers = [run_python(WORKER, address, rank, path) for rank, path in enumerate(paths)]
    try:
        assert [worker.communicate(timeout=300) and worker.returncode for worker in workers] == [
            0,
            0,
        ]
    finally:
        for worker in workers:
            worker.kill()
    alone = gn.solve_batch(DUOPOLY, [0, 0], markets(600), chunk_size=4)
    for path in paths:
        assert_close(np.load(path), alone.x, 1e-12)


CROWDED = """
import jax, jax.numpy as jnp, numpy as np, jaxgnep as gn
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_enable_x64", True)
mixing = np.eye(60) + np.ones((60, 60))
goals = np.random.default_rng(0).normal(size=(512, 60))
cases = {8: lambda x: mixing @ x, 1: lambda x: jnp.linalg.solve(mixing + x[0] * 0, x)}
for devices, apply in cases.items():
    game = gn.Game([gn.Player(lambda x, goal: (x[0] - goal) @ apply(x[0] - goal))])
    options = {"chunk_size": 16, "devices": jax.devices()[:devices]}
    found = gn.solve_batch(game, [np.zeros(60)], goals, **options)
    assert np.allclose(found.x[0], goals)
"""


@pytest.mark.slow
def test_many_batches_of_factorizations_at_once_do_not_deadlock():
    process = run_python(CROWDED)
    try:
        assert process.communicate(timeout=300) and process.returncode == 0
    finally:
        process.kill()
