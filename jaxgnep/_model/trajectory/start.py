"""From the controls of a start to whole trajectories."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._transforms.control import scan
from ..game import keys, label, like
from ..lowering import complete_start
from .agents import SharedState, Trajectory, TrajectoryPopulation
from .game import TrajectoryGame
from .motion import at_stage, by_field, by_player, next_states, origin


@complete_start.register
def _complete(game: TrajectoryGame, x0: PyTree, params: PyTree) -> PyTree:
    agents, names = game.agents, keys(game.agents)
    controls = like(agents, [_controls(agents[key], key, x0[key]) for key in names])
    given = [x0[key].states if isinstance(x0[key], Trajectory) else None for key in names]
    # The problem of a shared state alone has no controls.
    arrays = jax.tree.leaves(controls) or jax.tree.leaves(given)
    if not arrays:
        raise ValueError("A TrajectoryGame needs a player with controls, to set the horizon.")
    if len(horizons := {array.shape[-2] for array in arrays}) != 1:
        raise ValueError(f"The players' starts have different horizons: {sorted(horizons)}.")
    (horizon,), dtype = horizons, arrays[0].dtype
    first = by_field(agents, origins(game, controls, params, dtype))[0]
    for key, states in zip(names, given, strict=True):
        *members, size = first[key].shape
        if states is not None and states.shape != (*members, horizon, size):
            raise ValueError(
                f"The start of {label(key)} needs one state for each control, so shape "
                f"{(*members, horizon, size)}, but has shape {states.shape}."
            )
    if any(states is None for states in given):
        rolled = roll_out(game, first, controls, params)
        given = [rolled[k] if own is None else own for k, own in zip(names, given, strict=True)]
    return by_player(agents, like(agents, given), controls)


def origins(game: TrajectoryGame, controls: PyTree, params: PyTree, dtype: Any) -> PyTree:
    """What comes before the first stage, for each player."""
    agents, first = game.agents, at_stage(controls, 0)
    return like(agents, [origin(agents, key, first[key], params, dtype) for key in keys(agents)])


def roll_out(game: TrajectoryGame, first: PyTree, controls: PyTree, params: PyTree) -> PyTree:
    """The states to which the controls lead."""

    def advance(states: PyTree, stage: tuple[PyTree, Array]) -> tuple[PyTree, PyTree]:
        return (next_states(game.agents, states, *stage, params),) * 2

    def finite(states: Array, first: Array) -> Array:
        """Unstable dynamics can overflow, and any finite states will do for a start."""
        return jnp.moveaxis(jnp.where(jnp.isfinite(states).all(), states, first[None]), 0, -2)

    stacks = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), controls)
    times = jnp.arange(len(jax.tree.leaves(stacks)[0]))
    return jax.tree.map(finite, scan(advance, first, (stacks, times))[1], first)


def _controls(agent: Any, key: Any, given: Any) -> Array | None:
    controls = given.controls if isinstance(given, Trajectory) else given
    if isinstance(agent, SharedState):
        if controls is not None:
            raise ValueError(f"{label(key)} is a SharedState, which has no controls. Give it None.")
        return None
    axes = ["members"] * isinstance(agent, TrajectoryPopulation) + ["horizon", "size"]
    if getattr(controls, "ndim", None) != len(axes):
        raise ValueError(
            f"The start of {label(key)} must be its controls, of shape ({', '.join(axes)}), or a "
            f"Trajectory, but has shape {jax.tree.map(np.shape, given)}."
        )
    return controls
