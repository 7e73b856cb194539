"""Factorizations, against LAPACK or their defining identities. Each lane has its own matrix."""

import itertools

import jax
import numpy as np
import pytest
from differential import FLOATS, alone, assert_same, by_xla, in_lanes, needs_native_code
from jax.lax import linalg

pytestmark = needs_native_code

KINDS = pytest.mark.parametrize(
    ("dtype", "lanes"),
    [
        ("float64", 4),
        ("float32", 8),
        ("float64", 1),
        pytest.param("float32", 2, marks=pytest.mark.slow),
    ],
)
SHAPES = (1, 1), (2, 2), (2, 3, 3), (7, 4), (3, 6), (13, 13)
SQUARE = [shape for shape in SHAPES if shape[-1] == shape[-2]]


def matrices(shape, dtype):
    """Three general ones, and then those of low rank, with repeated values, and badly scaled."""
    rng, (m, n) = np.random.default_rng(0), shape[-2:]
    a, reach = rng.normal(size=(11, *shape)), np.sqrt(float(np.finfo(dtype).max)) * 1e6
    a[3] = a[3, ..., :1] * a[3, ..., :1, :]
    a[4] = 0
    a[5] = np.eye(m, n)[::-1]
    a[6, ..., 0] = 0
    a[7] *= reach
    a[8] /= reach
    a[9] *= np.logspace(0, -12, n)[(None,) * (len(shape) - 1)]
    a[10] = -np.eye(m, n)
    return a.astype(dtype)


def assert_close(found, expected, dtype, scale=None):
    """Within the backward error of a stable method, relative to each matrix's largest entry."""
    if scale is None:
        scale = np.abs(expected).max((-2, -1), keepdims=True)
    bound = 8 * max(expected.shape[-2:]) * float(np.finfo(dtype).eps) * scale
    assert (np.abs(found - expected) <= bound).all(), np.abs(found - expected).max((-2, -1))


def assert_orthonormal(q, dtype):
    assert_close(q.mT @ q, np.eye(q.shape[-1]), dtype)


def widened(tree):
    return jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, tree)


def each(function):
    return lambda stacks: list(map(function, stacks))


@KINDS
def test_lu(dtype, lanes):
    stacks = [matrices(shape, dtype) for shape in SHAPES]
    found = in_lanes(each(linalg.lu), stacks, lanes=lanes)
    for a, (factors, pivots, order) in zip(widened(stacks), widened(found), strict=True):
        m, k = a.shape[-2], min(a.shape[-2:])
        lower = np.tril(factors, -1)[..., :k] + np.eye(m, k)
        permuted = np.take_along_axis(a, order[..., None], -2)
        assert_close(lower @ np.triu(factors)[..., :k, :], permuted, dtype)
        assert np.abs(lower).max() <= 1 + np.finfo(dtype).eps
        regular = [0, 1, 2, 4, 5, 7, 8, 10]  # Rounding decides the pivots of the others.
        expected = linalg.lu(a[regular].astype(dtype))[1:]
        assert_same((pivots[regular], order[regular]), tuple(expected))


@KINDS
def test_cholesky(dtype, lanes):
    def positive(shape):
        a = np.random.default_rng(0).normal(size=(7, *shape))
        a = a @ a.mT + np.eye(shape[-1])
        a[3], a[4, ..., -1, -1], a[5, ..., 0, 0] = 0, -1, -1
        a[6] += np.triu(np.full(shape, np.nan), 1)  # Only the lower triangle is read.
        return a.astype(dtype)

    function = each(lambda a: linalg.cholesky(a, symmetrize_input=False))
    stacks = list(map(positive, SQUARE))
    found = in_lanes(function, stacks, lanes=lanes)
    for factor, expected in zip(found, by_xla(function, stacks), strict=True):
        assert_same(factor[3:6], expected[3:6])
        assert_close(factor[[0, 1, 2, 6]], expected[[0, 1, 2, 6]], dtype)


def substitutions(a, b):
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    results = []
    for k, flags in enumerate(itertools.product([False, True], repeat=4)):
        options = dict(zip(names, flags, strict=True), conjugate_a=k % 3 == 0)
        results.append(linalg.triangular_solve(a, b if flags[0] else b.mT, **options))
    return results


