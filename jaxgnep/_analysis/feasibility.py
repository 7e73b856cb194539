"""Infeasible points: the paper's Feasibility GNEP (Section 4.1) and error bound (Section 2.2)."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._core.problem import Problem
from .._core.scales import measured
from .._model.game import Game, keys, like
from .._model.layout import Packing
from .._model.lowering import player_bounds
from .._model.players import Owners, Player, Population
from .._model.responses import Seat, dense_response_games, member_of
from .._runtime.compiler import compiled
from .._runtime.lowered import Lowered
from .._runtime.task import Task
from .._solution import Report, Status
from .._transforms.control import fori_loop, select
from .response import each_member
from .starts import draw_within

_DRAWS = 7  # Random starts in the search for the nearest feasible point.


def feasibility_game(game: Game, *, keep_bounds: bool = True) -> Game:
    """The game in which each player minimises the sum of its squared violations.

    It takes the same `x` and `params`. A solve with the status "infeasible" ends at one of its
    KKT points.

    Args:
        game: The `Game`.
        keep_bounds: Whether the bounds stay constraints, as the default solver keeps them. If
            not, they count among the violations, as they do for `ALM()`.

    Returns:
        A `Game` with no constraints but, at most, the bounds.

    Examples:
        >>> least = gn.solve(gn.feasibility_game(game), [np.full(2, 9.0)], params)
        >>> bool(least.x[0].sum() <= 8.001)
        True
    """

    def player(key: Any) -> Any:
        old = game.players[key]

        def violation(x: PyTree, *rest: Any) -> Array:
            *index, params = rest
            ineq = [
                old.ineq and old.ineq(x, *rest),
                game.shared_ineq and game.shared_ineq(x, params),
            ]
            eq = [old.eq and old.eq(x, *rest), game.shared_eq and game.shared_eq(x, params)]
            if not keep_bounds:  # Owners all count each other's, which they cannot change.
                parts = (x[key], *player_bounds(game, key, x, params))
                own, lower, upper = map(_flat, member_of(parts, *index or [None]))
                ineq += [lower - own, own - upper]
            dtype = _flat(x).dtype
            excess, misses = (Packing.of(a).pack(a, dtype) for a in map(_arrays, (ineq, eq)))
            return jnp.sum(jnp.maximum(excess, 0) ** 2) + jnp.sum(misses**2)

        bounds = {"lower": old.lower, "upper": old.upper} if keep_bounds else {}
        if not isinstance(old, Owners):
            return (Population if isinstance(old, Population) else Player)(violation, **bounds)

        def violations(x: PyTree, params: PyTree) -> Array:
            return jnp.full(old.objectives(x, params).shape, violation(x, params))

        return Owners(violations, owner=old.owner, **bounds)

    players = like(game.players, map(player, keys(game.players)))
    return Game(players, dense_limit=game.dense_limit, sparse=game.sparse)


class ErrorBound(Report):
    """The two sides of the error bound, with one entry for each player, in the order of `x`.

    Near a point where GNEP-MFCQ holds, `distances` is at most a constant times `violations`.

    Attributes:
        distances: From the player's strategy to its feasible set, with the others fixed. The
            least that a search from several starts finds: infinite if it finds the set empty,
            and NaN if it fails otherwise.
        violations: The Euclidean length of the player's violations, those of its bounds included.

    Examples:
        >>> print(gn.error_bound(game, [np.array([5.0, 5.0])], params).violations.round(3))
        [2. 2.]
    """

    distances: Float[Array, " players"]
    violations: Float[Array, " players"]


def error_bound(game: Game, x: PyTree, params: PyTree = None) -> ErrorBound:
    """Each player's distance to its feasible set, beside its violation.

    Args:
        game: The `Game`.
        x: A point in the players' container, or a `Solution`.
        params: As in `solve`.

    Returns:
        An `ErrorBound`.

    Examples:
        >>> print(gn.error_bound(game, [np.array([5.0, 5.0])], params).distances.round(3))
        [2. 2.]
    """
    return _error_bound(Task.of(game, x, params))


@compiled
def _error_bound(task: Task) -> ErrorBound:
    whole = Lowered(task)
    task = whole.task

    def of_player(key: Any, members: int | None) -> ErrorBound:
        games = dense_response_games(task.game, key, task.x0, task.params)

        def project(i: Any) -> ErrorBound:
            seat = Seat.of(task.game, key, task.x0, task.params, i)
            return _project(task, games(i), seat.take(task.x0[key]))

        return each_member(project, members)

    parts = map(of_player, keys(task.game.players), whole.layout.members)
    return jax.tree.map(lambda *leaves: jnp.hstack(leaves), *parts)


def _project(task: Task, alone: Game, own: PyTree) -> ErrorBound:
    nearest = replace(
        alone.players[0], objective=lambda y, _: jnp.sum((_flat(y) - _flat(own)) ** 2)
    )
    game = replace(alone, players=[nearest])
    lowered = Lowered(Task(game, [own], None, None, task.solver, None))
    problem, x = lowered.problem, lowered.start().x
    draws = draw_within(problem, x, measured(lowered.kkt())[1].lengths, _DRAWS, jax.random.key(0))
    edges, inside = jax.vmap(lambda draw: _towards(problem, draw, x))(draws)
    starts = jnp.vstack([x, edges])
    runs = jax.lax.map(lambda start: lowered.moved(problem, start).search()[0], starts)
    points, feasible = jnp.vstack([runs.point.x, edges]), jnp.append(runs.solved, inside)
    distance = jnp.where(feasible, jnp.linalg.norm(points - x[None], axis=1), jnp.inf).min()
    known = feasible.any() | jnp.any(runs.status == Status.infeasible)
    outside = x - jnp.clip(x, problem.lower, problem.upper)
    violation = jnp.linalg.norm(jnp.append(problem.violation(problem.constraints(x)), outside))
    return ErrorBound(jnp.where(violation == 0, 0, jnp.where(known, distance, jnp.nan)), violation)


def _towards(problem: Problem, start: Array, goal: Array) -> tuple[Array, Bool[Array, ""]]:
    """Bisect from a feasible `start` to the edge of the set, and say whether it was feasible."""

    def holds(x: Array) -> Bool[Array, ""]:
        return jnp.all(problem.violation(problem.constraints(x)) == 0)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return select(holds(middle), (middle, ends[1]), (ends[0], middle))

    goal = jnp.clip(goal, problem.lower, problem.upper)
    edge = fori_loop(50, halve, (start, goal))[0]
    return edge, holds(edge)


def _arrays(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, tree)


def _flat(tree: PyTree) -> Array:
    return ravel_pytree(tree)[0]
