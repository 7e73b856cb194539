"""One player's own problem, with the others held fixed, as a game of one player.

What its functions hold fixed with `stop_gradient` keeps the value that it has at the given point.
"""

import math
from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._program.closure import Closure
from .._program.deviation import SMALL, Deviation, Lazy
from .._program.held import call_holding
from .._program.hoisting import hoisted
from .blocks import Index
from .game import Game, keys, like
from .layout import Packing
from .lowering import owner_of, player_bounds
from .players import Bystander, Function, Operator, Owners, Player, Population

_SMALL = 200  # One player of a sparse game with at most so many variables is solved densely.
_LARGE = 1000  # Variables of a sparse population, from which a member does not go through them all.

# From the index of a member, or `None` for a lone player, to a game that takes no `params`.
Responses = Callable[[Index], Game]
OfOwn = Callable[[Index], Callable[[PyTree], Any]]  # And to a function of that one's strategy.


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
    player, bounds = game.players[key], player_bounds(game, key, x, params)
    functions = _own_functions(game, key, x, params)

    def of_member(i: Index) -> Game:
        seat = Seat.of(game, key, x, params, i)

        def deviating(call: Callable[[PyTree], Any]) -> Any:
            return lambda y, _: call_holding(call, (seat.take(x[key]),), y[0])

        cost, ineq, eq, shared_ineq, shared_eq = (f and deviating(f(i)) for f in functions)
        lower, upper = (seat.take(bound, x[key]) for bound in bounds)
        assert cost is not None
        alone = Player(
            cost,
            ineq=ineq,
            eq=eq,
            lower=lower,
            upper=None if player.upper is None and seat.owns is None else upper,
        )
        if isinstance(player, Bystander):  # It cannot help with a shared constraint.
            return Game([alone], dense_limit=game.dense_limit)
        return Game(
            [alone],
            shared_ineq=shared_ineq,
            shared_eq=shared_eq,
            dense_limit=game.dense_limit,
            sparse=game.sparse and Packing.of(lower).size > _SMALL,
        )

    return of_member


def _own_functions(game: Game, key: Any, x: PyTree, params: PyTree) -> list[OfOwn | None]:
    """Its objective, which is zero for an operator, then its constraints and the shared ones."""
    player, is_population = game.players[key], isinstance(game.players[key], Population)
    size, members = Packing.of(x[key]).size, is_population and len(jax.tree.leaves(x[key])[0])
    is_a_crowd = game.sparse and _LARGE < size <= _SMALL * members

    def objective(x: PyTree, *rest: Any) -> Any:
        if isinstance(player, Owners):
            return player.objectives(x, *rest[1:])[rest[0]]
        return 0.0 if isinstance(player, Operator) else player.objective(x, *rest)

    def of_own(function: Function | None, takes_index: bool, filler: float) -> OfOwn | None:
        if function is None:
            return None

        def call(own: PyTree, i: Index) -> Any:
            entry = Seat.of(game, key, x, params, i).put(x[key], own)
            return function(replacing(game, x, key, entry), *[i] * takes_index, params)

        if is_a_crowd:
            return _incrementally(call, member_of(x[key], 0), filler)
        return lambda i: partial(call, i=i)

    return [
        of_own(objective, isinstance(player, Population | Owners), 0),
        of_own(player.ineq, is_population, -jnp.inf),
        of_own(player.eq, is_population, 0),
        of_own(game.shared_ineq, False, -jnp.inf),
        of_own(game.shared_eq, False, 0),
    ]


def _incrementally(call: Callable[[PyTree, Index], PyTree], own: PyTree, filler: float) -> OfOwn:
    """At the cost of what one member touches. Rows that it cannot move give way to a `filler`."""
    closure = Closure.of(
        lambda *given: jax.tree.map(jnp.asarray, call(*given)), own, jnp.arange(1)[0]
    )
    deviation = Deviation(program := closure.program())

    def rows(lazy: Lazy, shape: tuple[int, ...]) -> Array:
        if lazy.changes is None or math.prod(shape) <= SMALL:
            return lazy.read(jnp.arange(math.prod(shape), dtype=jnp.int32)).reshape(shape)
        places = lazy.distinct_changes()
        return jnp.where(places < 0, filler, lazy.read(places))

    def values(own: PyTree, i: Index) -> PyTree:
        found = deviation(*jax.tree.leaves((own, i)))
        return closure.results.with_arrays(
            list(map(rows, found, map(program.shape, program.outputs)))
        )

    return lambda i: hoisted(lambda own: values(own, i), own)


def replacing(game: Game, x: PyTree, key: Any, entry: PyTree) -> PyTree:
    return like(game.players, [entry if k == key else x[k] for k in keys(game.players)])


def member_of(tree: PyTree, i: Int[Array, ""] | int | None) -> PyTree:
    return tree if i is None else jax.tree.map(lambda leaf: leaf[i], tree)
