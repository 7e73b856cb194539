"""XLA's maximum on a CPU can drop NaN from 4,096 entries on. No verdict may depend on that."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxgnep as gn
from jaxgnep._core.residuals import Errors
from jaxgnep._linalg.extrema import largest
from jaxgnep._linalg.partition import Even, Owned

slow = pytest.mark.slow


def one_nan_in_every_other_row():
    values = np.random.default_rng(0).uniform(1, 2, (256, 32))
    values[::2, 7] = np.nan
    return values


def worst_error(field, row):
    return Errors(*[jnp.zeros_like(row)] * 6)._replace(**{field: row}).largest().largest


REDUCTIONS = {
    "plain": largest,
    "after a maximum": lambda row: largest(jnp.maximum(row, 0), initial=0),
    "even groups": lambda row: Even(1, 32).max(row[None]),
    "owners": lambda row: Owned(1, np.zeros(32, int)).max(row[None]),
    **{field: partial(worst_error, field) for field in Errors._fields if field != "is_held"},
}


@pytest.mark.parametrize("name", REDUCTIONS)
def test_nan_reaches_its_own_result_and_no_other(name):
    values = one_nan_in_every_other_row()
    found = jax.jit(jax.vmap(REDUCTIONS[name]))(values)
    np.testing.assert_array_equal(found.ravel(), values.max(axis=1))


def test_the_gradients_of_a_large_batch_with_a_repeated_equality():
    crowd = gn.Population(lambda x, i, p: (x[0][i] - p[i]) ** 2)
    game = gn.Game([crowd], shared_eq=lambda x, p: jnp.stack([x[0].sum() - 1] * 2))

    def first(p):
        return gn.solve(game, [np.zeros(30, np.float32)], p).x[0][0]

    def total(targets):
        return jax.vmap(first)(targets).sum()

    targets = np.random.default_rng(0).normal(size=(128, 30)).astype(np.float32)
    assert_close(jax.jit(jax.grad(total))(targets), np.tile(np.eye(30)[0] - 1 / 30, 128), 1e-4)


@slow
def test_verify_reports_an_undefined_constraint_in_a_large_batch():
    player = gn.Player(lambda x, p: jnp.sum(x[0] ** 2), ineq=lambda x, p: x[0] - jnp.sqrt(p))
    limits = np.ones((2048, 4))
    limits[::2, 1] = -1
    found = jax.vmap(lambda p: gn.verify(gn.Game([player]), [np.zeros(4)], p))(limits)
    is_defined = (limits > 0).all(axis=1)
    np.testing.assert_array_equal(found.violations[:, 0], np.where(is_defined, 0, np.nan))
    np.testing.assert_array_equal(found.is_equilibrium, is_defined)


@slow
def test_a_structured_derivative_keeps_a_nan_cotangent():
    game = gn.AggregativeGame(lambda own, total, i, p: (own - p[i]) ** 2 + 0.1 * own * total)
    _, pullback = jax.vjp(lambda p: gn.solve(game, [np.zeros(40)], p).x[0], np.arange(40.0))
    assert np.isnan(pullback(np.where(np.arange(40) == 0, np.nan, 1))[0][0])
