"""A trajectory game as a chain of small games, one for each stage."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._control import scan
from .._linalg.chain import Chain, ChainJacobian, Stages
from .._linalg.dense import DenseJacobian
from .._problem import Problem, Values
from .blocks import finite_unless
from .game import Game, keys, label, like
from .layout import Layout, Packing
from .lowering import complete_start, lower, lower_dense, player_bounds
from .players import Player
from .responses import Responses, replacing, response_games
from .trajectory import Trajectory, TrajectoryGame, by_field, initial_state, next_state


@complete_start.register
def _roll_out(game: TrajectoryGame, x0: PyTree, params: PyTree) -> PyTree:
    def trajectory(key: Any) -> Trajectory:
        agent, given = game.agents[key], x0[key]
        controls = given.controls if isinstance(given, Trajectory) else given
        if getattr(controls, "ndim", None) != 2:
            raise ValueError(
                f"The start of {label(key)} must be its controls, of shape (horizon, size), or a "
                f"Trajectory, but has shape {jax.tree.map(np.shape, given)}."
            )
        first = initial_state(agent, key, params, controls.dtype)
        if isinstance(given, Trajectory):
            if given.states.shape != (len(controls), first.size):
                raise ValueError(f"The start of {label(key)} needs one state for each control.")
            return given

        def advance(state: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            return (next_state(agent, key, state, *stage, params),) * 2

        states = scan(advance, first, (controls, jnp.arange(len(controls))))[1]
        # Unstable dynamics can overflow, and any finite states will do for a start.
        return Trajectory(jnp.where(jnp.isfinite(states).all(), states, first), controls)

    trajectories = [trajectory(key) for key in keys(game.agents)]
    if len(horizons := {len(each.controls) for each in trajectories}) > 1:
        raise ValueError(f"The players' starts have different horizons: {sorted(horizons)}.")
    return like(game.agents, trajectories)


class _ChainProblem(Problem):
    """In a stage's game, a strategy is the state before, the state after and the control."""

    whole: Problem
    stage: Callable[[Array], Problem]  # Of the stage's number.
    initial_states: Float[Array, " carried"]
    chain: Chain = eqx.field(static=True)
    order: tuple[int, ...] = eqx.field(static=True)  # Where a window's entries are in that game.

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.whole.constraints(x)

    def evaluate(self, x: Float[Array, " n"], multipliers: Float[Array, " m"]) -> Values:
        return self.whole.evaluate(x, multipliers)

    def linearize(
        self, x: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> tuple[Values, ChainJacobian]:
        chain, order = self.chain, np.array(self.order)

        def at_stage(t: Array, window: Array, multipliers: Array, free: Array) -> tuple[Array, ...]:
            values, jacobian = self.stage(t).linearize(window[np.argsort(order)], multipliers)
            dense = DenseJacobian.of(jacobian, x.dtype)
            return (
                values.gradient[order],
                values.constraints,
                jnp.where(free[:, None] & free[None], dense.h[order][:, order], 0),
                finite_unless(free[:, None], dense.b[order]),
                finite_unless(free, dense.a[:, order]),
            )

        gradients, constraints, h, b, a = jax.vmap(at_stage)(
            jnp.arange(chain.variables.count),
            chain.windows(x, self.initial_states),
            chain.rows.split(multipliers),
            chain.windows(~self.is_fixed),
        )
        values = Values(chain.add_up(gradients), chain.rows.join(constraints))
        return values, ChainJacobian(self.dense_limit, h, b, a, chain)


@lower.register
def _lower(game: TrajectoryGame, x0: PyTree, params: PyTree) -> tuple[Problem, Layout]:
    whole, layout = lower_dense(game, x0, params)
    names = keys(game.agents)
    horizon, dtype = len(x0[names[0]].controls), whole.lower.dtype
    first = [initial_state(game.agents[key], key, params, dtype) for key in names]

    def stages(packings: tuple[Packing, ...]) -> Stages:
        shapes = [shape for packing in packings for shape in packing.shapes]
        return Stages(horizon, tuple(int(np.prod(shape[1:])) for shape in shapes))

    def stage(t: Array) -> Problem:
        strategies = [(x0[k].states[0], Trajectory(*(leaf[0] for leaf in x0[k]))) for k in names]
        return lower_dense(_stage_game(game, t, horizon), like(game.agents, strategies), params)[0]

    widths = stages(layout.strategies).widths
    pairs = list(zip(widths[::2], widths[1::2], strict=True))
    is_state = np.concatenate([np.repeat([True, False], pair) for pair in pairs])
    is_own = np.concatenate([np.repeat([False, True], [state, state + u]) for state, u in pairs])
    carried = tuple(np.flatnonzero(is_state).tolist())
    problem = _ChainProblem(
        **whole.frame(),
        whole=whole,
        stage=eqx.filter_closure_convert(stage, jnp.arange(1)[0]),
        initial_states=jnp.concatenate(first),
        chain=Chain(stages(layout.strategies), stages(layout.constraints), carried),
        order=tuple(np.argsort(is_own, kind="stable").tolist()),
    )
    return problem, layout


def _stage_game(game: TrajectoryGame, t: Array, horizon: int) -> Game:
    def now(x: PyTree) -> tuple[PyTree, PyTree]:
        return by_field(game.agents, {key: x[key][1] for key in keys(game.agents)})

    def at_stage(function: Any) -> Any:
        return function and (lambda x, params: function(*now(x), t, params))

    def player(key: Any) -> Player:
        agent = game.agents[key]

        def cost(x: PyTree, params: PyTree) -> Array:
            running = agent.stage_cost(*now(x), t, params)
            if agent.terminal_cost is None:
                return running
            # Selecting the input too keeps a NaN of another stage out of the derivatives.
            last = t == horizon - 1
            states = jax.tree.map(lambda s: jnp.where(last, s, jax.lax.stop_gradient(s)), now(x)[0])
            return running + jnp.where(last, agent.terminal_cost(states, params), 0)

        def dynamics(x: PyTree, params: PyTree) -> Array:
            before, (after, control) = x[key]
            return after - next_state(agent, key, before, control, t, params)

        return Player(cost, ineq=at_stage(agent.ineq), eq=dynamics)

    players = like(game.agents, map(player, keys(game.agents)))
    return Game(players, shared_ineq=at_stage(game.stage_ineq))


@response_games.register
def _response_games(game: TrajectoryGame, key: Any, x: PyTree, params: PyTree) -> Responses:
    agent, (lower, upper) = game.agents[key], player_bounds(game, key, x, params)

    def everyone(state: Array, control: Array, t: Any) -> tuple[PyTree, PyTree]:
        others = jax.tree.map(lambda leaf: jnp.asarray(leaf)[t], x)
        return by_field(game.agents, replacing(game, others, key, Trajectory(state, control)))

    def deviating(function: Any) -> Any:
        return function and (lambda s, u, t, _: function(*everyone(s[0], u[0], t), t, params))

    def terminal_cost(states: PyTree, _: Any) -> Array:
        return agent.terminal_cost(everyone(states[0], x[key].controls[-1], -1)[0], params)

    alone = replace(
        agent,
        dynamics=lambda state, control, t, _: agent.dynamics(state, control, t, params),
        stage_cost=deviating(agent.stage_cost),
        initial_state=initial_state(agent, key, params, x[key].states.dtype),
        terminal_cost=agent.terminal_cost and terminal_cost,
        ineq=deviating(agent.ineq),
        state_bounds=(lower.states, upper.states),
        control_bounds=(lower.controls, upper.controls),
    )
    return lambda _: TrajectoryGame([alone], shared_ineq=deviating(game.stage_ineq))
