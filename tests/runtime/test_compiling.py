"""Which lowering a program gets, what is compiled when, and what the user is told."""

import gc
import re
import signal
import sys
import time

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import (
    DUOPOLY,
    MARKET,
    assert_close,
    both_solvers,
    compilations,
    duopoly_outputs,
    needs_native_code,
    run_python,
)

import jaxgnep as gn
from jaxgnep._native import choice, kernel, lowering
from jaxgnep._native.graph import graph
from jaxgnep._native.llvm import assembly, dense, host, instructions, machine_code
from jaxgnep._native.region import natively
from jaxgnep._program.flat import Program
from jaxgnep._program.measures import peak_bytes
from jaxgnep._runtime import compiler, notice

CAPS = np.linspace(5, 12, 9)


def output(cap, game=DUOPOLY, solver=None):
    return gn.solve(game, [0.0, 0.0], MARKET | {"cap": cap}, solver=solver).x[0]


def closed_form(cap):
    return duopoly_outputs(MARKET | {"cap": cap})[0]


@pytest.fixture
def kernels(monkeypatch):
    """The lanes of each piece of native code that is built."""
    built, build = [], kernel.Kernel.of

    def spy(program, is_batched, layout, *rest):
        built.append(layout.lanes)
        return build(program, is_batched, layout, *rest)

    monkeypatch.setattr(kernel.Kernel, "of", spy)
    jax.clear_caches()
    return built


@needs_native_code
@both_solvers
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_solve_and_its_derivative_are_native_under_every_transformation(solver, dtype):
    def total(caps):
        def one(cap):
            params = {"cost": MARKET["cost"].astype(dtype), "cap": cap}
            return gn.solve(DUOPOLY, np.zeros(2, dtype), params, solver=solver).x[0]

        return jax.vmap(one)(caps).sum()

    found = gn.lowerings(jax.grad(total), CAPS.astype(dtype))
    assert [each[:2] for each in found] == [("solve", True), ("derivative", True)]
    assert all(f"{choice.lanes(dtype().itemsize)} lanes" in each.reason for each in found)
    text = jax.jit(jax.grad(total)).lower(CAPS.astype(dtype)).as_text()
    assert not re.search("callback|lapack|stablehlo.while", text)


@needs_native_code
def test_so_are_the_other_entry_points(kernels):
    cart = gn.TrajectoryPlayer(
        lambda s, u, t, p: s + u, lambda s, u, t, p: (s[0][0] - 1) ** 2, initial_state=np.zeros(1)
    )
    planner = gn.Planner(gn.TrajectoryGame([cart]), [np.zeros((2, 1))])
    kernels.clear()
    assert_close(planner.step([np.zeros(1)]).controls, 1.0)
    assert kernels == [1]
    assert gn.lowerings(gn.verify, DUOPOLY, [4.5, 3.5], MARKET) == [
        ("verify", True, "1 lane, 1 thread")
    ]

    def fitted(cost):
        arguments = DUOPOLY, [0, 0], {"cost": cost}, lambda s, _: s.x[0], optax.sgd(0.1)
        return gn.fit(*arguments, steps=1, data={"cap": CAPS}).params

    found = gn.lowerings(fitted, MARKET["cost"])
    assert {each[:2] for each in found} == {("solve", True), ("derivative", True)}


@needs_native_code
def test_a_large_batch_under_jit_takes_every_core(monkeypatch):
    monkeypatch.setattr(lowering, "usable_cores", lambda: 3)
    caps, solve = np.linspace(5, 12, 5001), jax.vmap(output)
    assert gn.lowerings(solve, caps)[0].reason.endswith("3 threads")
    assert_close(jax.jit(solve)(caps), jax.vmap(closed_form)(caps))


