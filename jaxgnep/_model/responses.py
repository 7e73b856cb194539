"""One player's own problem, with the others held fixed, as a game of one player."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import jax
from jaxtyping import Array, Int, PyTree

from .game import Game, keys, like
from .lowering import player_bounds
from .players import Function, Player

# From a population's member, or `None` for a lone player, to a game that takes no `params`.
Responses = Callable[[Int[Array, ""] | None], Game]


@singledispatch
def response_games(game: Game, key: Any, x: PyTree, params: PyTree) -> Responses:
    """A kind of game that has structure registers its own version, which keeps the structure."""
    return dense_response_games(game, key, x, params)


def dense_response_games(game: Game, key: Any, x: PyTree, params: PyTree) -> Responses:
    player, bounds = game.players[key], player_bounds(game, key, x, params)

    def of_member(i: Int[Array, ""] | None) -> Game:
        def deviating(function: Function | None, indexed: bool = True) -> Any:
            def call(own: PyTree, _: Any) -> Any:
                assert function is not None
                if i is None:
                    return function(replacing(game, x, key, own[0]), params)
                entry = jax.tree.map(lambda whole, part: whole.at[i].set(part), x[key], own[0])
                return function(replacing(game, x, key, entry), *[i] * indexed, params)

            return function and call

        lower, upper = member_of(bounds, i)
        alone = Player(
            deviating(player.objective),
            ineq=deviating(player.ineq),
            eq=deviating(player.eq),
            lower=lower,
            upper=None if player.upper is None else upper,
        )
        return Game(
            [alone],
            shared_ineq=deviating(game.shared_ineq, indexed=False),
            shared_eq=deviating(game.shared_eq, indexed=False),
            dense_limit=game.dense_limit,
        )

    return of_member


def replacing(game: Game, x: PyTree, key: Any, entry: PyTree) -> PyTree:
    return like(game.players, [entry if k == key else x[k] for k in keys(game.players)])


def member_of(tree: PyTree, i: Int[Array, ""] | None) -> PyTree:
    return tree if i is None else jax.tree.map(lambda leaf: leaf[i], tree)
