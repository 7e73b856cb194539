"""What can take a place in a game."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

Function = Callable[..., Any]


class _Minimiser(eqx.Module):
    """What `Player` and `Population` have in common."""

    objective: Function
    ineq: Function | None = eqx.field(default=None, kw_only=True)
    eq: Function | None = eqx.field(default=None, kw_only=True)
    lower: Any = eqx.field(default=None, kw_only=True)
    upper: Any = eqx.field(default=None, kw_only=True)


class Player(_Minimiser):
    """A player that minimises `objective(x, params)` over its own entry of `x`.

    Args:
        objective: Returns a scalar. To maximise, negate it.
        ineq: `ineq(x, params) <= 0`. Returns a scalar, an array or a pytree of them, and may
            depend on every player's strategy.
        eq: `eq(x, params) == 0`, likewise.
        lower: Lower bounds on the player's own variables: anything that broadcasts to its
            strategy, a pytree of such, or a function `lower(params)`. May be `-inf`.
        upper: Upper bounds, likewise. Equal bounds fix a variable.

    Examples:
        >>> buyer = gn.Player(lambda x, wish: (x[0] - wish) ** 2, upper=2.0)
        >>> print(gn.solve(gn.Game([buyer]), [0.0], 3.0).x[0].round(3))
        2.0
    """


class Bystander(Player):
    """A player whose constraints leave it no choice. It needs neither a start nor a weight."""


class Stationary(Player):
    """A lone player for whom any stationary point will do, while it `skips_curvature`."""

    skips_curvature: Any = eqx.field(kw_only=True)


class Population(_Minimiser):
    """Many players of one shape, written once and traced once.

    Its entry of `x` has a leading axis over the members, whose number is taken from the start.

    Args:
        objective: `objective(x, i, params)`, which the member with the traced index `i` minimises.
        ineq: `ineq(x, i, params) <= 0`.
        eq: `eq(x, i, params) == 0`.
        lower: As for a `Player`. It broadcasts to all the members' strategies.
        upper: Likewise.

    Examples:
        >>> homes = gn.Population(lambda x, i, wishes: (x[0][i] - wishes[i]) ** 2, upper=2.0)
        >>> print(gn.solve(gn.Game([homes]), [np.zeros(2)], np.array([1.0, 3.0])).x[0].round(3))
        [1. 2.]
    """


class Operator(eqx.Module):
    """Variables with a function where a player would have the gradient of its objective.

    At a solution, no feasible move `d` of these variables has `function(x, params) · d < 0`. With
    bounds alone, each entry of the function is zero, or positive at a lower bound, or negative at
    an upper one. The function need not be the gradient of anything.

    Args:
        function: `function(x, params)`, shaped like the operator's own entry of `x`.
        ineq: As for a `Player`.
        eq: As for a `Player`.
        lower: As for a `Player`.
        upper: As for a `Player`.

    Examples:
        >>> price = gn.Operator(lambda x, supply: supply - (10 - x[0]), lower=0.0)
        >>> print(gn.solve(gn.Game([price]), [1.0], 4.0).x[0].round(3))
        6.0
    """

    function: Function
    ineq: Function | None = eqx.field(default=None, kw_only=True)
    eq: Function | None = eqx.field(default=None, kw_only=True)
    lower: Any = eqx.field(default=None, kw_only=True)
    upper: Any = eqx.field(default=None, kw_only=True)


def _as_array(owner: Any) -> Any:
    return np.asarray(owner) if isinstance(owner, list | tuple | range) else owner


class Owners(eqx.Module):
    """Players who set the entries of one vector between them, such as firms and their prices.

    The program is traced once for all of them, and serves every ownership. Wherever a result has
    an entry for each player, they count singly, as the members of a population do.

    Args:
        objectives: `objectives(x, params)` returns a vector with each one's cost. Its length is
            the number of players, some of whom may own nothing.
        owner: For each entry of the vector, the index of the player who sets it. An integer
            array, or a function `owner(params)`, which can then differ within a batch.
        lower: As for a `Player`.
        upper: As for a `Player`.

    Examples:
        >>> def losses(x, owner):
        ...     return jax.ops.segment_sum(x[0] * (x[0] + x[0].sum() - 6), owner, 2)
        >>> market = gn.Game([gn.Owners(losses, owner=lambda owner: owner)])
        >>> print(gn.solve(market, [np.ones(2)], np.array([0, 0])).x[0].round(3))
        [1. 1.]
    """

    objectives: Function
    owner: Any = eqx.field(kw_only=True, converter=_as_array)
    lower: Any = eqx.field(default=None, kw_only=True)
    upper: Any = eqx.field(default=None, kw_only=True)
    ineq: ClassVar[None] = None
    eq: ClassVar[None] = None


AnyPlayer = Player | Population | Operator | Owners
