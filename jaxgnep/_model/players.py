"""One player, or many alike."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

Function = Callable[..., Any]


class AbstractPlayer(eqx.Module):
    """What `Player` and `Population` have in common."""

    objective: Function
    ineq: Function | None = eqx.field(default=None, kw_only=True)
    eq: Function | None = eqx.field(default=None, kw_only=True)
    lower: Any = eqx.field(default=None, kw_only=True)
    upper: Any = eqx.field(default=None, kw_only=True)


class Player(AbstractPlayer):
    """A player that minimises `objective(x, params)` over its own entry of `x`.

    Args:
        objective: Returns a scalar. To maximise, negate it.
        ineq: `ineq(x, params) <= 0`. Returns a scalar, an array or a pytree of them, and may
            depend on every player's strategy.
        eq: `eq(x, params) == 0`, likewise.
        lower: Lower bounds on the player's own variables: anything that broadcasts to its
            strategy, a pytree of such, or a function `lower(params)`. May be `-inf`.
        upper: Upper bounds, likewise. Equal bounds fix a variable.
    """


class Population(AbstractPlayer):
    """Many players of one shape, written once and traced once.

    The arguments are those of `Player`, but `objective`, `ineq` and `eq` are called as
    `f(x, i, params)`, with `i` the traced index of a member. The population's entry of `x` has
    a leading axis over the members, whose number is taken from the start. Bounds broadcast to
    that whole entry.
    """
