"""Diagonal blocks are found and never assumed, and they change no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, solved
from scipy.optimize import linprog

import jaxgnep as gn
from jaxgnep._runtime.lowered import Lowered
from jaxgnep._runtime.task import Task


@pytest.mark.parametrize(
    ("cost", "share", "expected"),
    [
        (lambda own, total, p: jnp.exp(total) @ own**2, None, (True, True, True)),
        (
            lambda own, total, p: own @ total + jnp.sum(jnp.diff(own) ** 2),
            None,
            (False, True, True),
        ),
        (lambda own, total, p: own @ total[::-1], None, (False, False, True)),
        (lambda own, total, p: own @ p @ own + own @ total, None, (False, True, True)),
        (
            lambda own, total, p: own @ own + total**2,
            lambda own, *_: own.sum(),
            (True, False, False),
        ),
    ],
    ids=["hourly", "smooth", "mirrored", "diagonal by chance", "one total"],
)
def test_what_is_diagonal(cost, share, expected):
    game = gn.AggregativeGame(lambda own, total, i, p: cost(own, total, p), contribution=share)
    found = []
    jax.eval_shape(
        lambda p: found.append(Lowered(Task.of(game, [np.ones((3, 12))], p)).problem.diagonals),
        np.eye(12),
    )
    assert found == [expected]


def test_a_vehicle_holds_no_matrix():
    def temporaries(vehicles):
        game, x0, params = gn.games.charging(vehicles)
        problem = jax.eval_shape(lambda p: Lowered(Task.of(game, x0, p)).kkt().jacobian, params)
        return sum(leaf.size for leaf in jax.tree.leaves(problem))

    assert temporaries(200) - temporaries(100) < 100 * 6 * 24


_LINEAR = gn.AggregativeGame(
    lambda own, total, i, p: p["price"][i] @ own,
    eq=lambda own, i, p: jnp.stack([own.sum() - p["need"][i], 3 * (own.sum() - p["need"][i])]),
    lower=0.0,
    upper=5.0,
    shared_ineq=lambda total, p: total - p["room"],
)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_linear_members_with_a_repeated_equality(dtype, tol):
    """No curvature at all is the worst case for eliminating the variables first."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        price, need = rng.uniform(1, 9, (30, 6)), rng.uniform(4, 14, 30)
        p = {"price": price, "need": need, "room": np.full(6, need.sum() / 5.5)}
        sums, totals = np.kron(np.eye(30), np.ones(6)), np.tile(np.eye(6), 30)
        best = linprog(price.ravel(), totals, p["room"], sums, need, bounds=(0, 5))
        x0, p = jax.tree.map(lambda a: a.astype(dtype), ([np.zeros((30, 6))], p))
        assert_close(np.sum(price * np.asarray(solved(_LINEAR, x0, p).x[0])) / best.fun, 1, tol)
