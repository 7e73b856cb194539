"""Games over time, as users state them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..checks import check_functions
from ..game import DENSE_LIMIT, Game, as_container, keys, like
from ..players import Function
from .agents import STAGE, TERMINAL, Agent, check_agents
from .statement import Horizon, Role, Span


class TrajectoryGame(Game):
    """An open-loop game over a horizon, solved stage by stage in time linear in the horizon.

    A start holds each player's controls, of shape (horizon, size), which sets the horizon; or a
    whole `Trajectory`. A solution holds a `Trajectory` for each player. The equilibrium is the
    variational one.

    The multipliers `eq` are those of the dynamics. Where constraints of one kind come from several
    arguments, their multipliers are a named tuple of `dynamics`, `stage` and `terminal`.

    Args:
        players: A list, tuple or dict of `TrajectoryPlayer`s and `TrajectoryPopulation`s, and at
            most one `SharedState`.
        shared_ineq: `shared_ineq(states, controls, t, params) <= 0` at every stage.
        dense_limit: As for `Game`. It matters only to `ALM` and to some of the diagnostics.
        shared_eq: `shared_eq(states, controls, t, params) == 0` at every stage.
        terminal_ineq: `terminal_ineq(states, params) <= 0` binds every player at the last stage.
        terminal_eq: `terminal_eq(states, params) == 0`, likewise.
        weights: As for `Game`. The lower a player's weight, the more it gives way.

    Attributes:
        agents: The players that were given. `players` holds them as plain ones.
        stage_ineq: The `shared_ineq` that was given, which takes one stage.
        stage_eq: Likewise.

    Examples:
        >>> slow = gn.TrajectoryGame(road.agents, shared_ineq=lambda s, u, t, _: u[0] - 0.5)
        >>> print(gn.solve(slow, controls).x[0].states.ravel().round(3))
        [0.5 1.  1.5]
    """

    agents: Any
    stage_ineq: Function | None
    stage_eq: Function | None
    terminal_ineq: Function | None
    terminal_eq: Function | None

    def __init__(
        self,
        players: Sequence[Agent] | Mapping[Any, Agent],
        *,
        shared_ineq: Function | None = None,
        dense_limit: int = DENSE_LIMIT,
        shared_eq: Function | None = None,
        terminal_ineq: Function | None = None,
        terminal_eq: Function | None = None,
        weights: Any = None,
    ) -> None:
        self.agents = as_container(players)
        self.stage_ineq, self.stage_eq = shared_ineq, shared_eq
        self.terminal_ineq, self.terminal_eq = terminal_ineq, terminal_eq
        check_agents(self.agents)
        check_functions(STAGE, shared_ineq=shared_ineq, shared_eq=shared_eq)
        check_functions(TERMINAL, terminal_ineq=terminal_ineq, terminal_eq=terminal_eq)
        plain = plainly(self, Horizon(self.agents))
        super().__init__(**plain, weights=weights, dense_limit=dense_limit)


def plainly(game: TrajectoryGame, span: Span) -> dict[str, Any]:
    """The arguments of a `Game` over `span`, but for the weights."""
    return {
        "players": like(game.agents, [Role(span, key).player() for key in keys(game.agents)]),
        "shared_ineq": Role(span).constraints(game.stage_ineq, game.terminal_ineq),
        "shared_eq": Role(span).constraints(game.stage_eq, game.terminal_eq),
    }


def restated(
    game: TrajectoryGame, agents: Any, at_stage: Any, at_the_end: Any, **rest: Any
) -> TrajectoryGame:
    """With other players, and with the shared constraints wrapped by the two functions."""
    return TrajectoryGame(
        agents,
        shared_ineq=game.stage_ineq and at_stage(game.stage_ineq),
        shared_eq=game.stage_eq and at_stage(game.stage_eq),
        terminal_ineq=game.terminal_ineq and at_the_end(game.terminal_ineq),
        terminal_eq=game.terminal_eq and at_the_end(game.terminal_eq),
        dense_limit=game.dense_limit,
        **rest,
    )
