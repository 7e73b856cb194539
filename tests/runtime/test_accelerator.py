"""The program that an accelerator gets, built and run on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from families import least_transport_cost, transport
from helpers import DUOPOLY, MARKET, assert_close, duopoly_outputs
from host_traffic import host_waits, primitives_always_run

import jaxgnep as gn
from jaxgnep._linalg import pseudoinverse
from jaxgnep._linalg.elimination import solve_square
from jaxgnep._program.measures import nbytes
from jaxgnep._runtime.batch import blocks
from jaxgnep._runtime.batch.members import split
from jaxgnep._runtime.batch.sizing import Needs, default_chunk, shapes_of
from jaxgnep._solvers.accelerated import method
from jaxgnep._transforms.hardware import Hardware, building_for

GPU = Hardware(is_accelerator=True, memory=16 * 2**30)
ONE_DEVICE = {"devices": jax.devices()[:1]}


@pytest.fixture
def gpu():
    with building_for(GPU):
        yield


def polytope(variables, constraints):
    normals = np.random.default_rng(0).normal(size=(constraints, variables))
    player = gn.Player(lambda x, goal: jnp.sum((x[0] - goal) ** 2))
    game = gn.Game([player], shared_ineq=lambda x, _: normals @ x[0] - 1)
    return game, [np.zeros(variables)], np.ones(variables)


KINDS = {
    "numbers": lambda: (DUOPOLY, [0.0, 0.0], MARKET),
    "vectors": lambda: polytope(20, 5),
    "aggregative": lambda: gn.games.charging(10),
    "trajectory": lambda: gn.games.lane_change(10),
}


def repeated(params, count):
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), params)


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize("kind", KINDS)
def test_a_pass_seldom_waits_for_the_host_and_never_decomposes(kind):
    game, x0, params = KINDS[kind]()

    def total(params):
        return sum(map(jnp.sum, jax.tree.leaves(gn.solve_batch(game, x0, params).x)))

    program = jax.make_jaxpr(jax.grad(total))(repeated(params, 4))
    assert host_waits(program, "usual_passes") == {1}
    assert host_waits(program, "passes") == {5 if kind == "numbers" else 6}
    usual = primitives_always_run(program)
    assert "dot_general" in usual and not usual & {"svd", "eigh", "eig"}
    assert "callback" not in str(program)


@pytest.mark.slow
@pytest.mark.usefixtures("gpu")
def test_members_that_wait_take_the_steps_that_they_would_in_one_loop(monkeypatch):
    """Some backtrack, one is infeasible and one is NaN, while the others go on."""
    params = jax.tree.map(np.array, workloads.markets(24))
    params["cap"][:3], params["cost"][3, 0] = (-1, 1e-3, 1e4), np.nan
    starts = np.geomspace(1e-3, 1e4, 24)[:, None] * np.ones(5)

    def solve():
        return jax.jit(jax.vmap(lambda x, p: gn.solve(workloads.COURNOT, [x], p)))(starts, params)

    found = solve()
    monkeypatch.setattr(method._Method, "has_a_usual_path", lambda *_: False)
    jax.clear_caches()
    expected = solve()
    assert np.all(found.status == expected.status) and found.success.sum() == 22
    assert_close(found.x[0][found.success], expected.x[0][found.success])
    assert_close(found.stats.inner_steps[1:], expected.stats.inner_steps[1:], 1)


@pytest.mark.slow
def test_the_answers_are_those_of_a_cpu():
    """Among these games some need interior-point steps, one is infeasible and one is NaN."""
    game, draw = transport()
    rng = np.random.default_rng(0)
    draws = [draw(rng) for _ in range(6)]
    params = jax.tree.map(lambda *leaves: np.stack(leaves), *(params for _, params in draws))
    params["supply"][4] /= 2
    params["cost"][5, 0, 0] = np.nan

    def solve():
        return jax.jit(jax.vmap(lambda params: gn.solve(game, draws[0][0], params)))(params)

    with building_for(GPU):
        found = solve()
    statuses = [gn.Status.solved] * 4 + [gn.Status.infeasible, gn.Status.not_finite]
    assert all(np.asarray(found.status == status)[k] for k, status in enumerate(statuses))
    for k in range(4):
        cost = np.sum(params["cost"][k] * found.x[0][k])
        assert cost == pytest.approx(least_transport_cost(draws[k][1]), 1e-7)
    assert_close(found.stats.factorizations[:4], solve().stats.factorizations[:4], 1)


def needs_of(game, x0, params):
    batched, common, _ = split(game, x0, repeated(params, 2), (None, 0), None, None)
    return Needs.of(shapes_of(batched, 1), shapes_of(common), jax.sharding.get_abstract_mesh())


def bytes_of(function, *arguments):
    memory = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def regression(rows):
    player = gn.Player(lambda x, table: jnp.sum(jnp.log(jnp.cosh(table @ x[0] - 1))))
    return gn.Game([player]), [np.zeros(5)], np.random.default_rng(0).normal(size=(rows, 5))


HEAVY = {
    "constraints": lambda: polytope(50, 210),
    "params": lambda: regression(10_000),
    "aggregative": lambda: gn.games.charging(1000),
    "trajectory": lambda: gn.games.merging(20),
}


@pytest.mark.slow
@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize("instance", HEAVY.values(), ids=HEAVY)
def test_the_default_chunk_fits_the_device_with_its_gradient(instance):
    game, x0, params = instance()
    chunk = default_chunk(needs_of(game, x0, params), may_be_differentiated=True)

    def total(params):
        return sum(map(jnp.sum, jax.tree.leaves(gn.solve_batch(game, x0, params).x)))

    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((2 * chunk, *np.shape(leaf)), float), params
    )
    assert chunk >= 8 and GPU.memory / 64 < bytes_of(jax.grad(total), shapes) < GPU.memory / 2


@pytest.mark.parametrize("hardware", [Hardware(is_accelerator=False), GPU], ids=["cpu", "gpu"])
def test_a_small_batch_gets_a_small_block(hardware, monkeypatch):
    game, x0, table = regression(10_000)
    tables, fed, solve = repeated(table, 10), [], blocks._solve_block

    def spy(batched, *rest):
        fed.append(nbytes(batched))
        return solve(batched, *rest)

    monkeypatch.setattr(blocks, "_solve_block", spy)
    with building_for(hardware):
        found = gn.solve_batch(game, x0, tables, **ONE_DEVICE)
    assert sum(fed) < 5 * tables.nbytes
    slopes = table.T @ np.tanh(table @ np.asarray(found.x[0]).T - 1)
    assert found.success.all() and np.abs(slopes).max() < 1e-6


def test_only_a_degenerate_solution_takes_the_slow_derivative(monkeypatch):
    runs, inverse = [], pseudoinverse.null_space_inverse

    def spy(matrix, *rest):
        jax.debug.callback(lambda: runs.append(1))
        return inverse(matrix, *rest)

    monkeypatch.setattr(pseudoinverse, "null_space_inverse", spy)
    game = gn.Game(DUOPOLY.players, shared_ineq=lambda x, p: x[0] + x[1] - p["caps"])

    @jax.jit
    @jax.grad
    def slopes(caps):
        params = {"cost": repeated(MARKET["cost"], 33), "caps": caps}
        return gn.solve_batch(game, [0.0, 0.0], params, chunk_size=16).x[0].sum()

    caps = np.tile([8.0, 50.0], (33, 1))
    caps[3], caps[20] = -1, np.nan
    expected = np.where(caps == 8, 0.5, 0)
    assert_close(slopes(caps), expected)
    assert not runs
    caps[7] = 8  # The same constraint twice.
    assert_close(slopes(caps).sum(axis=1), expected.sum(axis=1))
    assert runs


@pytest.mark.usefixtures("gpu")
def test_one_large_degenerate_matrix_takes_no_other_through_an_svd(monkeypatch):
    seen, svd = [], pseudoinverse.svd

    def spy(matrix):
        jax.debug.callback(seen.append, matrix[0, 0])
        return svd(matrix)

    monkeypatch.setattr(pseudoinverse, "svd", spy)
    matrices = np.random.default_rng(0).normal(size=(2, 3, 40, 40)) + 20 * np.eye(40)
    matrices[1, 1, :, -1] = matrices[1, 1, :, -2]

    def invert(matrix):
        return pseudoinverse.saddle_point_inverse(matrix, jnp.ones(30), jnp.array(1e-10))

    found = np.asarray(jax.jit(jax.vmap(jax.vmap(invert)))(matrices))
    assert_close(matrices @ found @ matrices, matrices, 1e-9)
    assert len(seen) == 2  # The two of one matrix.


@pytest.fixture
def division_by_reciprocals(monkeypatch):
    """As a GPU may divide. The barrier keeps XLA from putting the quotient back together."""
    exact = jax._src.lax.lax.div

    def divide(a, b):
        if not jnp.issubdtype(jax.typeof(a).dtype, jnp.floating):
            return exact(a, b)
        inverse = exact(jax.lax.full_like(b, 1), b)
        return jax.lax.mul(a, jax.lax.optimization_barrier(inverse))

    monkeypatch.setattr(jax._src.lax.lax, "div", divide)
    jax.clear_caches()
    values = np.arange(1, 100, dtype=np.float32)
    assert jnp.any(jnp.asarray(values) / values != 1)
    yield
    jax.clear_caches()


@pytest.mark.usefixtures("division_by_reciprocals")
def test_elimination_does_not_rest_on_an_exact_division():
    rng = np.random.default_rng(0)
    matrices = np.triu(rng.uniform(-1, 1, (500, 8, 8)), 1) + np.diag(rng.uniform(1, 2, 8))
    matrices[:, 4, 4] = 1e-6
    matrices = (matrices @ np.linalg.qr(rng.normal(size=(500, 8, 8)))[0]).astype(np.float32)
    rhs = matrices @ rng.normal(size=(500, 8, 1)).astype(np.float32)
    found = np.asarray(jax.jit(jax.vmap(solve_square))(matrices, rhs))
    assert np.abs(matrices @ found - rhs).max() < 2e-5


@pytest.mark.slow
@pytest.mark.usefixtures("division_by_reciprocals", "gpu")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nor_do_solves_and_their_derivatives(dtype):
    rng = np.random.default_rng(0)
    markets = {"cost": rng.uniform(3, 5, (200, 2)), "cap": rng.uniform(4, 15, 200)}
    markets = jax.tree.map(lambda leaf: leaf.astype(dtype), markets)

    def first(params):
        return gn.solve(DUOPOLY, np.zeros(2, dtype), params).x[0]

    found, exact = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(markets)
        for f in (first, lambda params: duopoly_outputs(params)[0])
    )
    assert_close(found, exact, 1e-3 if dtype is np.float32 else 1e-7)