@pytest.mark.slow
@needs_native_code
@both_solvers
@pytest.mark.parametrize("lanes", [1, 2, 4, 8])
def test_every_width_gives_the_same_answers(lanes, solver, monkeypatch, kernels):
    monkeypatch.setattr(choice, "lanes", lambda _: lanes)
    caps = np.append(CAPS, [-1, np.nan])
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda cap: output(cap, solver=solver))))(caps)
    expected = jax.vmap(jax.value_and_grad(closed_form))(CAPS)
    assert_close([each[:-2] for each in found], expected)
    assert kernels == [lanes] * 2 and not found[1][-2:].any()


@needs_native_code
def test_native_code_hardly_grows_with_the_arrays(monkeypatch):
    lengths, compile_ = [], kernel.handler_for

    def spy(modules, *rest):
        lengths.append(sum(str(module).count("\n") for module in modules))
        return compile_(modules, *rest)

    monkeypatch.setattr(kernel, "handler_for", spy)
    game = gn.Game([gn.Population(lambda x, i, _: x[0][i] * (x[0].sum() - 1), lower=0.0)])
    for n in 20, 100:
        assert_close(gn.solve(game, [np.ones(n)]).x, np.full(n, 1 / (n + 1)))
    assert lengths[1] < 1.3 * lengths[0]


