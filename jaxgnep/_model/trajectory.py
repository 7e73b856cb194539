"""Games over time, as users state them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._platform.meshes import whole
from .checks import blaming, check_bounds, check_function, check_functions
from .game import DENSE_LIMIT, Game, as_container, keys, label, like
from .players import Function, Player

_STAGE = ("states", "controls", "t", "params")


class Trajectory(NamedTuple):
    """A player's strategy in a `TrajectoryGame`. `states[t]` is where `controls[t]` leads."""

    states: Float[Array, "horizon state"]
    controls: Float[Array, "horizon control"]


class TrajectoryPlayer(eqx.Module):
    """A player that steers its own state, a vector, with its own controls, another.

    At stage `t`, `controls` holds every player's control and `states` the states that those lead
    to, each in the players' container. So no cost or constraint sees the initial state.

    Args:
        dynamics: `dynamics(state, control, t, params)` returns the player's next state.
        stage_cost: `stage_cost(states, controls, t, params)`. The player minimises its sum.
        initial_state: A vector, or a function of `params`.
        terminal_cost: `terminal_cost(states, params)`, added for the last stage.
        ineq: `ineq(states, controls, t, params) <= 0` at every stage. To lift a constraint at
            some stages, return `-inf` there.
        state_bounds: A pair `(lower, upper)`. Each is `None`, a function of `params`, or an
            array that broadcasts to the player's states over the horizon.
        control_bounds: Likewise.
    """

    dynamics: Function
    stage_cost: Function
    initial_state: Any = eqx.field(kw_only=True)
    terminal_cost: Function | None = eqx.field(default=None, kw_only=True)
    ineq: Function | None = eqx.field(default=None, kw_only=True)
    state_bounds: tuple[Any, Any] = eqx.field(default=(None, None), kw_only=True)
    control_bounds: tuple[Any, Any] = eqx.field(default=(None, None), kw_only=True)


class TrajectoryGame(Game):
    """An open-loop game over a horizon, solved stage by stage in time linear in the horizon.

    A start holds each player's controls, of shape (horizon, size), which sets the horizon; or a
    whole `Trajectory`. A solution holds a `Trajectory` for each player, and the multipliers `eq`
    are those of the dynamics. The equilibrium is the variational one.

    Args:
        players: A list, tuple or dict of `TrajectoryPlayer`s.
        shared_ineq: `shared_ineq(states, controls, t, params) <= 0` at every stage.
        dense_limit: As for `Game`. It matters only to `ALM` and to some of the diagnostics.

    Attributes:
        agents: The `TrajectoryPlayer`s. `players` holds them as plain `Player`s.
        stage_ineq: The `shared_ineq` that was given, which takes one stage.
    """

    agents: Any
    stage_ineq: Function | None

    def __init__(
        self,
        players: Sequence[TrajectoryPlayer] | Mapping[Any, TrajectoryPlayer],
        *,
        shared_ineq: Function | None = None,
        dense_limit: int = DENSE_LIMIT,
    ) -> None:
        agents = self.agents = as_container(players)
        self.stage_ineq = shared_ineq
        check_functions(_STAGE, shared_ineq=shared_ineq)
        super().__init__(
            like(agents, [_as_player(agents, key) for key in keys(agents)]),
            shared_ineq=shared_ineq and _over_stages(agents, shared_ineq),
            dense_limit=dense_limit,
        )


def initial_state(agent: TrajectoryPlayer, key: Any, params: PyTree, dtype: Any) -> Array:
    with blaming(f"`initial_state` of {label(key)}"):
        value = agent.initial_state
        state = jnp.asarray(value(params) if callable(value) else value, dtype)
    if state.ndim != 1:
        raise ValueError(f"`initial_state` of {label(key)} must be a vector, not {state.shape}.")
    return whole(state)


def next_state(agent: TrajectoryPlayer, key: Any, state: Array, *rest: Any) -> Array:
    with blaming(f"`dynamics` of {label(key)}"):
        following = whole(jnp.asarray(agent.dynamics(state, *rest), state.dtype))
    if following.shape != state.shape:
        raise ValueError(
            f"`dynamics` of {label(key)} returns shape {following.shape} for a state of shape "
            f"{state.shape}."
        )
    return following


def by_field(agents: Any, x: PyTree) -> tuple[PyTree, PyTree]:
    """All players' states, and all their controls."""
    entries = [x[key] for key in keys(agents)]
    return like(agents, [e.states for e in entries]), like(agents, [e.controls for e in entries])


def _over_stages(agents: Any, function: Function) -> Function:
    def at_every_stage(x: PyTree, params: PyTree) -> PyTree:
        states, controls = by_field(agents, x)
        times = jnp.arange(len(jax.tree.leaves(states)[0]))
        return jax.vmap(lambda *stage: function(*stage, params))(states, controls, times)

    return at_every_stage


def _as_player(agents: Any, key: Any) -> Player:
    agent = agents[key]
    _check(agent, label(key))

    def objective(x: PyTree, params: PyTree) -> Array:
        cost = jnp.sum(_over_stages(agents, agent.stage_cost)(x, params), axis=0)
        if agent.terminal_cost is None:
            return cost
        last = jax.tree.map(lambda states: states[-1], by_field(agents, x)[0])
        return cost + agent.terminal_cost(last, params)

    def dynamics(x: PyTree, params: PyTree) -> Array:
        states, controls = x[key]
        times, first = jnp.arange(len(states)), initial_state(agent, key, params, states.dtype)
        # Not `vstack`: in a `shard_map`, JAX 0.7.2 cannot differentiate that twice past a constant.
        before = jnp.where(times[:, None] == 0, first[None], jnp.roll(states, 1, axis=0))
        step = jax.vmap(lambda *stage: next_state(agent, key, *stage, params))
        return states - step(before, controls, times)

    def bound(side: int) -> Any:
        parts = agent.state_bounds[side], agent.control_bounds[side]
        if all(part is None for part in parts):
            return None
        return lambda params: Trajectory(*(p(params) if callable(p) else p for p in parts))

    ineq = agent.ineq and _over_stages(agents, agent.ineq)
    return Player(objective, ineq=ineq, eq=dynamics, lower=bound(0), upper=bound(1))


def _check(agent: Any, who: str) -> None:
    if not isinstance(agent, TrajectoryPlayer):
        raise TypeError(f"{who} is a {type(agent).__name__}, not a TrajectoryPlayer.")
    check_function(agent.dynamics, f"`dynamics` of {who}", ("state", "control", "t", "params"))
    check_function(agent.stage_cost, f"`stage_cost` of {who}", _STAGE)
    check_functions(_STAGE, who, ineq=agent.ineq)
    check_functions(("states", "params"), who, terminal_cost=agent.terminal_cost)
    for name in ("state_bounds", "control_bounds"):
        pair = getattr(agent, name)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"`{name}` of {who} must be a pair (lower, upper), not {pair!r}.")
        check_bounds(pair[0], pair[1], who)
