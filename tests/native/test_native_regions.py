"""A region under transformations, with bad input, and with what has no native code."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differential import (
    WIDTHS,
    alone,
    assert_same,
    by_xla,
    compiled,
    in_lanes,
    needs_native_code,
    region,
    row,
    run,
)
from jax import lax

import jaxgnep as gn
from jaxgnep._transforms.cores import usable_cores

pytestmark = needs_native_code


def newton(a, b):
    """It takes a different number of passes in each lane, and all of them if it fails."""

    def residual(x):
        return a @ x + jnp.tanh(x) + 0.1 * jnp.exp(x) - b

    def step(state):
        count, x = state
        move = jnp.linalg.solve(jax.jacfwd(residual)(x), residual(x))
        return count + 1, lax.cond(jnp.abs(move).max() > 1, lambda: x - move / 2, lambda: x - move)

    def goes_on(state):
        return (state[0] < 30) & ~(jnp.abs(residual(state[1])) < 1e-10).all()

    count, x = lax.while_loop(goes_on, step, (0, jnp.zeros_like(b)))
    return count, x, jnp.sin(x)[jnp.argsort(x)], b[x[0].astype(int)], jnp.log(jnp.abs(x)) ** b


@pytest.mark.parametrize("lanes", WIDTHS[1:])
def test_a_failure_changes_no_bit_of_its_neighbours(lanes):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(19, 3, 3)) + 4 * np.eye(3), 5 * rng.normal(size=(19, 3))
    solve = compiled(jax.vmap(region(newton)), a, b, lanes=lanes)
    healthy, is_kept = jax.device_get(solve(a, b)), np.arange(19) % 3 != 1
    assert healthy[0].max() < 30 and len(set(healthy[0])) > 1
    for bad in np.nan, np.inf, -1e308:
        found = jax.device_get(solve(a, np.where(is_kept[:, None], b, bad)))
        assert (found[0][~is_kept] == 30).all()
        assert_same(row(found, is_kept), row(healthy, is_kept))


def test_wild_indices_stay_within_their_own_lane():
    def function(x, i):
        return [
            (x.at[i].get(mode=mode), x.at[i].add(x[0], mode=mode))
            for mode in ("clip", "drop", "promise_in_bounds")
        ]

    rng = np.random.default_rng(0)
    x = np.arange(101 * 40.0).reshape(101, 40)
    i = rng.integers(-(2**31), 2**31, (101, 30), np.int32) >> rng.integers(
        0, 32, (101, 30), np.int32
    )
    assert_same(in_lanes(function, x, i), by_xla(function, x, i))


@pytest.mark.parametrize("members", [0, 1, 20_003])
def test_batches_that_are_empty_or_shared_among_threads(members):
    def function(x):
        return lax.fori_loop(0, 50, lambda _, y: (3 * y + x[::-1]) % 1009, x)

    x = np.arange(members * 3).reshape(members, 3)
    assert_same(in_lanes(function, x), jax.jit(jax.vmap(function))(x))


HUGE = """
import ctypes, threading
import jax, numpy as np
import jaxgnep as gn
from differential import region