@needs_native_code
@pytest.mark.parametrize("jacobian", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_the_columns_of_a_jacobian_share_one_factorization(jacobian, kernels, monkeypatch):
    monkeypatch.setattr(choice, "is_small", lambda *_: True)
    matrix = np.eye(70) + np.diag(np.full(69, 0.3), 1)
    game = gn.Game([gn.Operator(lambda x, b: matrix @ x[0] - b)])
    found = jax.jit(jacobian(lambda b: gn.solve(game, [np.zeros(70)], b).x[0]))(np.ones(70))
    assert_close(found, np.linalg.inv(matrix))
    assert kernels[:2] == [1, 1]  # The solve, and then the factorization.


@needs_native_code
def test_shared_work_does_not_hinder_a_second_derivative(monkeypatch, kernels):
    monkeypatch.setattr(choice, "_WORTH_A_CALL", 1)
    game = gn.Game([gn.Player(lambda x, p: x[0] ** 2 / 2 - p[0] ** 2 * p[1] * x[0])])
    hessian = jax.jacrev(jax.jacfwd(lambda p: gn.solve(game, [0.0], p).x[0]))
    assert_close(jax.jit(hessian)(np.array([2.0, 3.0])), [6.0, 4.0, 4.0, 0.0])
    assert len(kernels) > 2


def as_if_on(monkeypatch, cpu, vector_bytes):
    other = host.host()._replace(cpu=cpu, features="", vector_bytes=vector_bytes)
    for module in host, assembly, dense, instructions, machine_code:
        monkeypatch.setattr(module, "host", lambda: other)
    monkeypatch.setattr(machine_code, "_library", {})
    monkeypatch.setattr(machine_code, "_routine_text", machine_code._routine_text.__wrapped__)


def elementary(x):
    return natively("test", lambda: jnp.linalg.solve(jnp.eye(9) + jnp.exp(x), jnp.floor(x[0])))


@needs_native_code
def test_a_processor_without_avx(monkeypatch):
    as_if_on(monkeypatch, "x86-64", 16)
    x = np.random.default_rng(0).normal(size=(5, 9, 9))
    expected = np.linalg.solve(np.eye(9) + np.exp(x), np.floor(x[:, 0])[..., None])
    assert gn.lowerings(jax.vmap(elementary), x) == [("test", True, "2 lanes, 1 thread")]
    assert_close(jax.jit(jax.vmap(elementary))(x), expected)


@needs_native_code
def test_a_processor_with_avx512_passes_whole_vectors_to_the_library(monkeypatch):
    """The code is only read, since this processor may not be able to run it."""
    if host.address_of("_ZGVeN8v_exp") is None:
        pytest.skip("There is no library of vector mathematics.")
    as_if_on(monkeypatch, "skylake-avx512", 64)
    texts = []

    def read(name, own, shared, is_optimised):
        texts.extend(own + shared)
        return {"handler": 1}

    monkeypatch.setattr(machine_code, "_load", read)
    monkeypatch.setattr(jax.ffi, "register_ffi_target", lambda *_, **__: None)
    monkeypatch.setattr(machine_code, "_loaded", {})
    gn.lowerings(jax.vmap(elementary), np.ones((16, 9, 9)))
    (text,) = [each for each in texts if "_ZGVeN8v_exp" in each]
    lines = machine_code._machine(1).emit_assembly(host.llvm.parse_assembly(text)).splitlines()
    call = next(k for k, line in enumerate(lines) if line.strip().startswith("callq"))
    around = "".join(lines[call - 6 : call + 6])
    assert "%zmm0" in around and "%ymm" not in around


def test_the_switch_leaves_everything_to_xla(monkeypatch, kernels):
    monkeypatch.setenv("JAXGNEP_LOWERING", "xla")
    assert gn.lowerings(output, 8.0) == [("solve", False, "JAXGNEP_LOWERING=xla")]
    assert_close(output(8.0), 4.5)
    assert not kernels
    monkeypatch.setenv("JAXGNEP_LOWERING", "llvm")
    jax.clear_caches()
    with pytest.raises(ValueError, match='JAXGNEP_LOWERING must be "auto" or "xla"'):
        output(8.0)


@needs_native_code
def test_xla_takes_what_is_unknown_and_says_why():
    def reason(function, *arguments):
        (found,) = gn.lowerings(function, *arguments)
        assert not found.is_native
        return found.reason

    gamma = gn.Game(DUOPOLY.players, shared_ineq=lambda x, p: jax.lax.lgamma(x[0]) - p["cap"])
    assert "gamma`" in reason(output, 8.0, gamma)
    assert "`debug_callback`" in reason(lambda: gn.solve(DUOPOLY, [0, 0], MARKET, log=True))


@needs_native_code
def test_large_games_and_large_data_get_loops_over_arrays():
    looking_up = gn.Game([gn.Player(lambda x, p: (x[0] - p[0][p[1]]) ** 2)])
    for game in gn.games.charging(2000), (looking_up, [0.0], (np.ones(10**6), np.int32(5))):
        assert gn.lowerings(gn.solve, *game)[0].reason.startswith("loops over arrays")


@needs_native_code
def test_so_does_a_graph_that_turns_out_too_large(monkeypatch, kernels):
    monkeypatch.setattr(graph, "MOST_CELLS", 1000)
    assert gn.lowerings(output, 8.0)[0].reason.startswith("loops over arrays")
    assert_close(jax.vmap(output)(CAPS), list(map(closed_form, CAPS)))


@pytest.mark.usefixtures("by_xla")
def test_a_batch_that_xla_takes_is_solved_in_chunks_and_not_all_at_once():
    def batch(caps):
        axes = None, {"cost": None, "cap": 0}
        params = MARKET | {"cap": caps}
        return gn.solve_batch(DUOPOLY, [0, 0], params, in_axes=axes, chunk_size=7).x

    steps = Program.of(jax.make_jaxpr(batch)(np.ones(70))).walk()
    assert max(part.shape(s.outputs[0])[0] for part, s in steps if s.name == "dot_general") == 7


@needs_native_code
def test_an_exported_program_holds_no_native_code():
    assert "jaxgnep_" in jax.jit(output).lower(8.0).as_text()
    assert "@jaxgnep_" not in jax.export.export(jax.jit(output))(8.0).mlir_module()
    caps = jax.ShapeDtypeStruct(jax.export.symbolic_shape("games"), float)
    assert "@jaxgnep_" not in jax.export.export(jax.jit(jax.vmap(output)))(caps).mlir_module()


@needs_native_code
@pytest.mark.parametrize(
    ("module", "name", "value", "cause"),
    [
        (sys, "platform", "darwin", "not tested on darwin"),
        (host.jaxlib, "__version__", "0.99.0", "not tested with jaxlib 0.99.0"),
        (getattr(host, "llvmlite", None), "__version__", "0.39.1", "too old"),
    ],
)
def test_what_is_not_tested_gets_no_native_code(monkeypatch, module, name, value, cause):
    monkeypatch.setattr(module, name, value)
    assert cause in host.obstacle.__wrapped__()


WITHOUT_LLVMLITE = """
import sys; sys.modules["llvmlite"] = None
import jax, jaxgnep as gn
jax.config.update("jax_enable_x64", True)
from helpers import DUOPOLY, MARKET, assert_close
assert_close(gn.solve(DUOPOLY, [0, 0], MARKET).x, [4.5, 3.5])
print(gn.lowerings(gn.solve, DUOPOLY, [0, 0], MARKET)[0].reason)
"""


@pytest.mark.slow
@needs_native_code
def test_without_llvmlite_xla_runs():
    assert "llvmlite cannot be imported" in run_python(WITHOUT_LLVMLITE).communicate()[0]


LONG_BATCH = """
import numpy as np, jaxgnep as gn, signal
from helpers import DUOPOLY, MARKET
signal.signal(signal.SIGINT, signal.default_int_handler)
def solve(size):
    params = MARKET | {"cap": np.full(size, -1, np.float32)}
    gn.solve_batch(DUOPOLY, [0, 0], params, in_axes=(None, {"cost": None, "cap": 0}))
solve(5)
try:
    print("ready", flush=True)
    solve(50_000_000)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.slow
def test_a_long_batch_stops_on_ctrl_c():
    with run_python(LONG_BATCH, PYTHONWARNINGS="ignore") as process:
        assert process.stdout.readline() == "ready\n"
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert process.communicate()[0] == "stopped\n"


def test_a_game_is_traced_and_compiled_once_however_often_and_hard_it_is_solved():
    traces = []

    def cost(x, goal):
        traces.append(x)
        return (x[0] - goal) ** 2

    game = gn.Game([gn.Player(cost, ineq=lambda x, goal: x[0] ** 2 - goal)])
    with pytest.warns(RuntimeWarning, match="Not finite"):  # The warning has small programs too.
        gn.solve(game, [0.0], np.nan)
    with compilations() as built:
        found = [gn.solve(game, [0.0], goal).x[0] for goal in [4.0] * 300 + [0.25, 9.0]]
        with pytest.warns(RuntimeWarning, match="The solve failed"):
            gn.solve(game, [0.0], -1.0)
    assert len(traces) == 1 and not built and gc.isenabled()
    assert_close([found[0], found[-1]], [2.0, 3.0])


def test_params_are_not_probed_and_jit_may_be_off():
    class Settings:
        def __getattr__(self, name):
            if name.startswith("__"):
                raise AttributeError(name)
            return {"goal": 2.0}[name]

    game = gn.Game([gn.Player(lambda x, p: (x[0] - p.goal) ** 2)])
    assert_close(gn.solve(game, [0.0], Settings()).x, 2.0)
    with jax.disable_jit():
        assert_close(gn.solve(game, [0.0], Settings()).x, 2.0)


@pytest.mark.parametrize("is_watched", [False, True])
def test_a_long_compilation_is_announced_once_to_a_person(monkeypatch, caplog, is_watched):
    monkeypatch.setattr(notice, "_PATIENCE", 0.01)
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_watched)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    slow_to_trace = compiler.compiled(lambda x: time.sleep(0.3) or 2 * x)
    assert [slow_to_trace(np.ones(())) for _ in range(2)] == [2, 2]
    assert caplog.text.count("is compiling") == is_watched


def test_the_memory_that_a_program_needs():
    def chain(x):
        wide = jnp.outer(x, x)
        return jax.jit(lambda a: jnp.sin(a).sum())(wide) + jnp.cos(x).sum()

    assert 2 * 80_000 <= peak_bytes(jax.make_jaxpr(chain)(np.ones(100))) < 2.1 * 80_000
