"""Where a closed loop stands, and the game that begins there."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._model.game import entries_of, keys, label, like
from .._model.inputs import cast
from .._model.players import Function
from .._model.trajectory import SharedState, TrajectoryGame
from .._model.trajectory.game import restated
from .._model.trajectory.motion import by_field, own_states
from .._model.trajectory.start import origins


class Moment(NamedTuple):
    """The containers are the players'."""

    time: Int[Array, ""]
    states: PyTree  # As the game's functions see them, without the copies of a shared state.
    controls: PyTree  # The last that were applied, where a cost reads them.

    @staticmethod
    def first(game: TrajectoryGame, x0: PyTree, params: PyTree) -> "Moment":
        """`x0` holds whole trajectories."""
        agents, dtype = game.agents, jax.tree.leaves(x0)[0].dtype
        states, controls = by_field(agents, origins(game, by_field(agents, x0)[1], params, dtype))
        return Moment(jnp.arange(1)[0], own_states(agents, states), controls)

    def after(self, states: PyTree, controls: PyTree) -> "Moment":
        read = [None if self.controls[k] is None else controls[k] for k in keys(self.controls)]
        return Moment(self.time + 1, states, like(self.controls, read))

    def game(self, game: TrajectoryGame) -> TrajectoryGame:
        """The game that begins here."""

        def later(function: Function | None, place: int = 2) -> Any:
            return function and (
                lambda *a: function(*a[:place], a[place] + self.time, *a[place + 1 :])
            )

        def moved(key: Any) -> Any:
            agent = game.agents[key]
            agent = replace(agent, initial_state=self.states[key], dynamics=later(agent.dynamics))
            if isinstance(agent, SharedState):
                return agent
            functions = {name: later(getattr(agent, name)) for name in ("stage_cost", "ineq", "eq")}
            change = {
                "change_cost": later(agent.change_cost, 1),
                "initial_control": self.controls[key],
            }
            return replace(agent, **functions, **change)

        agents = like(game.agents, map(moved, keys(game.agents)))
        return restated(game, agents, later, lambda function: function, weights=game.weights)

    def checked(self, game: TrajectoryGame, states: PyTree, what: str) -> PyTree:
        """A user's `states`, shaped like these. A dict may leave out players that have none."""
        if isinstance(self.states, dict) and isinstance(states, dict):
            states = {key: None for key, state in self.states.items() if state is None} | states
        entries = entries_of(game.agents, states, what)

        def like_own(key: Any, given: Any) -> Any:
            if (own := self.states[key]) is None:
                return None
            try:
                state = cast(given, own.dtype)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{what}, for {label(key)}, is no real array: {error}") from None
            if given is None or np.shape(state) != own.shape:
                found = None if given is None else np.shape(state)
                raise ValueError(f"{what} needs shape {own.shape} for {label(key)}, not {found}.")
            return state

        return like(game.agents, map(like_own, keys(game.agents), entries))


def check_game(game: Any, who: str) -> None:
    if not isinstance(game, TrajectoryGame):
        raise TypeError(f"`{who}` needs a TrajectoryGame, not a {type(game).__name__}.")
