"""A player may have constraints alone, as one does that states a law of motion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve

import jaxgnep as gn


def law(x, p):
    return x[0] - 0.8 * jnp.sin(jnp.roll(x[0], 1)) + x[1] / 9 - p


def game(cost, unit=1.0):
    nature = gn.Player(lambda x, p: 0 * x[0].sum(), eq=law)
    return gn.Game([nature, gn.Player(lambda x, p: unit * cost(x[1] - x[0] - 9).sum(), lower=0.0)])


def by_scipy(p):
    """The follower's cost is least at nine more than the state."""
    return fsolve(lambda s: s - 0.8 * np.sin(np.roll(s, 1)) + (s + 9) / 9 - p, p, xtol=1e-12)


def draws():
    rng = np.random.default_rng(0)
    return [(list(rng.normal(size=(2, 4))), rng.normal(size=4)) for _ in range(10)]


@pytest.mark.parametrize(
    ("cost", "unit"),
    [(jnp.square, 1e-9), (lambda gap: jnp.sqrt(1 + gap**2), 1e6)],
    ids=["newton steps", "later phases"],
)
def test_a_law_beside_a_player(cost, unit):
    followed = game(cost, unit)
    for x0, p in draws():
        solution = gn.solve(followed, x0, p, throw=True)
        np.testing.assert_allclose(solution.x[0], by_scipy(p), atol=1e-7)
        assert not np.any(solution.multipliers.eq[0])
    warm = gn.solve(followed, solution, p + 0.01, throw=True)
    np.testing.assert_allclose(warm.x[0], by_scipy(p + 0.01), atol=1e-7)


def test_a_game_of_constraints_alone():
    players = [gn.Player(lambda x, p: 0.0), gn.Player(lambda x, p: 0.0)]
    equations = gn.Game(players, shared_eq=law)
    for x0, p in draws():
        solution = gn.solve(equations, x0, p, throw=True)
        np.testing.assert_allclose(law(solution.x, p), 0, atol=1e-8)
        assert solution.stats.factorizations <= 10


@pytest.mark.slow
def test_its_verdict_and_derivative():
    followed, (x0, p) = game(jnp.square), draws()[0]
    assert gn.verify(followed, gn.solve(followed, x0, p), p).is_equilibrium
    found = jax.jacfwd(lambda p: gn.solve(followed, x0, p).x[0])(p)
    differences = [(by_scipy(p + h) - by_scipy(p - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(found, np.transpose(differences), atol=1e-6)
