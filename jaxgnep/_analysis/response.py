"""Each player's best response to a point of the whole game."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.linearization import KKT
from .._core.problem import Problem
from .._core.residuals import constraint_sizes
from .._core.scales import measured
from .._model.game import keys
from .._model.lowering import owner_of
from .._model.players import Operator, Owners
from .._model.responses import Seat, member_of, response_games
from .._runtime.lowered import Lowered
from .._runtime.task import Task
from .._transforms.chunks import map_in_chunks
from .._transforms.hardware import Hardware
from .alike import OneOf, Traced, chosen
from .context import SHARPER, Response, Sizes, excused
from .natural import natural_response
from .search import search_alone

_CHUNK = 64  # Members of a population that are solved side by side.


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
        relative = (
            violations / self._allowed(problem, constraint_sizes(kkt, scales, 1.0)),
            outside / self._allowed(problem, scales.lengths),
        )
        self.is_feasible = (_of_players(problem, *relative) <= 1) & problem.variables.is_valid

        absolute, near = kkt.absolute, jnp.minimum(scales.lengths, kkt.gap + jnp.abs(x))
        is_linear = kkt.curvature == 0
        sizes = Sizes(
            counts=jnp.ones_like(x),
            lengths=scales.lengths,
            gradient=scales.gradient,
            noise=jnp.where(is_linear, SHARPER * self.tol * absolute.times_h(jnp.abs(x)), 0),
            costs=scales.objective * near,
            owed=jnp.abs(kkt.gradient)
            * jnp.where(kkt.gap <= self.tol * scales.lengths, kkt.gap, 0),
        )
        self.sizes = [self.layout.unflatten(jnp.where(jnp.isfinite(s), s, 0)) for s in sizes]

    def responses(self, names: Sequence[Any]) -> list[Response]:
        """Of each player, or with a leading axis, of its members. A strategy is shaped as in `x`.

        Lone players whose problems have one shape share a compiled search.
        """
        players, found = self.task.game.players, {}
        groups = defaultdict[Hashable, dict[Any, tuple[_Seated, Traced]]](dict)
        for name in names:
            if isinstance(players[name], Operator):
                alone, sizes, player = self._seats(name)(None)
                function = players[name].function(self.task.x0, self.task.params)
                found[name] = natural_response(alone, function, self.is_feasible[player], sizes)
            elif self.layout.members[keys(players).index(name)] is not None:
                found[name] = self._of_members(name)
            else:
                seat = self._seats(name)(None)
                traced = Traced.of(seat.alone.problem)
                groups[traced.shape][name] = seat, traced
        for group in groups.values():
            found.update(zip(group, self._in_turn(*zip(*group.values(), strict=True)), strict=True))
        return [found[name] for name in names]

    def _allowed(self, problem: Problem, terms: Array) -> Array:
        """Small terms tighten `tol`. Large ones excuse only their rounding."""
        loosest = jnp.maximum(self.tol, excused(problem, self.tol) * terms)
        return jnp.minimum(self.tol * terms, loosest)

    def _seats(self, name: Any) -> Callable[[Int[Array, ""] | None], "_Seated"]:
        task, position = self.task, keys(self.task.game.players).index(name)
        games = response_games(task.game, name, task.x0, task.params)
        first = sum(members or 1 for members in self.layout.members[:position])

        def seated(i: Int[Array, ""] | None) -> _Seated:
            seat = Seat.of(task.game, name, task.x0, task.params, i)
            own = [seat.take(task.x0[name])]
            tol = SHARPER * self.tol
            alone = Lowered(Task(games(i), own, None, None, task.solver, tol, lifts=task.lifts))
            sizes = (alone.layout.flatten([seat.take(size[name], 0)]) for size in self.sizes)
            return _Seated(alone, Sizes(*sizes), jnp.asarray(first + (0 if i is None else i)))

        return seated

    def _of_members(self, name: Any) -> Response:
        task, seats = self.task, self._seats(name)

        def respond(i: Int[Array, ""]) -> Response:
            alone, sizes, player = seat = seats(i)
            found = self._respond(alone, seat.cost, sizes, player)
            return seat.shaped(found)

        found = each_member(respond, self.layout.members[keys(task.game.players).index(name)])
        if not isinstance(task.game.players[name], Owners):
            return found
        owner = owner_of(task.game, name, task.x0, task.params)
        return found._replace(strategy=found.strategy[owner, jnp.arange(owner.size)])

    def _in_turn(self, seats: Sequence["_Seated"], problems: Sequence[Traced]) -> list[Response]:
        costs = [jax.jit(seat.cost) for seat in seats]
        given = [(seat.alone.start().x, seat.sizes, seat.player) for seat in seats]

        def respond(k: Int[Array, ""]) -> Response:
            own, *rest = chosen(given, k)
            alone = seats[0].alone.moved(OneOf.at(problems, k), own)
            return self._respond(alone, partial(jax.lax.switch, k, costs), *rest)

        found = jax.lax.map(respond, jnp.arange(len(seats)))
        return [seat.shaped(member_of(found, k)) for k, seat in enumerate(seats)]

    def _respond(
        self, alone: Lowered, cost: Callable[[Array], Array], sizes: Sizes, player: Int[Array, ""]
    ) -> Response:
        key = jax.random.fold_in(self.key, player) if self.search else self.key
        return search_alone(
            alone, cost, self.is_feasible[player], sizes, self.tol, self.search, key
        )


class _Seated(NamedTuple):
    """One player, with the others held fixed."""

    alone: Lowered
    sizes: Sizes
    player: Int[Array, ""]

    def cost(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        objective = self.alone.task.game.players[0].objective
        return jnp.asarray(objective(self.alone.layout.unflatten(x), None), x.dtype)

    def shaped(self, found: Response) -> Response:
        return found._replace(strategy=self.alone.layout.unflatten(found.strategy)[0])


def _of_players(problem: Problem, rows: Array, variables: Array) -> Float[Array, " players"]:
    """The largest entry among each player's constraints, the shared ones, and its variables."""
    of_rows = problem.rows.max(rows)
    return jnp.maximum(jnp.maximum(of_rows[:-1], of_rows[-1]), problem.variables.max(variables))


def each_member(function: Callable[[Any], Any], members: int | None) -> Any:
    if members is None:
        return function(None)
    if members <= _CHUNK and not Hardware.current().is_accelerator:
        return jax.lax.map(
            function, jnp.arange(members)
        )  # So few would not repay `vmap`'s compile.
    return map_in_chunks(function, jnp.arange(members), _CHUNK)


def as_key(key: PRNGKeyArray | None) -> PRNGKeyArray:
    if key is not None and not eqx.is_array(key):
        raise TypeError(f"`key` must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    return jax.random.key(0) if key is None else key
