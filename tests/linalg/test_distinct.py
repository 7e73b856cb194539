"""Constraints with two sides, which enter a Newton system's product as one row."""

import jax
import numpy as np
import pytest
from helpers import assert_close
from scipy.optimize import LinearConstraint, minimize

import jaxgnep as gn
from jaxgnep._linalg.distinct import DistinctRows, over_distinct_rows

M, N = 120, 32


@jax.jit
def product(b, weights, a):
    """With the number of rows that it took."""
    rows = DistinctRows.of(b, a)

    def plain(b, weights, a):
        return (b * weights[..., None, :]) @ a, a.shape[-2] + 0.0

    def each(k, like):
        return over_distinct_rows(rows, lambda *args: plain(*args)[k], b, weights, a, like)

    return each(0, np.zeros((*a.shape[:-2], N, N))), each(1, 0.0)


@pytest.mark.parametrize("stages", [(), (3,)])
@pytest.mark.parametrize("case", ["pairs", "nearly", "too few", "other owners", "other signs"])
def test_the_product_is_that_of_all_rows(stages, case):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, *stages, M, N))
    pairs = 40 if case == "too few" else 58
    for rows in a, b:
        rows[..., -pairs:, :] = -rows[..., :pairs, :]
        rows[..., 60, :] = rows[..., 0, :]
    a.reshape(-1, M, N)[-1, -1, 0] *= 1 + 1e-9 * (case == "nearly")  # In one stage only.
    b[..., -pairs:, 0] *= case != "other owners"
    b[..., -pairs:, :] *= -1 if case == "other signs" else 1
    weights = rng.lognormal(size=(*stages, M))
    found, taken = product(b.mT, weights, a)
    assert (taken < M) == (case in ("pairs", "nearly"))
    assert_close(found, (b.mT * weights[..., None, :]) @ a, 1e-12)


@pytest.mark.slow
def test_a_batch_in_which_only_some_games_have_ranges():
    rng, n, m = np.random.default_rng(0), 200, 60
    rows, goal = rng.normal(size=(2, 2 * m, n)), 3 * rng.normal(size=n)
    rows[0, m:] = -rows[0, :m]
    player = gn.Player(lambda x, _: ((x[0] - goal) ** 2).sum() / 2)
    game = gn.Game([player], shared_ineq=lambda x, rows: rows @ x[0] - 1)
    found = jax.jit(jax.vmap(lambda rows: gn.solve(game, [np.zeros(n)], rows)))(rows)
    assert found.success.all()
    for x, own in zip(found.x[0], rows, strict=True):
        nearest = minimize(
            lambda x: (((x - goal) ** 2).sum() / 2, x - goal),
            np.zeros(n),
            jac=True,
            method="SLSQP",
            constraints=LinearConstraint(own, ub=1),
            tol=1e-12,
        )
        assert_close(x, nearest.x, 1e-6)
