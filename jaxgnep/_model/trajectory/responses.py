"""One player's own problem in a trajectory game, as a trajectory game of one player."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._program.held import call_holding
from ..blocks import Index
from ..game import Game
from ..lowering import player_bounds
from ..players import Function
from ..responses import Responses, Seat, member_of, replacing, response_games
from .agents import SharedState, TrajectoryPlayer
from .game import TrajectoryGame, restated
from .motion import at_stage, by_field, member_arguments, next_state, seen_by
from .start import origins


@response_games.register
def _response_games(game: TrajectoryGame, key: Any, x: PyTree, params: PyTree) -> Responses:
    agents, agent, bounds = game.agents, game.agents[key], player_bounds(game, key, x, params)
    states, controls = by_field(agents, jax.tree.map(jnp.asarray, x))
    first = origins(game, controls, params, states[key].dtype)

    def respond(i: Index) -> Game:
        def with_own(everyone: PyTree, own: Array | None) -> PyTree:
            return replacing(game, everyone, key, Seat(i, None).put(everyone[key], own))

        start, index, (lower, upper) = member_of(first[key], i), member_arguments(i), bounds
        plan = member_of(x[key], i)

        def before(t: Array) -> PyTree:
            pairs = by_field(agents, first)[0], at_stage(states, t - 1)
            return jax.tree.map(lambda a, b: jnp.where(t == 0, a, b), *pairs)

        def dynamics(state: Array, control: Array | None, t: Array, _: Any) -> Array:
            def call(state: Array, control: Array | None) -> Array:
                steering = with_own(at_stage(controls, t), control)
                return next_state(agents, key, i, with_own(before(t), state), steering, t, params)

            point = member_of(before(t)[key], i), at_stage(plan.controls, t)
            return call_holding(call, point, state, control)

        def seen(own: Array, t: Any) -> PyTree:
            return seen_by(agents, with_own(at_stage(states, t), own), key, i)

        def at_every_stage(function: Function | None, *index: Array) -> Any:
            def at(s: PyTree, u: PyTree, t: Array, _: Any) -> PyTree:
                def call(state: Array, control: Array) -> PyTree:
                    assert function is not None
                    steering = with_own(at_stage(controls, t), control)
                    return function(seen(state, t), steering, t, *index, params)

                return call_holding(call, tuple(at_stage(plan, t)), s[0], u[0])

            return function and at

        def at_the_end(function: Function | None, *index: Array) -> Any:
            def call(state: Array) -> PyTree:
                assert function is not None
                return function(seen(state, -1), *index, params)

            return function and (lambda s, _: call_holding(call, (plan.states[-1],), s[0]))

        def change_cost(change: Array, t: Array, _: Any) -> Array:
            def call(change: Array) -> Array:
                return agent.change_cost(change, t, *index, params)

            last = jnp.where(t == 0, start.controls, at_stage(plan.controls, t - 1))
            return call_holding(call, (at_stage(plan.controls, t) - last,), change)

        if isinstance(agent, SharedState):
            alone = SharedState(
                lambda s, _, t, p: dynamics(s[0], None, t, p), initial_state=start.states
            )
            return TrajectoryGame([alone])
        player = TrajectoryPlayer(
            dynamics,
            at_every_stage(agent.stage_cost, *index),
            initial_state=start.states,
            terminal_cost=at_the_end(agent.terminal_cost, *index),
            ineq=at_every_stage(agent.ineq, *index),
            eq=at_every_stage(agent.eq, *index),
            terminal_ineq=at_the_end(agent.terminal_ineq, *index),
            terminal_eq=at_the_end(agent.terminal_eq, *index),
            change_cost=agent.change_cost and change_cost,
            initial_control=start.controls,
            state_bounds=member_of((lower.states, upper.states), i),
            control_bounds=member_of((lower.controls, upper.controls), i),
        )
        return restated(game, [player], at_every_stage, at_the_end)

    return respond
