"""What can take a place in a trajectory game."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from ..checks import check_bounds, check_function, check_functions
from ..game import keys, label
from ..players import Function


class Trajectory(NamedTuple):
    """A player's strategy in a `TrajectoryGame`. `states[t]` is where `controls[t]` leads.

    A population's arrays have a leading axis over its members. In a game with a `SharedState`, a
    player's states end with that state, and the shared state's own `controls` are `None`.

    Attributes:
        states: One row for each stage.
        controls: Likewise.

    Examples:
        >>> (plan,) = gn.solve(road, controls).x
        >>> print(plan.states.ravel().round(3), plan.controls.ravel().round(3))
        [1. 2. 3.] [1. 1. 1.]
    """

    states: Float[Array, "*members horizon state"]
    controls: Float[Array, "*members horizon control"]


class _Steering(eqx.Module):
    """What `TrajectoryPlayer` and `TrajectoryPopulation` have in common."""

    dynamics: Function | None
    stage_cost: Function
    initial_state: Any = eqx.field(default=None, kw_only=True)
    terminal_cost: Function | None = eqx.field(default=None, kw_only=True)
    ineq: Function | None = eqx.field(default=None, kw_only=True)
    state_bounds: tuple[Any, Any] = eqx.field(default=(None, None), kw_only=True)
    control_bounds: tuple[Any, Any] = eqx.field(default=(None, None), kw_only=True)
    eq: Function | None = eqx.field(default=None, kw_only=True)
    terminal_ineq: Function | None = eqx.field(default=None, kw_only=True)
    terminal_eq: Function | None = eqx.field(default=None, kw_only=True)
    change_cost: Function | None = eqx.field(default=None, kw_only=True)
    initial_control: Any = eqx.field(default=None, kw_only=True)


class TrajectoryPlayer(_Steering):
    """A player that steers its own state, a vector, with its own controls, another.

    At stage `t`, `controls` holds every player's control and `states` the states that those lead
    to, each in the players' container. So no cost or constraint sees the initial state.

    Args:
        dynamics: `dynamics(state, control, t, params)` returns the player's next state. `None`
            for a player that steers only a `SharedState`.
        stage_cost: `stage_cost(states, controls, t, params)`. The player minimises its sum.
        initial_state: A vector, or a function of `params`.
        terminal_cost: `terminal_cost(states, params)`, added for the last stage.
        ineq: `ineq(states, controls, t, params) <= 0` at every stage. To lift a constraint at
            some stages, return `-inf` there.
        state_bounds: A pair `(lower, upper)`. Each is `None`, a function of `params`, or an
            array that broadcasts to the player's states over the horizon.
        control_bounds: Likewise.
        eq: `eq(states, controls, t, params) == 0` at every stage. To lift it, return zero.
        terminal_ineq: `terminal_ineq(states, params) <= 0` at the last stage.
        terminal_eq: `terminal_eq(states, params) == 0` at the last stage.
        change_cost: `change_cost(change, t, params)` is added at every stage, where `change` is
            the player's control less the one before.
        initial_control: The control before the first, or a function of `params`. Zero by default.

    Examples:
        >>> cart = gn.TrajectoryPlayer(
        ...     lambda state, control, t, _: state + control,
        ...     lambda states, controls, t, _: (states[0][0] - 5) ** 2,
        ...     initial_state=[0.0],
        ...     control_bounds=(-1.0, 1.0),
        ... )
        >>> plan = gn.solve(gn.TrajectoryGame([cart]), [np.zeros((2, 1))]).x[0]
        >>> print(plan.states.ravel().round(3))
        [1. 2.]
    """


class TrajectoryPopulation(_Steering):
    """Many trajectory players of one shape, written once and traced once.

    The arguments mean what those of `TrajectoryPlayer` do, and `i` is a member's traced index. Its
    entry of `states`, of `controls` and of a start has a leading axis over the members.

    Args:
        dynamics: `dynamics(state, control, t, i, params)`, or `None`.
        stage_cost: `stage_cost(states, controls, t, i, params)`.
        initial_state: An array with a row for each member, or a function of `params`.
        terminal_cost: `terminal_cost(states, i, params)`.
        ineq: `ineq(states, controls, t, i, params) <= 0`.
        state_bounds: A pair, each of which broadcasts to (members, horizon, size).
        control_bounds: Likewise.
        eq: `eq(states, controls, t, i, params) == 0`.
        terminal_ineq: `terminal_ineq(states, i, params) <= 0`.
        terminal_eq: `terminal_eq(states, i, params) == 0`.
        change_cost: `change_cost(change, t, i, params)`.
        initial_control: An array that broadcasts to (members, size), or a function of `params`.

    Examples:
        >>> carts = gn.TrajectoryPopulation(
        ...     lambda state, control, t, i, _: state + control,
        ...     lambda states, controls, t, i, goals: (states[0][i, 0] - goals[i]) ** 2,
        ...     initial_state=np.zeros((2, 1)),
        ... )
        >>> found = gn.solve(gn.TrajectoryGame([carts]), [np.zeros((2, 1, 1))], np.array([1.0, 2]))
        >>> print(found.x[0].states.ravel().round(3))
        [1. 2.]
    """


class SharedState(eqx.Module):
    """A state that all players steer, each of them allowing for its own effect on it.

    It takes a place among the players, at which every function finds it in `states`. It needs no
    start and no weight. To limit it, use the game's shared constraints.

    Args:
        dynamics: `dynamics(states, controls, t, params)` returns its next value. Here `states`
            are those before the stage, its own among them.
        initial_state: A vector, or a function of `params`.

    Examples:
        >>> lake = gn.SharedState(lambda s, u, t, _: s["lake"] - u["boat"], initial_state=[9.0])
        >>> boat = gn.TrajectoryPlayer(None, lambda s, u, t, _: (u["boat"][0] - 2) ** 2)
        >>> fishery = gn.TrajectoryGame({"boat": boat, "lake": lake})
        >>> print(gn.solve(fishery, {"boat": np.zeros((2, 1))}).x["lake"].states.ravel().round(3))
        [7. 5.]
    """

    dynamics: Function
    initial_state: Any = eqx.field(kw_only=True)
    change_cost: ClassVar[None] = None


Agent = TrajectoryPlayer | TrajectoryPopulation | SharedState
STAGE, TERMINAL = ("states", "controls", "t", "params"), ("states", "params")


def shared_key(agents: Any) -> Any:
    """Where the shared state is among the players, or `None`."""
    return next((key for key in keys(agents) if isinstance(agents[key], SharedState)), None)


def check_agents(agents: Any) -> None:
    for key in keys(agents):
        agent, who = agents[key], label(key)
        if not isinstance(agent, Agent):
            raise TypeError(
                f"{who} is a {type(agent).__name__}, not a TrajectoryPlayer, a "
                "TrajectoryPopulation or a SharedState."
            )
        if agent.dynamics is not None and agent.initial_state is None:
            raise TypeError(f"{who} has `dynamics`, and so needs an `initial_state`.")
        if not isinstance(agent, SharedState):
            _check_steering(agent, who, shared_key(agents) is not None)
        elif key != shared_key(agents):
            raise ValueError(f"{who} is a second SharedState. Join the two in one vector.")
        else:
            check_function(agent.dynamics, f"`dynamics` of {who}", STAGE)


def _check_steering(agent: _Steering, who: str, has_shared_state: bool) -> None:
    def taking(*arguments: str) -> tuple[str, ...]:
        return *arguments[:-1], *["i"] * isinstance(agent, TrajectoryPopulation), "params"

    if agent.dynamics is not None or not has_shared_state:
        arguments = taking("state", "control", "t", "params")
        check_function(agent.dynamics, f"`dynamics` of {who}", arguments)
    elif agent.initial_state is not None or any(side is not None for side in agent.state_bounds):
        raise ValueError(
            f"{who} has no `dynamics`, and so no state for `initial_state` or `state_bounds`. "
            "Limit the SharedState with the game's `shared_ineq`."
        )
    check_function(agent.stage_cost, f"`stage_cost` of {who}", taking(*STAGE))
    check_functions(taking(*STAGE), who, ineq=agent.ineq, eq=agent.eq)
    terminal = ("terminal_cost", "terminal_ineq", "terminal_eq")
    check_functions(taking(*TERMINAL), who, **{name: getattr(agent, name) for name in terminal})
    check_functions(taking("change", "t", "params"), who, change_cost=agent.change_cost)
    for name in ("state_bounds", "control_bounds"):
        pair = getattr(agent, name)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"`{name}` of {who} must be a pair (lower, upper), not {pair!r}.")
        check_bounds(pair[0], pair[1], who)
