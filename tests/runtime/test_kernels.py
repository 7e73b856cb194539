"""A program in one kernel of a CPU gives what XLA's own kernels and LAPACK give."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close, duopoly_outputs
from jax import lax

import jaxgnep as gn
from jaxgnep._runtime.kernels import in_one_kernel, region, rewriting

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or not region._IS_TESTED, reason="There are no such kernels."
)

MARK = "xla_cpu_small_call"


def draw(*shape):
    return np.random.default_rng(sum(shape)).normal(size=shape)


def in_kernel(function, *arrays):
    lowered = jax.jit(lambda *given: in_one_kernel(lambda: function(*given))).lower(*arrays)
    assert MARK in lowered.as_text()
    return lowered.compile()(*arrays)


def assert_same(function, *arrays, tol=1e-10):
    found, expected = in_kernel(function, *arrays), jax.jit(function)(*arrays)
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert pair[0].dtype == pair[1].dtype
        np.testing.assert_allclose(*(np.asarray(a, float) for a in pair), rtol=tol, atol=tol)


def every_plain_operation(a):
    size, whole, k = jnp.abs(a), (9 * a).astype(jnp.int32), jnp.argmax(a[0])
    unary = "ceil cos exp expm1 floor is_finite logistic neg sign sin square stop_gradient tan tanh"
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    return [
        [getattr(lax, name)(a) for name in unary.split()],
        [getattr(lax, name)(size) for name in ("log", "log1p", "rsqrt", "sqrt")],
        [getattr(lax, name)(size, a[::-1]) for name in binary.split()],
        [f(a, axis=axis) for f in (jnp.sum, jnp.max, jnp.min, jnp.prod) for axis in (0, 1)],
        [jnp.cumsum(a, 1), jnp.cumsum(whole.ravel()), jnp.argmin(a, 0), a**3, jnp.copy(a)],
        jnp.arange(a.shape[0]),
        [(a > 0).all(0), (a > 2).any(), ~(whole & 3) | (whole ^ 5), whole % 3, whole // 2],
        [lax.clamp(-size / 2, a, size), jnp.where(a > 0, a, 0), jnp.pad(a, 1)[1:, 2], a.T],
        [jnp.split(a, 2), jnp.unstack(a[:2]), jnp.stack([a[0], a[1]]), jnp.tile(a[0], 2)],
        [jnp.append(a[0], a[k]), a[whole[0], :2], lax.dynamic_update_slice(a, a[:1], (k, k))],
        jax.grad(lambda a: jnp.sum(a * a))(a),
    ]


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_every_operation_that_a_kernel_may_hold(dtype, tol):
    a = draw(20, 40).astype(dtype)
    assert_same(every_plain_operation, a, tol=tol)
    text = str(jax.make_jaxpr(every_plain_operation)(a))
    depends_on_the_version = {"platform_index", "stack", "stop_gradient", "tile", "unstack"}
    assert {name for name in rewriting._PLAIN if f"= {name}" not in text} <= depends_on_the_version


def test_scatters_and_products():
    def function(a, b, index):
        rows = jax.vmap(lambda row, k: row.at[k].set(7.0))(a[0, :4], index)
        scatters = [a.at[index].add(a[0, 0, 0], mode=mode) for mode in ("drop", "clip")]
        products = a @ a.mT, b @ b.T, b[0] @ b[1], jnp.einsum("ijk,jil->lk", a[:, :3], a[:, :3])
        return rows, scatters, a.at[:, index[1:3], 0].set(a[:, :2, 1]), products, b[:, :0] @ b[:0]

    assert_same(function, draw(3, 4, 5), draw(30, 30), np.array([1, 1, -3, 9]))


def test_factorizations():
    def function(a, b):
        flags = "left_side", "lower", "transpose_a", "unit_diagonal"
        solves = [
            lax.linalg.triangular_solve(
                a, b if each[0] else b.mT, **dict(zip(flags, each, strict=True))
            )
            for each in product((False, True), repeat=4)
        ]
        squares = jnp.linalg.cholesky(jnp.stack([a[0] @ a[0].T, a[1] + a[1].T]))
        return solves, squares, [lax.linalg.lu(each) for each in (a, b, b.mT, a.at[..., 1].set(0))]

    assert_same(function, draw(2, 6, 6), draw(2, 6, 3), tol=1e-8)


def test_eigenvectors():
    a, normal = draw(9, 9), draw(9, 1)
    matrices = np.stack([a + a.T, a + a.T + 1e8 * normal * normal.T, np.eye(9), 0 * a])
    values, vectors = map(np.asarray, in_kernel(jnp.linalg.eigh, matrices))
    assert_close(values, np.linalg.eigvalsh(matrices), 1e-5)
    assert_close(matrices @ vectors, vectors * values[:, None], 1e-5)
    assert_close(vectors.mT @ vectors, [np.eye(9)] * 4, 1e-13)
    assert_close(in_kernel(jnp.linalg.eigh, np.full((1, 1), 3.0)), [3.0, 1.0])


def test_arguments_that_xla_finds_needless():
    """Each of these would abort the process."""

    @jax.jit
    def function(a, empty):
        constant, twice = jnp.ones(3), a + 0
        return in_one_kernel(lambda: (jnp.append(a, empty)[:0].sum() + constant * twice, a, empty))

    assert_close(function(np.arange(3.0), np.zeros(0)), [np.arange(3.0)] * 2)


def test_a_small_solve_is_one_kernel_unless_it_calls_what_none_can_hold():
    def solve(game):
        lowered = jax.jit(lambda p: gn.solve(game, [0.0, 0.0], p).x).lower(MARKET)
        assert_close(lowered.compile()(MARKET), duopoly_outputs(MARKET))
        return lowered.as_text()

    def sorted_sum(x, p):
        return jnp.sort(jnp.stack(x)).sum() - p["cap"]

    assert solve(DUOPOLY).count(MARK) == 1
    assert MARK not in solve(gn.Game(DUOPOLY.players, shared_ineq=sorted_sum))
