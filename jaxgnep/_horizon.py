"""Receding-horizon play of a trajectory game."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from ._control import scan
from ._model.data import for_functions
from ._model.game import keys, like
from ._model.trajectory import Trajectory, TrajectoryGame, initial_state, next_state
from ._platform.compiler import compiled
from ._solution import Report, Solution, Stats, Status
from ._solve import announce_failure
from ._solvers.base import Solver, check_count
from ._task import Task


class Rollout(Report):
    """The result of `receding_horizon`. Each array has a leading axis over the steps.

    Attributes:
        x: Each player's `Trajectory`: the controls applied, and the states that they led to.
        success: Whether each step's solve succeeded. If not, its best iterate was applied.
        status: Each step's `Status`.
        stats: Each step's `Stats`.
    """

    x: PyTree
    success: Bool[Array, " steps"]
    status: Status
    stats: Stats


def receding_horizon(
    game: TrajectoryGame,
    x0: PyTree,
    params: PyTree = None,
    *,
    steps: int,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    throw: bool = False,
) -> Rollout:
    """Solve, apply each player's first control, and solve again from there, `steps` times.

    Each solve starts from the last one, shifted by a stage. The `t` that the game's functions
    see counts from the beginning of the rollout, while bounds stay with the moving horizon. It
    is one `scan`, and can be differentiated. The other arguments are those of `solve`.
    """
    if not isinstance(game, TrajectoryGame):
        raise TypeError(f"`receding_horizon` needs a TrajectoryGame, not a {type(game).__name__}.")
    check_count(steps, "steps", 1)
    return announce_failure(_roll(Task.of(game, x0, params, solver, tol), int(steps)), throw)


@compiled
def _roll(task: Task, steps: int) -> Rollout:
    game, params = task.game, for_functions(task.params)
    assert isinstance(game, TrajectoryGame)
    names, dtype = keys(game.agents), jax.tree.leaves(task.x0)[0].dtype

    def apply(states: list[Array], t: Array, plan: Solution) -> tuple[Any, Rollout]:
        moves = []
        for key, state in zip(names, states, strict=True):
            control = plan.x[key].controls[0]
            after = next_state(game.agents[key], key, state, control, t, params)
            moves.append(Trajectory(after, control))
        # A failed solve's multipliers can be huge, and would only mislead the next.
        multipliers = jax.tree.map(lambda m: jnp.where(plan.success, m, 0), plan.multipliers)
        start = jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), (plan.x, multipliers))
        record = Rollout(like(game.agents, moves), plan.success, plan.status, plan.stats)
        return ([move.states for move in moves], *start), record

    def step(carry: Any, t: Array) -> tuple[Any, Rollout]:
        states, x0, multipliers = carry
        later = replace(task, game=_from(game, states, t), x0=x0, multipliers=multipliers)
        return apply(states, t, later.run())

    times = jnp.arange(steps)
    states = [initial_state(game.agents[key], key, params, dtype) for key in names]
    carry, first = apply(states, times[0], task.run())
    _, rest = scan(step, carry, times[1:])
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


def _from(game: TrajectoryGame, states: list[Array], time: Array) -> TrajectoryGame:
    def later(function: Any) -> Any:
        return function and (lambda state, control, t, p: function(state, control, t + time, p))

    def moved(key: Any, state: Array) -> Any:
        agent = game.agents[key]
        functions = {
            name: later(getattr(agent, name)) for name in ("dynamics", "stage_cost", "ineq")
        }
        return replace(agent, initial_state=state, **functions)

    agents = like(game.agents, map(moved, keys(game.agents), states))
    return TrajectoryGame(agents, shared_ineq=later(game.stage_ineq), dense_limit=game.dense_limit)
