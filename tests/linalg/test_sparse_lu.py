"""Sparse factorizations, against dense ones."""

import sys

import numpy as np
import pytest
from helpers import assert_close
from scipy.sparse import block_array, block_diag, csr_array, diags_array, eye_array, kron

from jaxgnep._linalg.sparse.diagonal import Analysis
from jaxgnep._linalg.sparse.fronts import Fronts
from jaxgnep._linalg.sparse.lu import Solver
from jaxgnep._linalg.sparse.ordering import fill_reducing_order


@pytest.fixture(params=["auto", "xla"], ids=["native", "superlu"])
def either_way(request, monkeypatch):
    monkeypatch.setenv("JAXGNEP_LOWERING", request.param)


def grid(side):
    line = diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    return kron(line, line)


def scattered(size, density):
    return csr_array(np.random.default_rng(size).random((size, size)) < density)


PATTERNS = {
    "one entry": eye_array(1),
    "diagonal": eye_array(9),
    "chain": diags_array([1.0, 1.0], offsets=[-1, 0], shape=(300, 300)),
    "grid": grid(23),
    "full": np.ones((101, 101)),
    "scattered": scattered(400, 0.01),
    "apart": block_diag([grid(5), np.ones((40, 40)), eye_array(3), scattered(60, 0.1)]),
    "constraints": block_array([[eye_array(7), np.ones((7, 150))], [np.ones((150, 7)), None]]),
}


def dominant(pattern):
    """Its diagonal has both signs."""
    rng, size = np.random.default_rng(0), pattern.shape[0]
    matrix = (csr_array(pattern).toarray() != 0) * rng.normal(size=(size, size))
    sizes = np.abs(matrix).sum(axis=0) + np.abs(matrix).sum(axis=1) + 1
    np.fill_diagonal(matrix, sizes * rng.choice([-1, 1], size))
    return matrix


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("pattern", PATTERNS.values(), ids=PATTERNS)
def test_one_analysis_serves_many_matrices_with_no_refinement(pattern):
    matrix = csr_array(dense := dominant(pattern))
    analysis, rhs = Analysis(matrix), np.cos(np.arange(len(dense)))
    for factor in 1, -3:
        found = analysis.factorize(factor * matrix.data).solve(rhs)
        assert_close(found, np.linalg.solve(factor * dense, rhs), 1e-13)
    assert_close(analysis.products(matrix.data, rhs), (dense @ rhs, abs(dense) @ abs(rhs)), 1e-10)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("name", ["grid", "apart", "constraints"])
def test_the_pivots_of_a_symmetric_matrix_have_its_inertia(name):
    dense = dominant(PATTERNS[name])
    matrix = csr_array(dense + dense.T)
    pivots = Analysis(matrix).factorize(matrix.data).pivots()
    assert np.sum(pivots < 0) == np.sum(np.linalg.eigvalsh(dense + dense.T) < 0) > 0
    assert np.log(np.abs(pivots)).sum() == pytest.approx(np.linalg.slogdet(dense + dense.T)[1])


@pytest.mark.usefixtures("either_way")
def test_a_system_is_solved_to_a_small_residual_or_not_at_all():
    rng = np.random.default_rng(0)
    matrices, rhs = rng.normal(size=(4, 30, 30)), rng.normal(size=30)
    matrices[:, range(30), range(30)] = np.array([[1e-30], [0], [1], [1]])
    matrices[2, 0], matrices[3, 4, 5] = 0, np.nan
    found = Solver(*np.indices((30, 30)).reshape(2, -1), 30)(matrices.reshape(4, -1), rhs[None])
    assert_close(found[:2], [np.linalg.solve(each, rhs) for each in matrices[:2]], 1e-10)
    assert np.isnan(found[2:]).all()


def test_a_long_band_needs_little_work_space():
    band = diags_array([1.0] * 41, offsets=range(-20, 21), shape=(5000, 5000)).tocsr()
    assert Fronts.of(band, np.arange(5000)).work_size < 3 * 50**2


@pytest.mark.parametrize("has_metis", [True, False])
def test_the_order_keeps_an_arrow_sparse_with_or_without_the_extra(has_metis, monkeypatch):
    if not has_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    for size in 50, 500:
        arrow = np.eye(size)
        arrow[0], arrow[:, 0] = 1, 1
        order = fill_reducing_order(csr_array(arrow))
        assert sorted(order) == list(range(size)) and 0 in order[-2:]
