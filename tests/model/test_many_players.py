"""Programs that do not grow with the players give the answers of those that do."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, solved

import jaxgnep as gn
from jaxgnep._program.flat import Program


def linear_quadratic(sizes, **options):
    """Its diagonal blocks are not symmetric, so only their symmetric parts count."""
    rng, n = np.random.default_rng(0), sum(sizes)
    matrix, rows = 3 * np.eye(n) + rng.normal(size=(n, n)) / n, rng.normal(size=(2, n))
    params = gn.games.LinearQuadratic(matrix, 3 * rng.normal(size=n), rows, -np.ones(2), upper=0.8)
    return gn.games.linear_quadratic(sizes, **options), list(map(np.zeros, sizes)), params


def one_by_one(game):
    shared = {"shared_ineq": game.shared_ineq, "shared_eq": game.shared_eq}
    return gn.Game(game.players, **shared, variational=game.variational)


@pytest.mark.parametrize(
    ("sizes", "variational"),
    [((2, 2), True), ((1, 3), True), pytest.param((2, 1, 2), False, marks=pytest.mark.slow)],
)
def test_linear_quadratic_players_as_one_entry(sizes, variational):
    game, x0, params = linear_quadratic(sizes, variational=variational)
    found, expected = (solved(each, x0, params) for each in (game, one_by_one(game)))
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert_close((found.x, found.multipliers), (expected.x, expected.multipliers), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(2, 2, 2), (1, 3, 2)])
def test_their_best_responses(sizes):
    game, x0, params = linear_quadratic(sizes)
    x = solved(game, x0, params).x
    found, expected = (
        gn.verify(each, x, params._replace(c=0 * params.c)) for each in (game, one_by_one(game))
    )
    assert found.gains.max() > 0.1 and list(map(len, found.responses)) == list(sizes)
    assert_close(found, expected, 1e-6)


def test_an_edited_game_keeps_its_edit():
    game, x0, params = linear_quadratic((1, 1))
    edited = eqx.tree_at(lambda g: g.players[0].objective, game, lambda x, p: (x[0][0] - 0.5) ** 2)
    assert_close(solved(edited, x0, params._replace(A=None, b=None)).x[0], 0.5)


def test_the_program_hardly_grows():
    def size(players):
        game, x0, params = linear_quadratic((2,) * players)
        program = Program.of(jax.make_jaxpr(lambda p: gn.solve(game, x0, p).success)(params))
        return len(list(program.walk()))

    assert size(50) < 1.1 * size(8)


def test_verify_tells_like_players_apart():
    """The first and the last share a search, but neither costs, constraints nor bounds."""
    players = [
        gn.Player(lambda x, _: (x[0] - 3) ** 2, ineq=lambda x, _: x[0] - 2, lower=-1.0),
        gn.Player(lambda x, _: jnp.sum((x[1] - x[0]) ** 2)),
        gn.Player(lambda x, _: 5 * (x[2] + 4) ** 2, ineq=lambda x, _: x[2] ** 2 - 9, lower=-2.5),
    ]
    verdict = gn.verify(gn.Game(players), [1.0, np.ones(2), 0.0])
    assert_close(verdict.responses, [2, 1, 1, -2.5], 1e-5)
    assert_close(verdict.gains, [3, 0, 80 - 11.25], 1e-5)
    assert verdict.passes.tolist() == [False, True, False]
