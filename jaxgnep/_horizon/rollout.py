"""The closed loop as one program."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._model.checks import blaming, check_functions
from .._model.data import for_functions
from .._model.lowering import complete_start
from .._model.players import Function
from .._model.trajectory import TrajectoryGame
from .._model.trajectory.agents import STAGE
from .._model.trajectory.motion import at_stage, by_field, by_player, next_states, own_states
from .._model.trajectory.start import origins
from .._runtime.compiler import compiled
from .._runtime.lowered import run
from .._runtime.reading import keyed_by_identity, read
from .._runtime.solve import announce_failure
from .._runtime.task import Task
from .._solution import Report, Solution, Stats, Status
from .._solvers.base import Solver, check_count
from .._transforms.control import scan, select
from .moment import Moment, check_game
from .shift import shifted


class Rollout(Report):
    """The result of `receding_horizon`. Each array has an axis over the steps.

    Attributes:
        x: Each player's `Trajectory`: the controls applied, and the states that they led to.
        success: Whether each step's solve succeeded. If not, its best iterate was applied.
        status: Each step's `Status`.
        stats: Each step's `Stats`.

    Examples:
        >>> print(gn.receding_horizon(road, controls, steps=4).success)
        [ True  True  True  True]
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
    plant: Function | None = None,
    schedule: Function | None = None,
) -> Rollout:
    """Solve, apply each player's first control, and solve again from there, `steps` times.

    Each solve starts from the last one, shifted by a stage. The `t` that the game's functions
    see counts from the beginning of the rollout, while bounds and terminal terms stay with the
    moving horizon. It is one `scan`, and can be differentiated. To run the loop yourself, use a
    `Planner`.

    Args:
        game: The `TrajectoryGame`.
        x0: The start of the first solve.
        params: As in `solve`.
        steps: The number of solves.
        solver: As in `solve`.
        tol: As in `solve`.
        throw: As in `solve`, if any step fails.
        plant: `plant(states, controls, t, params)` returns all the players' true next states. By
            default they follow the game's dynamics.
        schedule: `schedule(t, params)` returns the `params` of step `t`, for its solve and for
            `plant`. The players expect those to last.

    Returns:
        A `Rollout`.

    Examples:
        >>> print(gn.receding_horizon(road, controls, steps=4).x[0].states.ravel().round(3))
        [1. 2. 3. 4.]
    """
    check_game(game, "receding_horizon")
    check_count(steps, "steps", 1)
    check_functions(STAGE, plant=plant)
    check_functions(("t", "params"), schedule=schedule)
    task = Task.checked(game, x0, params, solver, tol)
    task = (keyed_by_identity if plant or schedule else read)(game, task)
    return announce_failure(_roll(task, int(steps), plant, schedule), throw, task.game)


@compiled
def _roll(task: Task, steps: int, plant: Function | None, schedule: Function | None) -> Rollout:
    game, times = task.game, jnp.arange(steps)
    assert isinstance(game, TrajectoryGame)
    agents, dtype = game.agents, jax.tree.leaves(task.x0)[0].dtype

    def params_at(t: Array) -> PyTree:
        with blaming("`schedule`"):
            return (schedule or (lambda _, params: params))(t, for_functions(task.params))

    def apply(now: Moment, plan: Solution, params: PyTree) -> tuple[Any, Rollout]:
        planned = by_field(agents, plan.x)[1]
        controls = at_stage(planned, 0)

        def with_copies(moment: Moment) -> PyTree:
            return by_field(agents, origins(moment.game(game), planned, params, dtype))[0]

        if plant is None:
            states = next_states(agents, with_copies(now), controls, now.time, params)
            states = own_states(agents, states)
        else:
            with blaming("`plant`"):
                states = plant(now.states, controls, now.time, params)
            states = now.checked(game, states, "What `plant` returns")
        then = now.after(states, controls)
        # A failed solve's multipliers can be huge, and would only mislead the next.
        zeros = jax.tree.map(jnp.zeros_like, plan.multipliers)
        start = shifted(plan.x, select(plan.success, plan.multipliers, zeros))
        moves = by_player(agents, with_copies(then), controls)
        return (then, *start), Rollout(moves, plan.success, plan.status, plan.stats)

    def step(carry: Any, t: Array) -> tuple[Any, Rollout]:
        (now, x0, multipliers), params = carry, params_at(t)
        later = replace(task, game=now.game(game), x0=x0, multipliers=multipliers, params=params)
        return apply(now, run(later), params)

    params = params_at(times[0])
    x0 = complete_start(game, task.x0, params)
    plan = run(replace(task, x0=x0, params=params))
    carry, first = apply(Moment.first(game, x0, params), plan, params)
    _, rest = scan(step, carry, times[1:])
    joined = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)
    return replace(joined, x=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2), joined.x))