@KINDS
def test_triangular_solve(dtype, lanes):
    rng = np.random.default_rng(0)
    given = [
        (rng.normal(size=(5, *stack, n, n)) / n + 2 * np.eye(n), rng.normal(size=(5, *stack, n, k)))
        for stack, n, k in [((), 1, 1), ((2,), 3, 2), ((), 19, 1), ((), 9, 11)]
    ]
    given = jax.tree.map(lambda a: a.astype(dtype), given)

    def function(given):
        # The factors of an LU are read where they lie.
        return [substitutions(a, b) for a, b in given], substitutions(
            linalg.lu(given[1][0])[0], given[1][1]
        )

    found, expected = in_lanes(function, given, lanes=lanes), by_xla(function, given)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(x, y, dtype)


def test_a_singular_triangle_gives_no_finite_solution_and_the_other_half_is_not_read():
    a = np.array([[[2, np.nan], [1, 0]], [[2, np.nan], [1, 4]]])
    found = in_lanes(
        lambda a: linalg.triangular_solve(a, np.ones((2, 1)), left_side=True, lower=True), a
    )
    assert_same(found[..., 0], np.array([[0.5, np.inf], [0.5, 0.125]]))


@KINDS
def test_eigh(dtype, lanes):
    def function(a):
        return [linalg.eigh(a, lower=lower, symmetrize_input=False) for lower in (True, False)]

    stacks = [matrices(shape, dtype) for shape in SQUARE]
    found = in_lanes(each(function), stacks, lanes=lanes)
    for given, both in zip(widened(stacks), widened(found), strict=True):
        for half, (vectors, values) in zip((given, given.mT), both, strict=True):
            a = np.tril(half) + np.tril(half, -1).mT
            assert (np.diff(values) >= 0).all()
            assert_orthonormal(vectors, dtype)
            assert_close(vectors * values[..., None, :] @ vectors.mT, a, dtype)


@KINDS
def test_svd(dtype, lanes):
    def function(a):
        return [linalg.svd(a, full_matrices=f) for f in (False, True)], linalg.svd(
            a, compute_uv=False
        )

    stacks = [matrices(shape, dtype) for shape in SHAPES]
    found = in_lanes(each(function), stacks, lanes=lanes)
    for a, (both, only_values) in zip(widened(stacks), widened(found), strict=True):
        for u, values, vt in both:
            k = values.shape[-1]
            assert (np.diff(values) <= 0).all() and (values >= 0).all()
            assert_same(only_values, values)
            assert_orthonormal(u, dtype)
            assert_orthonormal(vt.mT, dtype)
            assert_close(u[..., :k] * values[..., None, :] @ vt[..., :k, :], a, dtype)


def factorizations(a):
    return {
        "lu": linalg.lu(a),
        "cholesky": linalg.cholesky(a @ a.mT),
        "eigh": linalg.eigh(a),
        "svd": linalg.svd(a),
        "solve": linalg.triangular_solve(a, a.mT, lower=True),
    }


@pytest.mark.parametrize("dtype", FLOATS)
def test_a_lane_does_not_depend_on_its_neighbours(dtype):
    """Not even in the sign of a zero, of which a block diagonal matrix has many."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(24, 5, 5)).astype(dtype)
    a[:, :2, 2:] = a[:, 2:, :2] = 0
    a[0], a[4] = -np.eye(5), np.eye(5)[::-1]
    others = np.arange(24) % 4 > 0
    hard = np.where(others[:, None, None], rng.normal(size=a.shape).astype(dtype), a)
    hard[1::4, 3, 1], hard[2::4, 4, 0] = np.nan, np.inf
    copies = np.repeat(a[::4], 4, axis=0)
    found = in_lanes(factorizations, np.concatenate([copies, hard]), lanes=4)
    assert_same(*(jax.tree.map(lambda a, k=k: a[k : k + 24 : 4], found) for k in (0, 24)))
    for name, results in found.items():
        for broken in jax.tree.leaves(results)[0][[25, 26]]:
            assert name == "solve" or not np.isfinite(broken).all(), name
    assert not np.isfinite(found["solve"][25]).all()
    assert (np.sort(found["lu"][2]) == np.arange(5)).all()


def test_constant_matrices():
    a = matrices((4, 4), "float64")[0]
    found = alone(lambda: factorizations(jax.numpy.asarray(a)))
    for x, y in zip(
        jax.tree.leaves(found), jax.tree.leaves(jax.jit(factorizations)(a)), strict=True
    ):
        np.testing.assert_allclose(np.abs(x), np.abs(y), rtol=1e-11, atol=1e-13)


def test_empty_matrices():
    def function(a):
        return [
            [linalg.lu(b), linalg.svd(b), linalg.svd(b, full_matrices=False)]
            for b in (a[:0], a[:, :0], a[None][:0])
        ], factorizations(a[:0, :0])

    a = np.ones((3, 3))
    assert_same(alone(function, a), jax.jit(function)(a))
