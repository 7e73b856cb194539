"""A solve is an ordinary JAX function."""

import subprocess
import sys

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    DUOPOLY,
    MARKET,
    assert_close,
    both_solvers,
    compilations,
    duopoly_outputs,
    member,
)

import jaxgnep as gn
from jaxgnep._linalg import dense
from jaxgnep._transforms.threads import enable_x64

STARTS = np.array([[0.0, 0.0], [9.0, 1.0], [np.nan, 1.0], [3.0, 30.0], [1.0, 1.0], [2.0, 2.0]])
MARKETS = {
    "cost": np.array([[4.0, 5.0], [1.0, 3.0], [4.0, 5.0], [6.0, 6.0], [np.nan, 1.0], [4.0, 5.0]]),
    "cap": np.array([8.0, 50.0, 8.0, 2.0, 8.0, -1.0]),
}


@both_solvers
def test_each_member_agrees_with_its_own_solve(solver):
    def solve(x0, params):
        return gn.solve(DUOPOLY, x0, params, solver=solver)

    batch, alone = jax.vmap(solve)(STARTS, MARKETS), jax.jit(solve)
    assert batch.success.tolist() == [True, True, False, True, False, False]
    assert "3 solved" in repr(batch) and "1 infeasible" in repr(batch)
    for k, x0 in enumerate(STARTS):
        expected, found = alone(x0, member(MARKETS, k)), member(batch, k)
        assert found.status == expected.status
        assert_close(found.x, expected.x)
        if found.success:
            assert found.stats.factorizations == expected.stats.factorizations
            assert_close(found.x, duopoly_outputs(member(MARKETS, k)))


def test_nested_vmap_over_starts_and_params():
    over_starts = jax.vmap(lambda x0, params: gn.solve(DUOPOLY, x0, params).x[0], (0, None))
    markets = member(MARKETS, slice(2))
    found = jax.jit(jax.vmap(over_starts, (None, 0)))(STARTS[:2], markets)
    assert_close(found, np.repeat(jax.vmap(duopoly_outputs)(markets)[:, 0], 2))


@both_solvers
def test_new_values_never_recompile(solver):
    with compilations() as first:
        gn.solve(DUOPOLY, [0.0, 0.0], MARKET | {"count": 1}, solver=solver, tol=1e-8)
    with compilations() as later:
        params = {"cost": np.array([1.0, 2.0]), "cap": 3.0, "count": 2}
        solution = gn.solve(DUOPOLY, [1, np.float64(2)], params, solver=solver, tol=1e-9)
    assert first and not later
    assert_close(solution.x, [2.0, 1.0])


@both_solvers
@pytest.mark.usefixtures("by_xla")
@pytest.mark.parametrize("sizes", [(5, 300), (100, 400)], ids=["lu", "cholesky"])
def test_a_population_is_traced_once(solver, sizes, monkeypatch):
    monkeypatch.setattr(dense, "_LARGE", 200 if sizes[0] == 100 else np.inf)  # One method for both.
    calls = []

    def cost(x, i, _):
        calls.append(i)
        return jnp.sum(x[0][i] * (x[0].sum(axis=0) - 1))

    game = gn.Game([gn.Population(cost, ineq=lambda x, i, _: x[0][i].sum() - 1, lower=0.0)])
    solve = jax.jit(lambda x0: gn.solve(game, x0, solver=solver))
    few, many = (solve.lower([np.ones((size, 2))]).as_text() for size in sizes)
    assert len(calls) == 2
    assert many.count("\n") <= 1.02 * few.count("\n") and len(many) <= 1.15 * len(few)


@both_solvers
@pytest.mark.parametrize("x64", [True, False])
def test_float32(solver, x64):
    with enable_x64(x64):
        x0 = np.zeros(2, np.float32) if x64 else [0.0, 0.0]
        with jax.numpy_dtype_promotion("standard" if x64 else "strict"):  # The costs are float64.
            solution = gn.solve(DUOPOLY, x0, MARKET, solver=solver)
        assert solution.success
        assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {
            "float32",
            "int32",
            "bool",
        }
        assert_close(solution.x, [4.5, 3.5], 1e-3)


@pytest.mark.parametrize("x64", [True, False])
def test_an_array_that_a_program_of_the_other_precision_holds(x64):
    params = {"cost": np.array([4.1, 5.1]), "cap": 50.0}
    with enable_x64(not x64):
        program = jax.make_jaxpr(lambda: jnp.sin(params["cost"]))()
    with enable_x64(x64):
        solution = gn.solve(DUOPOLY, [0.0, 0.0], params)
    assert len(program.consts) == 1
    assert_close(solution.x, [16.9 / 3, 13.9 / 3], 1e-10 if x64 else 1e-3)


@both_solvers
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_batch_lowers_for_accelerators_without_callbacks(solver, platform):
    def outputs(x0, params):
        return gn.solve(DUOPOLY, x0, params, solver=solver).x[0]

    with enable_x64(False):
        program = jax.jit(jax.vmap(jax.value_and_grad(outputs, argnums=1)))
        exported = jax.export.export(program, platforms=[platform])(STARTS, MARKETS)
    text = exported.mlir_module()
    assert exported.platforms == (platform,) and "stablehlo.while" in text
    assert "python_cpu_callback" not in text and "python_gpu_callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_importing_changes_no_setting_and_loads_no_extra():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxgnep, jaxgnep.collection;"
        "assert all(jax.config.values[key] == value for key, value in before.items());"
        "assert not jax._src.xla_bridge.backends_are_initialized();"
        "assert not {'matplotlib', 'nashopt', 'optimistix'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_no_tracer_leaks():
    with jax.checking_leaks():
        slope = jax.grad(lambda cap: gn.solve(DUOPOLY, [0, 0], MARKET | {"cap": cap}).x[0])(8.0)
    assert_close(slope, 0.5)
