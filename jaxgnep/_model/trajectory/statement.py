"""A trajectory game's functions as those of plain players, over the horizon or over one stage."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..blocks import Index
from ..game import keys, like
from ..players import Bystander, Function, Player, Population
from ..responses import member_of
from .agents import SharedState, Trajectory, TrajectoryPopulation, shared_key
from .motion import (
    at_stage,
    by_field,
    joined,
    member_arguments,
    next_state,
    origin,
    own_initial_state,
    seen_by,
)


class Rows(NamedTuple):
    """Constraints of one kind, or their multipliers, where they come from several arguments."""

    dynamics: PyTree
    stage: PyTree
    terminal: PyTree


class Stage(NamedTuple):
    """The arguments of one stage, each in the players' container."""

    states: PyTree
    controls: PyTree
    t: Array
    before: PyTree  # Each player's `Trajectory` at the stage before, as far as it was asked for.


@dataclass(frozen=True)
class Span(abc.ABC):
    """The stages that a strategy covers."""

    agents: Any

    @abc.abstractmethod
    def each(
        self, function: Callable[[Stage], PyTree], x: PyTree, params: PyTree, remembers: list[Any]
    ) -> PyTree:
        """Its values along a leading axis. It `remembers` those players' previous stage."""

    @abc.abstractmethod
    def last(self, function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
        """A function of the states at the end of the horizon."""


class Horizon(Span):
    def each(
        self, function: Callable[[Stage], PyTree], x: PyTree, params: PyTree, remembers: list[Any]
    ) -> PyTree:
        example = jax.tree.leaves(x)[0]
        times = jnp.arange(example.shape[-2])

        def delayed(first: Array | None, values: Array) -> Array | None:
            if first is None:
                return None
            # Not `concatenate`: in a `shard_map`, JAX 0.7.2 cannot differentiate that twice.
            is_first = jax.lax.broadcast_in_dim(times == 0, values.shape, [values.ndim - 2])
            return jnp.where(is_first, first[..., None, :], jnp.roll(values, 1, axis=-2))

        def before(key: Any) -> Trajectory:
            if key not in remembers:
                return Trajectory(None, None)  # type: ignore[arg-type]
            first = origin(self.agents, key, at_stage(x[key].controls, 0), params, example.dtype)
            return Trajectory(*map(delayed, first, x[key]))  # type: ignore[arg-type]

        earlier = like(self.agents, map(before, keys(self.agents)))
        stages = Stage(*by_field(self.agents, x), times, earlier)
        return jax.vmap(function, (Stage(-2, -2, 0, -2),))(stages)  # type: ignore[arg-type]

    def last(self, function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
        return function(at_stage(by_field(self.agents, x)[0], -1))


@dataclass(frozen=True)
class OneStage(Span):
    """A strategy is a pair: the player's `Trajectory` at the stage before, and at this one."""

    t: Array
    horizon: int
    idle: PyTree = None  # States for a terminal function to read at the other stages.

    def each(
        self, function: Callable[[Stage], PyTree], x: PyTree, params: PyTree, remembers: list[Any]
    ) -> PyTree:
        stage = Stage(*by_field(self.agents, self._part(x, 1)), self.t, self._part(x, 0))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(stage))

    def last(self, function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
        # Selecting the input too keeps a NaN of another stage out of the derivatives.
        is_last, (states, _) = self.t == self.horizon - 1, by_field(self.agents, self._part(x, 1))
        idle = jax.lax.stop_gradient(states if self.idle is None else self.idle)
        states = jax.tree.map(lambda s, other: jnp.where(is_last, s, other), states, idle)
        return jax.tree.map(lambda leaf: jnp.where(is_last, leaf, 0), function(states))

    def _part(self, x: PyTree, which: int) -> PyTree:
        return like(self.agents, [x[key][which] for key in keys(self.agents)])


@dataclass(frozen=True)
class Role:
    """States the functions of the player at `key`, or the shared constraints if that is `None`."""

    span: Span
    key: Any = None

    def player(self) -> Player | Population:
        agent = self.span.agents[self.key]
        if isinstance(agent, SharedState):
            return Bystander(lambda x, params: 0.0, eq=self._plain(self._defects))
        kind = Population if isinstance(agent, TrajectoryPopulation) else Player
        return kind(
            self._plain(self._objective),
            ineq=self.constraints(agent.ineq, agent.terminal_ineq),
            eq=self.constraints(agent.eq, agent.terminal_eq, moves=True),
            lower=self._bound(0) if isinstance(self.span, Horizon) else None,
            upper=self._bound(1) if isinstance(self.span, Horizon) else None,
        )

    def constraints(
        self, stage: Function | None, terminal: Function | None, moves: bool = False
    ) -> Function | None:
        """They come as `Rows`, unless there are only the dynamics or only those of a stage."""

        def values(x: PyTree, i: Index, params: PyTree) -> PyTree:
            rows = Rows(
                self._defects(x, i, params) if moves else None,
                stage and self._at_every_stage(stage, x, i, params),
                terminal and self._at_the_end(terminal, x, i, params),
            )
            if terminal or (moves and stage):
                return rows
            return rows.dynamics if moves else rows.stage

        return self._plain(values) if moves or stage or terminal else None

    def _plain(self, function: Callable[[PyTree, Index, PyTree], PyTree]) -> Function:
        if self.key is not None and isinstance(self.span.agents[self.key], TrajectoryPopulation):
            return lambda x, i, params: function(x, i, params)
        return lambda x, params: function(x, None, params)

    def _objective(self, x: PyTree, i: Index, params: PyTree) -> Array:
        agent, key = self.span.agents[self.key], self.key

        def of_change(stage: Stage) -> Array:
            change = member_of(stage.controls[key] - stage.before[key].controls, i)
            return agent.change_cost(change, stage.t, *member_arguments(i), params)

        cost = jnp.sum(self._at_every_stage(agent.stage_cost, x, i, params), axis=0)
        if agent.change_cost is not None:
            cost += jnp.sum(self.span.each(of_change, x, params, [key]), axis=0)
        if agent.terminal_cost is not None:
            cost += self._at_the_end(agent.terminal_cost, x, i, params)
        return cost

    def _defects(self, x: PyTree, i: Index, params: PyTree) -> Array:
        agents, key = self.span.agents, self.key

        def defect(stage: Stage) -> Array:
            before = by_field(agents, stage.before)[0]
            following = next_state(agents, key, i, before, stage.controls, stage.t, params)
            return member_of(stage.states[key], i) - following

        remembers = [key] if shared_key(agents) is None else keys(agents)
        return self.span.each(defect, x, params, remembers)

    def _at_every_stage(self, function: Function, x: PyTree, i: Index, params: PyTree) -> PyTree:
        def call(stage: Stage) -> PyTree:
            states = seen_by(self.span.agents, stage.states, self.key, i)
            return function(states, stage.controls, stage.t, *member_arguments(i), params)

        return self.span.each(call, x, params, [])

    def _at_the_end(self, function: Function, x: PyTree, i: Index, params: PyTree) -> PyTree:
        def call(states: PyTree) -> PyTree:
            states = seen_by(self.span.agents, states, self.key, i)
            return function(states, *member_arguments(i), params)

        return self.span.last(call, x)

    def _bound(self, side: int) -> Function | None:
        agents, agent = self.span.agents, self.span.agents[self.key]
        parts, shared = (agent.state_bounds[side], agent.control_bounds[side]), shared_key(agents)

        def bound(params: PyTree) -> Trajectory:
            states, controls = (part(params) if callable(part) else part for part in parts)
            if states is None or shared is None:
                return Trajectory(states, controls)
            states = jnp.asarray(states, float)

            def shape(key: Any) -> tuple[int, ...]:
                state: Any = own_initial_state(agents, key, params, float)
                return *states.shape[:-1], state.shape[-1]

            free = jnp.full(shape(shared), jnp.inf if side else -jnp.inf)
            return Trajectory(joined(jnp.broadcast_to(states, shape(self.key)), free), controls)

        return None if all(part is None for part in parts) else bound
