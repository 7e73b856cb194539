"""Best responses, searched for with the default solver and by the objective's values alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._kkt.active import ActiveSet, way_down
from .._kkt.linearization import KKT
from .._kkt.residuals import constraint_sizes
from .._kkt.scales import measured
from .._model.game import keys
from .._model.lowering import owner_of
from .._model.players import Operator, Owners
from .._model.responses import Seat, response_games
from .._platform.chunks import map_in_chunks
from .._problem import Problem
from .._solution import Status
from .._task import Lowered, Task
from .context import SHARPER, InContext, Response, Sizes
from .natural import natural_response
from .scan import scan
from .starts import draw_within

_CHUNK = 64  # Members of a population that are solved side by side.
_NUDGE = 1e-2  # In lengths. No derivative shows that a player can gain at an inflection point.
_SCANNED = 32  # The most variables of a player that are scanned: those whose terms are faintest.
_ROUNDING = 16  # A gain within so many `eps` of the objective is none.


class Context:
    """The whole game at the point that the players respond to."""

    def __init__(self, task: Task, search: int, key: PRNGKeyArray) -> None:
        lowered = Lowered(replace(task, multipliers=None))
        self.task, self.search, self.key = lowered.task, search, key
        self.layout, problem, x = lowered.layout, lowered.problem, lowered.start().x
        self.tol = jnp.asarray(
            problem.precision.verify_tol if task.tol is None else task.tol, x.dtype
        )
        # A slope may be infinite on a bound, and a function undefined beyond it.
        kkt = KKT(problem, problem.inside(x, 0.0), problem.zeros().multipliers)
        _, scales = measured(kkt)
        violations = jnp.abs(problem.violation(problem.constraints(x)))
        outside = jnp.abs(x - jnp.clip(x, problem.lower, problem.upper))
        self.violations = _of_players(problem, violations, outside)
        relative = violations / constraint_sizes(kkt, scales, 1.0), outside / scales.lengths
        self.is_feasible = (
            _of_players(problem, *relative) <= self.tol
        ) & problem.variables.is_valid

        absolute, near = kkt.absolute(), jnp.minimum(scales.lengths, kkt.gap + jnp.abs(x))
        is_linear = kkt.curvature == 0
        self.sizes = Sizes(
            counts=jnp.ones_like(x),
            lengths=scales.lengths,
            gradient=scales.gradient,
            noise=jnp.where(is_linear, SHARPER * self.tol * absolute.times_h(jnp.abs(x)), 0),
            costs=scales.objective * near,
            owed=jnp.abs(kkt.gradient)
            * jnp.where(kkt.gap <= self.tol * scales.lengths, kkt.gap, 0),
        )

    def responses(self, name: Any) -> Response:
        """Of a player, or with a leading axis, of all members. A strategy is shaped as in `x`."""
        task, position = self.task, keys(self.task.game.players).index(name)
        games = response_games(task.game, name, task.x0, task.params)
        first = sum(members or 1 for members in self.layout.members[:position])
        known = (jnp.where(jnp.isfinite(size), size, 0) for size in self.sizes)
        sizes = [self.layout.unflatten(size)[name] for size in known]

        def respond(i: Int[Array, ""] | None) -> Response:
            seat = Seat.of(task.game, name, task.x0, task.params, i)
            player, own = first + (0 if i is None else i), [seat.take(task.x0[name])]
            alone = Lowered(Task(games(i), own, None, None, task.solver, SHARPER * self.tol))
            its_sizes = Sizes(*(alone.layout.flatten([seat.take(size, 0)]) for size in sizes))
            if isinstance(task.game.players[name], Operator):
                function = task.game.players[name].function(task.x0, task.params)
                return natural_response(alone, function, self.is_feasible[player], its_sizes)
            key = jax.random.fold_in(self.key, player) if self.search else self.key
            return _respond(alone, self.is_feasible[player], its_sizes, self.tol, self.search, key)

        found = each_member(respond, self.layout.members[position])
        if not isinstance(task.game.players[name], Owners):
            return found
        owner = owner_of(task.game, name, task.x0, task.params)
        return found._replace(strategy=found.strategy[owner, jnp.arange(owner.size)])


def _of_players(problem: Problem, rows: Array, variables: Array) -> Float[Array, " players"]:
    """The largest entry among each player's constraints, the shared ones, and its variables."""
    of_rows = problem.rows.max(rows)
    return jnp.maximum(jnp.maximum(of_rows[:-1], of_rows[-1]), problem.variables.max(variables))


