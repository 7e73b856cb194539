"""The package that leans on XLA's options and JAX's internals, and life without them."""

import re
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, assert_close, compilations, run_python

import jaxgnep as gn
from jaxgnep._program import measures as programs
from jaxgnep._runtime import compiler, notice, threads

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="The options are a CPU's.")


def one_sum(x, size):
    return jnp.sin(x * np.ones(size)).sum()


def one_scan(x, size):
    return jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=size)[0]


@pytest.mark.parametrize("function", [one_sum, one_scan])
@pytest.mark.parametrize(
    ("size", "optimised", "hasty"), [(10, None, True), (10**6, None, False), (10, True, False)]
)
def test_only_little_work_is_compiled_in_haste(monkeypatch, function, size, optimised, hasty):
    asked, known = [], compiler._if_known
    monkeypatch.setattr(compiler, "_if_known", lambda some: asked.append(some) or known(some))
    x = jnp.array(0.5)
    assert_close(compiler.compiled(function, optimised)(x, size), function(x, size), 1e-4)
    assert (compiler._HASTE in asked) == hasty


@pytest.mark.parametrize(
    ("how", "needed", "expected"), [({}, 40, [0, 80]), ({}, 20, [0]), ({"runs": 1}, 20, [0, 40])]
)
def test_a_program_that_is_called_often_is_optimised_once(monkeypatch, how, needed, expected):
    monkeypatch.setattr(compiler, "runs_to_repay", lambda program: needed)
    for options in compiler._HASTE, compiler._OLDER_GENERATOR:
        compiler._if_known(options)
    double, compiled_at = compiler.compiled(lambda x: 2 * x, **how), []
    for call in range(200):
        with compilations() as built:
            assert np.asarray(double(np.array(1.0 * call))) == 2 * call
        compiled_at += [call] * len(built)
    assert compiled_at == expected


def test_a_loop_of_unknown_length_in_the_game_is_not_light():
    def cost(x, p):
        return (x[0] - jax.lax.while_loop(lambda y: y < p, lambda y: y + 1, 0.0)) ** 2

    def is_light(cost):
        program = jax.make_jaxpr(lambda p: gn.solve(gn.Game([gn.Player(cost)]), [0.0], p))(3.0)
        return compiler.runs_to_repay(program) >= 32

    assert is_light(lambda x, p: (x[0] - p) ** 2) and not is_light(cost)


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


def test_options_that_xla_does_not_know_are_left_out():
    assert compiler._if_known((("xla_no_such_option", 1),)) == ()
    assert compiler._if_known(compiler._HASTE) == compiler._HASTE


def test_choosing_costs_no_second_trace_and_no_second_program():
    traces = []

    def cost(x, goal):
        traces.append(x)
        return (x[0] - goal) ** 2

    game = gn.Game([gn.Player(cost)])
    for options in compiler._HASTE, compiler._OLDER_GENERATOR:
        compiler._if_known(options)
    with compilations() as built:
        found = [gn.solve(game, [0.0], goal).x[0] for goal in (1.0, 2.0)]
    assert len(traces) == len(built) == 1
    assert_close(found, [1.0, 2.0])


@pytest.mark.parametrize("is_watched", [False, True])
def test_a_long_compilation_is_announced_once_to_a_person(monkeypatch, caplog, is_watched):
    monkeypatch.setattr(notice, "_PATIENCE", 0.01)
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_watched)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    slow_to_trace = compiler.compiled(lambda x: time.sleep(0.3) or 2 * x)
    assert [slow_to_trace(np.ones(())) for _ in range(2)] == [2, 2]
    assert caplog.text.count("is compiling") == is_watched


def test_every_core_is_used_while_nothing_is_missing(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    assert threads.usable_cores() == 3


def test_reading_a_program():
    def chain(x):
        wide = jnp.outer(x, x)
        return jax.jit(lambda a: jnp.sin(a).sum())(wide) + jnp.cos(x).sum()

    program = jax.make_jaxpr(chain)(np.ones(100))
    assert 2 * 80_000 <= programs.peak_bytes(program) < 2.1 * 80_000
    assert not programs.may_call_lapack(program)
    hidden = jax.make_jaxpr(lambda a: jax.lax.map(jnp.linalg.inv, a))(np.ones((2, 3, 3)))
    assert programs.may_call_lapack(hidden)


PRIVATE = re.compile(
    r"jax(lib)?\.(_src|core|extend|experimental|interpreters|lib)\b|equinox\.(internal|_)|eqxi"
    r"|from jax import .*(core|extend)|xla_|\.eqns|compiler_options|ThreadPool|import threading"
)


def test_no_other_package_touches_anything_private():
    sources = {path: path.read_text("utf-8") for path in (ROOT / "jaxgnep").rglob("*.py")}
    touching = [path.relative_to(ROOT) for path, text in sources.items() if PRIVATE.search(text)]
    assert len({path.parts[1] for path in touching}) <= 4
        "_linalg",
        "_program",
        "_runtime",
        "_transforms",
    }


A_LATER_JAX = """
import sys, equinox, optax, jax, jax.experimental, jax.extend.core, numpy as np
jax.config.update("jax_enable_x64", True)

def take_away(*names):
    for module in jax, jax.core, jax.experimental, jax.extend.core:
        for name in set(names) & set(vars(module)):
            delattr(module, name)
        for name in names:
            getattr(module, "_deprecations", {}).pop(name, None)

take_away(*sys.argv[1:])
import jaxgnep as gn
from helpers import DUOPOLY, MARKET, assert_close
from jaxgnep._program import measures as programs
from jaxgnep._runtime import compiler, threads
from jaxgnep._transforms import tracing
compiler._HASTE = compiler._OLDER_GENERATOR = (("xla_no_such_option", 1),)
programs.parts_of = lambda equation: equation.no_such_field
assert tracing.is_transformed() or threads.usable_cores() == 1

caps = np.linspace(5, 9, 600)
assert_close(gn.solve(DUOPOLY, [0, 0], MARKET).x, [4.5, 3.5])
axes = None, {"cost": None, "cap": 0}
found = gn.solve_batch(DUOPOLY, [0, 0], MARKET | {"cap": caps}, in_axes=axes)
assert_close(found.x, [caps / 2 + 0.5, caps / 2 - 0.5])
assert_close(jax.grad(lambda cap: gn.solve(DUOPOLY, [0, 0], MARKET | {"cap": cap}).x[0])(8.0), 0.5)
"""


@pytest.mark.slow
@pytest.mark.parametrize("names", [["get_opaque_trace_state", "eval_context"], ["enable_x64"]])
def test_the_answers_stay_when_jax_takes_things_away(names):
    with run_python(A_LATER_JAX, *names) as process:
        assert process.wait() == 0
