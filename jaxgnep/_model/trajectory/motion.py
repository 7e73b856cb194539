"""The states of one stage: where they begin, how they move, and what functions see of them.

Each player carries its own copy of a shared state at the end of its own state. The copies obey the
same dynamics, so they agree, but a player's controls move its own copy in its own problem.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._transforms.meshes import whole
from ..blocks import Index
from ..checks import blaming
from ..game import keys, label, like
from ..responses import member_of
from .agents import SharedState, Trajectory, TrajectoryPopulation, shared_key


def member_arguments(i: Index) -> tuple[Array, ...]:
    return () if i is None else (i,)


def own_initial_state(agents: Any, key: Any, params: PyTree, dtype: Any) -> Array | None:
    """Without the copy of a shared state."""
    agent, what = agents[key], f"`initial_state` of {label(key)}"
    if agent.initial_state is None:
        return None
    state = _evaluated(agent.initial_state, what, params, dtype)
    if isinstance(agent, TrajectoryPopulation):
        if state.ndim != 2:
            raise ValueError(f"{what} must have shape (members, size), not {state.shape}.")
    elif state.ndim != 1:
        raise ValueError(f"{what} must be a vector, not {state.shape}.")
    return state


def origin(agents: Any, key: Any, control: Array | None, params: PyTree, dtype: Any) -> Trajectory:
    """What comes before the first stage. It has a control, like `control`, if a cost reads that."""
    agent, shared = agents[key], shared_key(agents)
    state = own_initial_state(agents, key, params, dtype)
    if control is None:
        return Trajectory(state, None)  # type: ignore[arg-type]
    members = control.shape[:-1]
    if state is not None and state.shape[:-1] != members:
        raise ValueError(
            f"`initial_state` of {label(key)} has {len(state)} members, but its start has "
            f"{members[0]}."
        )
    if shared is not None:
        copy: Any = own_initial_state(agents, shared, params, dtype)
        state = joined(state, jnp.broadcast_to(copy, (*members, copy.size)))
    if agent.change_cost is None:
        return Trajectory(state, None)  # type: ignore[arg-type]
    what, given = f"`initial_control` of {label(key)}", agent.initial_control
    last = _evaluated(0 if given is None else given, what, params, dtype)
    with blaming(what):
        return Trajectory(state, jnp.broadcast_to(last, control.shape))  # type: ignore[arg-type]


def joined(own: Array | None, copy: Array) -> Array:
    return copy if own is None else jnp.concatenate([own, copy], axis=-1)


def own_states(agents: Any, states: PyTree) -> PyTree:
    """Without the copies of a shared state. A player with no state of its own has `None`."""
    if (shared := shared_key(agents)) is None:
        return states

    def own(key: Any) -> Array | None:
        if key == shared:
            return states[key]
        return agents[key].dynamics and states[key][..., : -states[shared].shape[-1]]

    return like(agents, map(own, keys(agents)))


def seen_by(agents: Any, states: PyTree, key: Any, i: Index) -> PyTree:
    """The `states` for a function of one player, or for a shared constraint if `key` is `None`.

    A shared constraint must move with each player's copy as that player's own functions do. So it
    sees the shared state plus all the copies' departures from it.
    """
    if (shared := shared_key(agents)) is None:
        return states
    common = states[shared]
    if key is None:
        copies = [states[k][..., -common.size :].reshape(-1, common.size) for k in keys(agents)]
        common = common + jnp.sum(jnp.concatenate(copies) - common[None], axis=0)
    else:
        common = member_of(states[key], i)[-common.size :]
    own = own_states(agents, states)
    return like(agents, [common if k == shared else own[k] for k in keys(agents)])


def next_state(
    agents: Any, key: Any, i: Index, before: PyTree, controls: PyTree, t: Array, params: PyTree
) -> Float[Array, " state"]:
    """Of one player. Without a shared state, it reads only that player's entries."""

    def moved(key: Any, state: Array, *arguments: Any) -> Array:
        with blaming(f"`dynamics` of {label(key)}"):
            following = whole(jnp.asarray(agents[key].dynamics(*arguments, params), state.dtype))
        if following.shape != state.shape:
            raise ValueError(
                f"`dynamics` of {label(key)} returns shape {following.shape} for a state of shape "
                f"{state.shape}."
            )
        return following

    states, shared, own = seen_by(agents, before, key, i), shared_key(agents), None
    if agents[key].dynamics is not None and not isinstance(agents[key], SharedState):
        state, control = member_of((states[key], controls[key]), i)
        own = moved(key, state, state, control, t, *member_arguments(i))
    if shared is None:
        return own  # type: ignore[return-value]
    return joined(own, moved(shared, states[shared], states, controls, t))


def next_states(agents: Any, before: PyTree, controls: PyTree, t: Array, params: PyTree) -> PyTree:
    def of_entry(key: Any) -> Array:
        def member(i: Index) -> Array:
            return next_state(agents, key, i, before, controls, t, params)

        if not isinstance(agents[key], TrajectoryPopulation):
            return member(None)
        return jax.vmap(member)(jnp.arange(len(before[key])))

    return like(agents, map(of_entry, keys(agents)))


def by_field(agents: Any, x: PyTree) -> tuple[PyTree, PyTree]:
    """All players' states, and all their controls."""
    entries = [x[key] for key in keys(agents)]
    return like(agents, [e.states for e in entries]), like(agents, [e.controls for e in entries])


def by_player(agents: Any, states: PyTree, controls: PyTree) -> PyTree:
    return like(agents, [Trajectory(states[key], controls[key]) for key in keys(agents)])


def at_stage(x: PyTree, t: Any) -> PyTree:
    """Trajectories, or parts of them, at one stage."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., t, :], x)


def _evaluated(value: Any, what: str, params: PyTree, dtype: Any) -> Array:
    with blaming(what):
        return whole(jnp.asarray(value(params) if callable(value) else value, dtype))