def each_member(function: Callable[[Any], Any], members: int | None) -> Any:
    if members is None:
        return function(None)
    return map_in_chunks(function, jnp.arange(members), _CHUNK)


def _respond(
    alone: Lowered, is_feasible: Array, sizes: Sizes, tol: Array, search: int, key: PRNGKeyArray
) -> Response:
    """Solve from the strategy itself, from either side of it and from random starts, and scan."""
    own = alone.start().x
    problem = InContext.at(alone.problem, own, is_feasible, sizes.noise)

    def cost(x: Array) -> Array:
        return alone.task.game.players[0].objective(alone.layout.unflatten(x), None)

    nudge = _NUDGE * sizes.lengths * jnp.cos(jnp.arange(own.size, dtype=own.dtype))
    starts = jnp.stack([own, own + nudge, own - nudge])
    if search:
        starts = jnp.vstack([starts, draw_within(problem, own, sizes.lengths, search, key)])
    runs = jax.lax.map(lambda x: alone.moved(problem, x).run(), starts)  # `vmap` compiles longer.

    reached = KKT(problem, runs.point.x[0], runs.point.multipliers[0])
    _, scales = measured(reached, runs.point.bound_multipliers[0] != 0)
    is_saddle = jnp.any(way_down(reached, scales, ActiveSet.at(reached, scales).active) != 0)
    # The solver does not count a saddle as solved, but the search has done its job there.
    has_ended = runs.solved | (is_saddle & (runs.residuals.largest <= runs.tol))
    costs = jnp.where(runs.solved, jax.vmap(cost)(runs.point.x), jnp.inf)
    best, lowest = runs.point.x[jnp.argmin(costs)], costs.min()

    base = _without_residue(cost, own, reached.x, scales.lengths, problem, tol)
    level = jnp.minimum(cost(own), cost(base))
    rounding = _ROUNDING * problem.precision.eps * (jnp.abs(level) + sizes.costs.sum())
    allowed = tol * sizes.costs.sum() / jnp.maximum(sizes.counts.sum(), 1)
    allowed += sizes.owed.sum() + rounding
    faintest = jnp.argsort(jnp.where(problem.is_fixed, jnp.inf, sizes.costs))[:_SCANNED]
    positions, values = scan(problem, cost, base, sizes.lengths, faintest)
    its_own = (tol * sizes.costs + sizes.owed)[faintest] + rounding
    its_own += sizes.noise[faintest] * jnp.abs(positions - base[faintest])
    values = jnp.where(is_feasible & (level - values > its_own), values, jnp.inf)
    k = jnp.argmin(values)
    best = jnp.where(values[k] < lowest, base.at[faintest[k]].set(positions[k]), best)
    lowest = jnp.minimum(lowest, values[k])

    # A search that ends above a feasible strategy has left its valley, and shows nothing.
    is_lost = is_feasible & (lowest > cost(own) + allowed)
    return Response(
        strategy=alone.layout.unflatten(best)[0],
        gain=cost(own) - lowest,
        is_content=(level - lowest <= allowed) & (values[k] == jnp.inf),
        success=has_ended[:3].all() & ~is_lost & ~jnp.any(runs.status == Status.diverged),
        second_order=has_ended[0] & ~is_saddle,
        is_complete=runs.solved.all(),
    )


def _without_residue(
    cost: Callable[[Array], Array],
    own: Float[Array, " n"],
    response: Float[Array, " n"],
    lengths: Float[Array, " n"],
    problem: Problem,
    tol: Float[Array, ""],
) -> Float[Array, " n"]:
    """`own` with zeros where `response` has them, if it differs only by what solvers leave over.

    Near the minimum of x² nothing but x itself gives a scale, so no x but zero would pass.
    """
    is_zero = (response == 0) & (own != 0)
    base = jnp.where(is_zero, 0, own)
    moved = jnp.where(is_zero, jnp.sign(own) * jnp.minimum(lengths, 1), own)
    rise = cost(problem.inside(moved, 0.0)) - cost(base)
    return jnp.where(jnp.abs(cost(own) - cost(base)) <= tol * rise, base, own)


def as_key(key: PRNGKeyArray | None) -> PRNGKeyArray:
    if key is not None and not eqx.is_array(key):
        raise TypeError(f"`key` must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    return jax.random.key(0) if key is None else key
