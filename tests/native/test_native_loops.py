"""Native code for large programs, whose arrays lie in memory, against XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import test_native_arrays as families
import test_native_entrywise as entrywise
import test_native_factorizations as factorizations
import test_native_programs as programs
from array_cases import FAMILIES, products, reductions, scatters
from differential import DTYPES, INTEGERS, alone, assert_same, needs_native_code, region
from jax import lax

import jaxgnep as gn
from jaxgnep._native import choice
from jaxgnep._native.arrays import graph, kernel, parts
from jaxgnep._native.arrays.rules import control, lapack, on_the_host

pytestmark = needs_native_code
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_loops(monkeypatch):
    monkeypatch.setattr(choice, "is_small", lambda *_: False)


@pytest.fixture
def as_if_large(monkeypatch):
    """Small arrays then go in pieces, in parts, by reference and through BLAS."""
    for module, name, value in [
        (graph, "_IN_PIECES", 2),
        (graph, "_FOLDED", 3),
        (parts, "_PART", 8),
        (control, "_WORTH_A_BRANCH", 1),
        (lapack, "_WORTH_A_CALL", 1),
        (lapack, "_WORTH_A_TRIANGLE", 2),
    ]:
        monkeypatch.setattr(module, name, value)


def combinations():
    for (k, family), (n, dtype) in itertools.product(enumerate(FAMILIES), enumerate(DTYPES)):
        for is_large in False, True:
            is_quick = n == k % 2 and is_large
            yield pytest.param(
                family, dtype, INTEGERS[(k + n) % 4], is_large, marks=[slow] * (not is_quick)
            )


@pytest.mark.parametrize(("family", "dtype", "index_dtype", "is_large"), list(combinations()))
def test_a_family_of_primitives(family, dtype, index_dtype, is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    has_sums = family in (reductions, products, scatters)
    families.check(family, dtype, index_dtype, None, signed_zeros=not has_sums)


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(k, marks=slow) for k in range(4, 200))])
def test_a_random_program(seed, request):
    if seed % 2:
        request.getfixturevalue("as_if_large")
    options = {"steps": 3, "control": 0.8} if seed % 4 > 1 else {}
    programs.check_random_program(seed, [None], **options)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("function", programs.CONTROL_FLOW)
def test_control_flow(function):
    programs.test_control_flow(function, None)


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_entrywise_functions_and_factorizations(dtype):
    entrywise.test_long_arrays(dtype)
    for name in "lu", "cholesky", "triangular_solve", "eigh":
        getattr(factorizations, f"test_{name}")(dtype, None)


def long_loops(a, v, i):
    """No length is a multiple of a vector's, so the last two vectors of each row overlap."""
    joined = jnp.concatenate([v, 2 * v[:7], -v]) * jnp.concatenate([v[:-3], v, v[:10]])
    return {
        "sums": (a.sum(), a.sum(0), a.sum(1), a.T.sum(1), (a * a[:, :1]).max(1), joined.sum()),
        "tests": ((a > 3).any(0), (v < 99).all(), jnp.argmax(a, 0), jnp.argmin(joined)),
        "products": (a @ a[0], a[:, 0] @ a, a.T @ a, a[:70] @ a[:70].T, a[::-3, 1::2] @ a[:18, :5]),
        "indexing": (
            v[i],
            v.at[i].add(v),
            v.at[i % 5].max(-v),
            jnp.zeros_like(v).at[i].set(i * v[0]),
        ),
        "pieces": (joined, joined[v.size - 2 :], jnp.where(v[0] > 0, v * v, v + 1), jnp.cumsum(v)),
    }


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
@pytest.mark.usefixtures("usual_promotion")
def test_long_loops_on_any_number_of_cores(dtype, monkeypatch):
    rng = np.random.default_rng(0)
    a, v = (rng.integers(-4, 5, shape).astype(dtype) for shape in [(8191, 37), 270_001])
    i = rng.integers(0, v.size, v.size).astype(np.int32)
    expected = jax.jit(long_loops)(a, v, i)
    assert_same(alone(long_loops, a, v, i), expected, signed_zeros=False)
    noise, totals = rng.normal(size=a.shape).astype(dtype), []
    for cores in "1", "2":
        monkeypatch.setenv("JAXGNEP_NUM_THREADS", cores)
        totals.append(alone(lambda a: (a.sum(), a.sum(0)), noise))
    assert_same(*totals)


def test_a_long_sum_in_single_precision_keeps_its_digits():
    assert alone(jnp.sum, np.full(10**6, 0.1, np.float32)) == np.float32(
        10**6 * np.float32(0.1).item()
    )


def test_memory_is_used_again_and_an_update_is_in_place(monkeypatch):
    slabs, grow = [], kernel._Run._grow
    monkeypatch.setattr(kernel._Run, "_grow", lambda self: slabs.append(1) or grow(self))

    def function(x):
        def step(k, carry):
            a, b = carry
            return lax.cond(k % 2 == 0, lambda: (b + 1, a), lambda: (a.at[k].set(-1), b))

        return lax.fori_loop(0, 500, step, (x, 2 * x))

    x = np.arange(50_000.0)
    assert_same(alone(function, x), jax.jit(function)(x))
    assert len(slabs) == 1


def test_a_decomposition_of_nan_is_nan():
    matrices = np.stack([np.diag([3.0, 2]), np.full((2, 2), np.nan)])
    values, (u, singular, vt) = alone(
        lambda a: (jnp.linalg.eigvalsh(a), jnp.linalg.svd(a)), matrices
    )
    assert_same(
        (values, singular), (np.array([[2.0, 3], [np.nan] * 2]), np.array([[3.0, 2], [np.nan] * 2]))
    )
    assert_same((u * singular[:, None] @ vt)[0], matrices[0])


def test_an_error_on_the_host_reaches_the_caller(monkeypatch):
    monkeypatch.setitem(on_the_host._RUNNING, "cumsum", None)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="no attribute 'accumulate'"):
        jax.block_until_ready(jax.jit(region(jnp.cumsum))(np.ones(5)))


def test_the_lowering_says_so():
    (found,) = gn.lowerings(region(jnp.sin), np.ones(3))
    assert found.is_native and found.reason.startswith("loops over arrays")