def function(x, a):
    chain = [x]
    for k in range(400):
        chain.append(jax.lax.max(chain[-1][::-1] + 1, chain[k // 2]))
    return sum(chain[::-1]), (a + 1) @ a

args = np.ones((128, 8), "float32"), np.ones((128, 80, 80), "float32")
program = jax.jit(jax.vmap(region(function)))
(lowering,) = gn.lowerings(program, *args)
assert lowering.is_native and " 1 thread" not in lowering.reason, lowering
jax.block_until_ready(program(*args))

# XLA's threads have large stacks, but those that native code starts get the default.
libc, attributes = ctypes.CDLL(None), ctypes.create_string_buffer(128)
assert libc.pthread_attr_init(attributes) == 0
assert libc.pthread_attr_setstacksize(attributes, ctypes.c_size_t(64 * 1024)) == 0
assert libc.pthread_setattr_default_np(attributes) == 0
threading.Thread().start()  # It raises if no thread can have so small a stack.
total, product = jax.device_get(program(*args))
assert (total == 401 * 201).all() and (product == 160).all()
"""


@pytest.mark.skipif(usable_cores() < 2, reason="one core needs no new threads")
def test_a_huge_program_runs_on_a_small_stack():
    subprocess.run([sys.executable, "-c", HUGE], cwd=Path(__file__).parent, check=True)


def smooth(x, w, k):
    def body(carry, weight):
        return jnp.tanh(carry * weight + x[::-1]), carry[k]

    carry, seen = lax.scan(body, x, jnp.linspace(0.5, 1, 18) * w)
    solution = jnp.linalg.solve(jnp.outer(x, carry) + 4 * jnp.eye(3), x)
    return lax.cond(x[0] > 0, lambda: solution * seen.sum(), lambda: jnp.sin(carry) * w), k + 1


def summed(f):
    return lambda x, w, k: (f(x, w, k)[0] ** 2).sum()


def in_a_batch(f):
    """`w` is common to the members, so its gradient is a sum over them."""
    return lambda x, w, k: jax.vmap(f, (0, None, None))(jnp.stack([x, -x, 2 * x]), w, k)


TRANSFORMATIONS = {
    "jvp": lambda f: lambda x, w, k: jax.jvp(lambda x, w: f(x, w, k)[0], (x, w), (x[::-1], w)),
    "grad": lambda f: jax.value_and_grad(summed(f), (0, 1)),
    "jacfwd": lambda f: jax.jacfwd(lambda *args: f(*args)[0], (0, 1)),
    "jacrev": lambda f: jax.jacrev(lambda *args: f(*args)[0], 1),
    "hessian": lambda f: jax.hessian(summed(f)),
    "grad of vmap": lambda f: jax.grad(summed(in_a_batch(f)), (0, 1)),
    "vmap of grad": lambda f: in_a_batch(jax.grad(summed(f), (0, 1))),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_derivatives(name):
    args, transform = (
        (np.array([0.3, -0.7, 0.5]), np.array(0.8), np.array(1)),
        TRANSFORMATIONS[name],
    )
    found, expected = run(transform(region(smooth)), *args), jax.jit(transform(smooth))(*args)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-11, strict=True)


def with_a_ref(x):
    ref = jax.new_ref(x)
    ref[0] = 7.0
    return ref[...]


def with_a_print(x):
    jax.debug.print("{}", x)
    return x + 1


def callback(x):
    return jax.pure_callback(
        np.cumsum, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"
    )


UNKNOWN = {
    "`lgamma`": lax.lgamma,
    "`top_k`": lambda x: lax.cond(x[0] > 0, lambda: lax.top_k(x, 2)[0], lambda: x[:2]),
    "`conv_general_dilated`": lambda x: jnp.convolve(x, x),
    "`scatter` with this `update_jaxpr`": lambda x: x.at[np.array([0, 2])].apply(jnp.negative),
    "`dot_general` with this `precision`": lambda x: lax.dot(x, x, precision="F64_F64_F64"),
    "complex128": lambda x: jnp.abs(x.astype(complex)),
    "float16": lambda x: (x / 3).astype(jnp.float16).astype(float),
    "int8": lambda x: (100 * x).astype(jnp.int8),
    "`random_": lambda x: jax.random.uniform(jax.random.key(x[0].astype(int))),
    "`pure_callback`": callback,
    "ref": with_a_ref,
    "debug": with_a_print,
}


@pytest.mark.parametrize("named", UNKNOWN)
def test_what_is_not_understood_goes_to_xla(named):
    function, x = UNKNOWN[named], np.array([[1.0, 2.5, 4], [-1.5, 3, 2]])
    (lowering,) = gn.lowerings(region(function), x[0])
    assert not lowering.is_native and named in lowering.reason, lowering
    assert_same(by_xla(region(function), x), by_xla(function, x))


def test_an_effect_whose_result_is_not_used_still_happens():
    seen = []

    def function(x):
        lax.fori_loop(0, 2, lambda k, _: jax.debug.callback(seen.append, x + k), None)
        return x

    jax.jit(region(function))(5)
    jax.effects_barrier()
    assert seen == [5, 6]


@pytest.mark.parametrize("dtype", ["complex128", "float16", "key"])
def test_an_argument_without_native_code_that_leads_to_no_result(dtype):
    other = jax.random.key(0) if dtype == "key" else np.ones((), dtype)

    def function(x, other):
        other[None]
        return x + 1

    assert jax.jit(region(function))(1.0, other) == 2


def test_results_that_are_arguments_constants_or_repeated():
    def function(x, unused):
        return x, x, jnp.ones(2, bool), x[:0], {"twice": 2 * x}

    args = np.arange(3.0), np.arange(2)
    assert_same(alone(function, *args), jax.jit(function)(*args))


def test_the_switch_forces_xla(monkeypatch):
    monkeypatch.setenv("JAXGNEP_LOWERING", "xla")
    assert gn.lowerings(region(jnp.sin), np.ones(2)) == [("test", False, "JAXGNEP_LOWERING=xla")]
