"""One player's own problem in a trajectory game, as a trajectory game of one player."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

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

        def dynamics(state: Array, control: Array | None, t: Array, _: Any) -> Array:
            pairs = by_field(agents, first)[0], at_stage(states, t - 1)
            before = with_own(jax.tree.map(lambda a, b: jnp.where(t == 0, a, b), *pairs), state)
            steering = with_own(at_stage(controls, t), control)
            return next_state(agents, key, i, before, steering, t, params)

        def seen(own: Array, t: Any) -> PyTree:
            return seen_by(agents, with_own(at_stage(states, t), own), key, i)

        def at_every_stage(function: Function | None, *index: Array) -> Any:
            return function and (
                lambda s, u, t, _: function(
                    seen(s[0], t), with_own(at_stage(controls, t), u[0]), t, *index, params
                )
            )

        def at_the_end(function: Function | None, *index: Array) -> Any:
            return function and (lambda s, _: function(seen(s[0], -1), *index, params))

        start, index, (lower, upper) = member_of(first[key], i), member_arguments(i), bounds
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
            change_cost=agent.change_cost
            and (lambda change, t, _: agent.change_cost(change, t, *index, params)),
            initial_control=start.controls,
            state_bounds=member_of((lower.states, upper.states), i),
            control_bounds=member_of((lower.controls, upper.controls), i),
        )
        return restated(game, [player], at_every_stage, at_the_end)

    return respond
