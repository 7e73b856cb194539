"""Whether a point is an equilibrium."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._model.data import for_functions
from .._model.game import Game, keys, like
from .._model.lowering import check_owners, condensed, strategy_layout
from .._model.players import Operator
from .._native.region import natively
from .._runtime.compiler import compiled
from .._runtime.kinks import lifting_if_needed
from .._runtime.task import Task
from .._solution import Report, format_tree, is_concrete
from .._solvers.accelerated import AcceleratedALM
from .._solvers.base import check_count
from .._transforms.tracing import is_transformed
from .response import Context, as_key

_SEARCH = AcceleratedALM(restarts=0)  # Another start would lead to another valley.


class Verification(Report):
    """The verdict of `verify`. Arrays have one entry for each player, in the order of `x`.

    The members of a `Population` or of `Owners` count singly, and the players of a dict are sorted
    by name.

    Attributes:
        is_equilibrium: Every player `passes`. For a nonconvex player this verdict is local: a
            better strategy may lie where the search did not go.
        passes: The player is feasible, has no gain, and meets the second-order test.
        gains: By how much each player can lower its objective. NaN if the search failed, as it
            does where the objective is unbounded or the feasible set is empty. For an `Operator`,
            its natural residual: the largest entry of `x - P(x - function)` in absolute value,
            where `P` projects on its feasible set.
        violations: Each player's largest violation of a constraint.
        second_order: The player's Lagrangian has no negative curvature along its active
            constraints, at the stationary point that its strategy leads to.
        responses: The best responses, shaped like `x`. For an `Operator`, that projection.

    Examples:
        >>> print(gn.verify(game, [np.array([3.0, 3.0])], params).gains.round(3))
        [10.  8.]
    """

    is_equilibrium: Bool[Array, ""]
    passes: Bool[Array, " players"]
    gains: Float[Array, " players"]
    violations: Float[Array, " players"]
    second_order: Bool[Array, " players"]
    responses: PyTree

    def __repr__(self) -> str:
        if not is_concrete(self) or self.is_equilibrium.ndim:
            return super().__repr__()
        verdict = "An equilibrium. For a nonconvex player this verdict is local."
        if not self.is_equilibrium:
            failing = format_tree(np.flatnonzero(~np.asarray(self.passes)))
            verdict = f"Not shown to be an equilibrium: the players at positions {failing} fail."
        names = ("gains", "violations", "second_order")
        lines = [verdict, *(f"{name}: {format_tree(getattr(self, name))}" for name in names)]
        return "Verification(\n  " + "\n  ".join(lines) + "\n)"


class BestResponse(Report):
    """The result of `best_response`. For several members, `gain` and `success` are vectors.

    Attributes:
        strategy: The best strategy found, shaped like the player's entry of `x`.
        gain: The fall in the player's objective, or NaN without `success`. It can be negative if
            the old strategy is infeasible.
        success: The search converged to a local minimum.

    Examples:
        >>> print(gn.best_response(game, [np.array([3.0, 3.0])], params, player=0).gain.round(3))
        [10.  8.]
    """

    strategy: PyTree
    gain: Float[Array, "..."]
    success: Bool[Array, "..."]


def verify(
    game: Game,
    x: PyTree,
    params: PyTree = None,
    *,
    tol: ArrayLike | None = None,
    search: int = 0,
    key: PRNGKeyArray | None = None,
) -> Verification:
    """Test a point by solving each player's own problem with the others fixed.

    A second search reads only the objective's values, and so finds the gains that a faded
    gradient hides. If the players' problems are convex, a pass means that nobody can gain.
    Otherwise the verdict is local, and `search` makes it stronger. Works under `jit` and `vmap`.
    What a player holds fixed with `stop_gradient` keeps its value at `x` while that player moves.

    Args:
        game: The `Game`.
        x: A point in the players' container, or a `Solution`.
        params: As in `solve`.
        tol: The violation and the gain that count as none. Each is relative to the terms of its
            constraint or objective where those are small. Large terms that cancel, as with a far
            origin, excuse only their rounding. By default 1e-6 in float64 and 1e-3 in float32.
        search: The number of random starts for each player, besides three at its strategy.
        key: The random key for them. By default a fixed one.

    Returns:
        A `Verification`.

    Examples:
        >>> bool(gn.verify(game, [np.array([4.5, 3.5])], params).is_equilibrium)
        True
    """
    check_count(search, "search", 0)
    task, key = Task.of(game, x, params, _SEARCH, tol, is_transformed()), as_key(key)
    run = partial(_verify, search=int(search), key=key)
    verdict = lifting_if_needed(run, task, lambda found: found.is_equilibrium)
    if is_concrete(verdict) and not np.asarray(verdict.is_equilibrium):
        check_owners(*for_functions((task.game, task.x0, task.params)))
    return verdict


def best_response(
    game: Game,
    x: PyTree,
    params: PyTree = None,
    *,
    player: Any,
    tol: ArrayLike | None = None,
    search: int = 0,
    key: PRNGKeyArray | None = None,
) -> BestResponse:
    """One player's best strategy against the others' in `x`.

    Args:
        game: The `Game`.
        x: A point in the players' container, or a `Solution`.
        params: As in `solve`.
        player: An index or a name in the game's players. Each member of a `Population` or of
            `Owners` responds on its own.
        tol: As in `verify`.
        search: As in `verify`.
        key: As in `verify`.

    Returns:
        A `BestResponse`.

    Examples:
        >>> found = gn.best_response(game, [np.array([3.0, 2.0])], params, player=0)
        >>> print(found.strategy.round(3))
        [6. 5.]
    """
    task = Task.of(game, x, params, _SEARCH, tol, is_transformed())
    check_count(search, "search", 0)
    if player not in keys(game.players):
        raise ValueError(f"There is no player {player!r}. The players are {keys(game.players)}.")
    if isinstance(game.players[player], Operator):
        raise TypeError(
            f"Player {player!r} is an Operator, which has no objective and so no best response. "
            "`verify` reports its natural residual."
        )
    position = keys(game.players).index(player)
    run = partial(_best_response, position=position, search=int(search), key=as_key(key))
    return lifting_if_needed(run, task, lambda found: found.success)


@compiled
def _verify(task: Task, search: int, key: PRNGKeyArray) -> Verification:
    return natively("verify", partial(_verdict, task, search, key))


def _verdict(task: Task, search: int, key: PRNGKeyArray) -> Verification:
    short, x = condensed(task.game, task.x0)
    context = Context(replace(task, game=short, x0=x), search, key)
    each = context.responses(keys(short.players))
    found = jax.tree.map(
        lambda *parts: jnp.hstack(parts), *(r._replace(strategy=None) for r in each)
    )
    gains = jnp.where(found.success, jnp.maximum(found.gain, 0), jnp.nan)
    passes = context.is_feasible & found.success & found.is_content & found.second_order
    responses = like(short.players, [response.strategy for response in each])
    if short is not task.game:
        responses = strategy_layout(task.game, task.x0).unflatten(context.layout.flatten(responses))
    return Verification(
        passes.all(), passes, gains, context.violations, found.second_order, responses
    )


@compiled
def _best_response(task: Task, position: int, search: int, key: PRNGKeyArray) -> BestResponse:
    (found,) = Context(task, search, key).responses([keys(task.game.players)[position]])
    gain = jnp.where(found.success, found.gain, jnp.nan)
    return BestResponse(found.strategy, gain, found.success)
