"""A stall names its cause, and the games that once stalled are solved."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, member, solved
from scoreboard import faults

import jaxgnep as gn
from jaxgnep._stall import Stall, explain_stall, with_cause


def alone(objective, **rest):
    return gn.Game([gn.Player(lambda x, _: jnp.sum(objective(x[0])), **rest)])


def hidden_abs(x):
    return jnp.where(x > 0, x, -x)


CAUSES = {
    "a kink": (alone(lambda x: hidden_abs(x - 1) + 0.1 * x**2), 3.0, {}),
    "no multipliers": (alone(lambda x: x, ineq=lambda x, _: (x[0] - 1) ** 2), 3.0, {}),
    "a saddle": (
        alone(lambda x: x**4 - x**2),
        0.0,
        {"solver": gn.AcceleratedALM(restarts=0)},
    ),
    "nearly solved": (alone(lambda x: (x - 2) ** 2 + 1e-9 * jnp.sin(1e3 * x)), 3.0, {"tol": 1e-25}),
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", CAUSES)
def test_the_message_names_the_cause(cause):
    game, start, options = CAUSES[cause]
    with pytest.warns(RuntimeWarning, match=f"Stalled at .*{cause}"):
        found = gn.solve(game, [start], **options)
    assert found.status == gn.Status.stalled
    assert cause in pickle.loads(pickle.dumps(found)).message


@pytest.mark.slow
def test_each_member_of_a_batch_keeps_its_own_cause():
    game = gn.Game([gn.Player(lambda x, p: p * hidden_abs(x[0] - 1) + 0.1 * x[0] ** 2)])
    found = jax.jit(jax.vmap(lambda p: gn.solve(game, [3.0], p)))(np.array([0.1, 1.0]))
    assert member(found, 0).success and "kink" in member(found, 1).message


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cause_is_read_back_from_any_penalty(dtype):
    for rho in jnp.array([1, 8, 2**40], dtype):
        assert explain_stall(rho) is None
        assert "saddle" in explain_stall(with_cause(rho, jnp.int32(Stall.SADDLE)))


@pytest.mark.slow
def test_lubrication():
    """The values are MCPLIB's, for `ehl_kost`."""
    offset, pressures = solved(*faults.lubrication()).x
    assert_close([offset, pressures.max()], [1.148317, 1.065755], 1e-6)


@pytest.mark.slow
def test_traders_who_own_one_good_each():
    shares = np.array([[0.5, 0.2, 0.3], [0.4, 0.3, 0.3], [0.4, 0.3, 0.3]])
    params = {"shares": shares, "owned": np.diag([900.0, 400, 1000])}
    found = solved(faults.EXCHANGE, [np.ones((3, 3)), np.ones(3)], params)
    assert_close(found.x[1], [1, 1.29375, 0.6075], 1e-6)


@pytest.mark.slow
def test_a_buyer_with_no_wealth():
    game = alone(lambda x: -jnp.sqrt(x.prod()), ineq=lambda x, _: x[0].sum(), lower=0.0)
    assert_close(solved(game, [np.ones(2)]).x, [0.0, 0.0])
