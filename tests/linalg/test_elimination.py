"""The square solve, on both sides of the size at which it turns to LAPACK."""

import jax
import numpy as np
import pytest

from jaxgnep._linalg.elimination import solve_square

solve_each = jax.jit(jax.vmap(solve_square))


@pytest.mark.parametrize(("n", "k"), [(1, 1), (5, 1), (8, 8), (12, 1), (13, 1)])
def test_an_ill_conditioned_system_has_a_small_residual(n, k):
    rng = np.random.default_rng(0)
    matrices = np.triu(rng.uniform(-1, 1, (200, n, n)), 1) + np.eye(n)
    matrices[:, n // 2, n // 2] = 1e-10
    rhs = matrices @ rng.normal(size=(200, n, k))
    assert np.abs(matrices @ np.asarray(solve_each(matrices, rhs)) - rhs).max() < 1e-13


def test_zeros_on_the_diagonal_are_no_obstacle_but_a_singular_matrix_is():
    regular, singular = [[0.0, 2, 0], [0, 0, 4], [8, 0, 0]], [[1.0, 2, 0], [2, 4, 0], [0, 0, 1]]
    found, failed = solve_each(np.array([regular, singular]), np.ones((2, 3, 1)))
    assert found.ravel().tolist() == [1 / 8, 1 / 2, 1 / 4]
    assert not np.isfinite(failed).all()
