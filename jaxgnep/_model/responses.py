"""One player's own problem, with the others held fixed, as a game of one player.

What its functions hold fixed with `stop_gradient` keeps the value that it has at the given point.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._program.held import call_holding
from .game import Game, keys, like
from .layout import Packing
from .lowering import owner_of, player_bounds
from .players import Bystander, Function, Operator, Owners, Player, Population

_SMALL = 200  # One player of a sparse game with at most so many variables is solved densely.

# From the index of a member, or `None` for a lone player, to a game that takes no `params`.
Responses = Callable[[Int[Array, ""] | None], Game]


class Seat(NamedTuple):
    """Where one player sits in its entry of `x`.

    One of several owners keeps the whole vector, in which the others' entries cannot move.
    """

    member: Int[Array, ""] | None  # Of a population.
    owns: Bool[Array, " size"] | None

    @staticmethod
    def of(game: Game, key: Any, x: PyTree, params: PyTree, i: Int[Array, ""] | None) -> "Seat":
        if isinstance(game.players[key], Owners):
            return Seat(None, jnp.asarray(owner_of(game, key, x, params) == i))
        return Seat(i, None)

    def take(self, entry: PyTree, others: Array | float | None = None) -> PyTree:
        """Its part of an entry. Other owners' variables get the value `others`, if given."""
        if self.owns is None or others is None:
            return member_of(entry, self.member)
        return jnp.where(self.owns, entry, others)

    def put(self, entry: PyTree, own: PyTree) -> PyTree:
        if self.member is None:
            return self.take(own, entry)
        return jax.tree.map(lambda whole, part: whole.at[self.member].set(part), entry, own)


@singledispatch
def response_games(game: Game, key: Any, x: PyTree, params: PyTree) -> Responses:
    """A kind of game that has structure registers its own version, which keeps the structure."""
    return dense_response_games(game, key, x, params)


def dense_response_games(game: Game, key: Any, x: PyTree, params: PyTree) -> Responses:
    """An operator has no objective, and gets one that is zero."""
    player, bounds = game.players[key], player_bounds(game, key, x, params)

    def of_member(i: Int[Array, ""] | None) -> Game:
        seat = Seat.of(game, key, x, params, i)
        index = [i] * isinstance(player, Population)

        def deviating(function: Function | None, *index: Any) -> Any:
            def call(own: PyTree) -> Any:
                assert function is not None
                return function(replacing(game, x, key, seat.put(x[key], own)), *index, params)

            return function and (lambda y, _: call_holding(call, (seat.take(x[key]),), y[0]))

        def objective(x: PyTree, *rest: Any) -> Any:
            if isinstance(player, Owners):
                return player.objectives(x, *rest)[i]
            return 0.0 if isinstance(player, Operator) else player.objective(x, *rest)

        lower, upper = (seat.take(bound, x[key]) for bound in bounds)
        alone = Player(
            deviating(objective, *index),
            ineq=deviating(player.ineq, *index),
            eq=deviating(player.eq, *index),
            lower=lower,
            upper=None if player.upper is None and seat.owns is None else upper,
        )
        if isinstance(player, Bystander):  # It cannot help with a shared constraint.
            return Game([alone], dense_limit=game.dense_limit)
        return Game(
            [alone],
            shared_ineq=deviating(game.shared_ineq),
            shared_eq=deviating(game.shared_eq),
            dense_limit=game.dense_limit,
            sparse=game.sparse and Packing.of(lower).size > _SMALL,
        )

    return of_member


def replacing(game: Game, x: PyTree, key: Any, entry: PyTree) -> PyTree:
    return like(game.players, [entry if k == key else x[k] for k in keys(game.players)])


def member_of(tree: PyTree, i: Int[Array, ""] | int | None) -> PyTree:
    return tree if i is None else jax.tree.map(lambda leaf: leaf[i], tree)
