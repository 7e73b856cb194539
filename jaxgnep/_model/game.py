"""Players, and the constraints that they share."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import equinox as eqx

from .checks import check_functions, check_player, check_weights
from .data import as_static
from .players import AnyPlayer, Bystander, Function

DENSE_LIMIT = 5000


class Game(eqx.Module):
    """A generalized Nash equilibrium problem.

    Args:
        players: A list, tuple or dict of `Player`s, `Population`s, `Operator`s and `Owners`. The
            `x` that every function receives is the same container, holding each one's strategy.
        shared_ineq: `shared_ineq(x, params) <= 0` binds every player.
        shared_eq: `shared_eq(x, params) == 0` binds every player.
        variational: If true, a shared constraint has one multiplier for all players. If false,
            each player has its own, and the equilibria usually form a continuum.
        weights: Positive weights that pick one of Rosen's normalized equilibria: a player's
            multiplier on a shared constraint is the common one over its weight. A container
            like `players`, or a function of `params` that returns one. A `Population` or `Owners`
            takes one weight, or one for each member.
        dense_limit: The game is refused if it needs a dense matrix with more entries than a square
            one of this size, or a sparse one with that many.
        sparse: Find which variables each function reads, and solve with sparse matrices. Integer
            arrays in `params` are then part of the program, so new values compile it again.

    Examples:
        >>> players = [gn.Player(lambda x, _, k=k: (x[k] - 1) ** 2) for k in range(2)]
        >>> sharing = gn.Game(players, shared_eq=lambda x, _: x[0] + x[1] - 1)
        >>> print(np.round(gn.solve(sharing, [0.0, 0.0]).x, 3))
        [0.5 0.5]
    """

    players: Any
    shared_ineq: Function | None
    shared_eq: Function | None
    variational: bool = eqx.field(static=True)
    weights: Any
    dense_limit: int = eqx.field(static=True)
    sparse: bool = eqx.field(static=True)

    def __init__(
        self,
        players: Sequence[AnyPlayer] | Mapping[Any, AnyPlayer],
        *,
        shared_ineq: Function | None = None,
        shared_eq: Function | None = None,
        variational: bool = True,
        weights: Any = None,
        dense_limit: int = DENSE_LIMIT,
        sparse: bool = False,
    ) -> None:
        self.players = as_container(players)
        self.shared_ineq = shared_ineq
        self.shared_eq = shared_eq
        self.variational = bool(variational)
        self.weights = weights
        self.dense_limit = as_static(dense_limit)
        self.sparse = bool(sparse)

    def __check_init__(self) -> None:
        if not isinstance(self.dense_limit, Real) or not self.dense_limit >= 1:
            raise ValueError(f"`dense_limit` must be at least 1, but is {self.dense_limit!r}.")
        for key in keys(self.players):
            check_player(self.players[key], label(key))
        check_functions(("x", "params"), shared_ineq=self.shared_ineq, shared_eq=self.shared_eq)
        if self.weights is not None:
            if not self.variational:
                raise ValueError(
                    "`weights` fix the ratios of the players' multipliers, which "
                    "`variational=False` leaves free. Drop one of the two."
                )
            check_weights(self.weights)


def as_container(players: Any) -> Any:
    """A copy of the user's list, tuple or dict of players."""
    if not isinstance(players, list | tuple | Mapping):
        raise TypeError(f"`players` must be a list, tuple or dict, not a {type(players).__name__}.")
    if not players:
        raise ValueError("A game needs at least one player.")
    if isinstance(players, Mapping):
        return dict(players)
    return list(players) if isinstance(players, list) else players


def keys(players: Any) -> list[Any]:
    """The players' indices or names, in the order in which JAX flattens them."""
    return sorted(players) if isinstance(players, dict) else list(range(len(players)))


def label(key: Any) -> str:
    return f"player {key!r}"


def like(players: Any, entries: Iterable[Any]) -> Any:
    """`entries`, given in the order of `keys`, in the same container as `players`."""
    if isinstance(players, dict):
        return dict(zip(keys(players), entries, strict=True))
    return getattr(type(players), "_make", type(players))(entries)


def with_bystanders(players: Any, value: Any, filler: Any) -> Any:
    """A user's `value` for each player, with `filler` where it leaves out a bystander."""
    for key in keys(players):
        if not isinstance(players[key], Bystander):
            continue
        if isinstance(value, Mapping) and value.get(key) is None:
            value = {**value, key: filler}
        elif isinstance(value, list | tuple) and not isinstance(players, dict):
            is_short = len(value) < len(players)
            if is_short or value[key] is None:
                value = [*value[:key], filler, *value[key + (not is_short) :]]
    return value


def entries_of(players: Any, value: Any, what: str) -> list[Any]:
    """The inverse of `like`, for a user's `value`. An array stands for the list of its rows."""
    if isinstance(players, dict):
        if not isinstance(value, Mapping) or set(value) != set(players):
            found = list(value) if isinstance(value, Mapping) else f"a {type(value).__name__}"
            raise ValueError(
                f"{what} must be a dict with the players' names {keys(players)}, but got {found}."
            )
    elif not (isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0):
        raise ValueError(
            f"{what} must be a list with one entry for each of the {len(players)} players, "
            f"but got a {type(value).__name__}."
        )
    elif len(value) != len(players):
        raise ValueError(
            f"{what} has {len(value)} entries, but the game has {len(players)} players. Give one "
            "entry for each Player or Population, holding its whole strategy."
        )
    return [value[key] for key in keys(players)]
