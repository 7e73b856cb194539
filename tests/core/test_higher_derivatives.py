"""Every nesting of transformations, on games whose derivatives are partly known to be zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close, duopoly_outputs

import jaxgnep as gn


def alone(objective, **rest):
    game = gn.Game([gn.Player(objective, **rest)])
    return lambda c, solver: gn.solve(game, [0.0], c, solver=solver).x[0]


def _trajectory():
    player = gn.TrajectoryPlayer(
        lambda s, u, t, _: s + u,
        lambda s, u, t, _: u[0][0] ** 2,
        terminal_cost=lambda s, c: (s[0][0] - c**3) ** 2,
        initial_state=[0.0],
    )
    game = gn.TrajectoryGame([player])
    return lambda c, solver: gn.solve(game, [np.zeros((4, 1))], c, solver=solver).x[0].states[-1, 0]


def _aggregative():
    game = gn.AggregativeGame(lambda own, total, i, c: own * (total - c**3))
    return lambda c, solver: gn.solve(game, [np.zeros(3)], c, solver=solver).x[0].sum()


def _batch():
    game = gn.Game([gn.Player(lambda x, c: (x[0] - c**3) ** 2)])
    sizes = np.array([1.0, 2.0])
    return lambda c, solver: gn.solve_batch(game, [0.0], c * sizes, solver=solver).x[0].sum()


# Each is a solve as a function of one number and a solver, and its closed form.
GAMES = {
    "linear": (alone(lambda x, _: x[0], ineq=lambda x, c: c**3 - x[0]), lambda c: c**3),
    "quadratic": (alone(lambda x, c: (x[0] - c**2) ** 2), lambda c: c**2),
    "nonlinear": (alone(lambda x, c: c * jnp.exp(x[0]) - c**3 * x[0]), lambda c: 2 * jnp.log(c)),
    "constant": (alone(lambda x, c: (x[0] - 1) ** 2 + c), lambda c: 1 + 0 * c),
    "shared limit": (
        lambda c, solver: gn.solve(DUOPOLY, [0.0, 0.0], MARKET | {"cap": c}, solver=solver).x[0],
        lambda c: duopoly_outputs(MARKET | {"cap": c})[0],
    ),
    "trajectory": (_trajectory(), lambda c: 0.8 * c**3),
    "aggregative": (_aggregative(), lambda c: 0.75 * c**3),
    "batch": (_batch(), lambda c: 9 * c**3),
}


def _scanned(f):
    return lambda c: jax.lax.scan(lambda total, k: (total + f(k * c), None), 0.0, jnp.ones(2))[0]


def _mapped(f):
    return lambda c: jax.vmap(f)(c * jnp.array([1.0, 1.5])).sum()


NESTINGS = {
    "hessian": jax.hessian,
    "grad of grad": lambda f: jax.grad(jax.grad(f)),
    "grad of jacfwd": lambda f: jax.grad(jax.jacfwd(f)),
    "jacfwd of jacfwd": lambda f: jax.jacfwd(jax.jacfwd(f)),
    "hessian of vmap": lambda f: jax.hessian(_mapped(f)),
    "vmap of hessian": lambda f: _mapped(jax.hessian(f)),
    "hessian of scan": lambda f: jax.hessian(_scanned(f)),
    "hessian of checkpoint": lambda f: jax.hessian(jax.checkpoint(f)),
    "third order": lambda f: jax.grad(jax.hessian(f)),
}


def assert_like_the_closed_form(game, nesting, solver):
    solve, closed_form = GAMES[game]
    found, exact = map(NESTINGS[nesting], (lambda c: solve(c, solver), closed_form))
    assert_close(jax.jit(found)(2.0), exact(2.0), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("game", GAMES)
def test_the_hessian_of_every_kind_of_game(game):
    assert_like_the_closed_form(game, "hessian", None)


@pytest.mark.parametrize("nesting", list(NESTINGS)[1:])
@pytest.mark.parametrize(
    "game",
    [name if name == "nonlinear" else pytest.param(name, marks=pytest.mark.slow) for name in GAMES],
)
def test_every_game_under_every_nesting(game, nesting):
    assert_like_the_closed_form(game, nesting, None)
