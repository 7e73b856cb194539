"""The closed loop as users run it: one solve for each tick of a simulator or a robot."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._model.data import as_arrays, for_functions
from .._model.integers import fits
from .._model.layout import Multipliers
from .._model.lowering import complete_start
from .._model.objects import is_plain
from .._model.trajectory import TrajectoryGame
from .._model.trajectory.motion import at_stage, by_field
from .._native.choice import TICK
from .._runtime.compiler import compiled
from .._runtime.lowered import Lowered, run
from .._runtime.reading import read
from .._runtime.solve import announce_failure
from .._runtime.task import Task
from .._solution import Report, Solution, Status
from .._solvers.base import Solver
from .._transforms.control import select
from .._transforms.tracing import is_transformed
from .moment import Moment, check_game
from .shift import shifted


class Tick(Report):
    """The result of `Planner.step`.

    Attributes:
        controls: What each player is to apply now, which is the first stage of `plan`.
        plan: Each player's `Trajectory` from now on. After a failure it is the rest of the last
            good plan, padded with that plan's last stage, or else the solve's best iterate.
        remaining: How many stages of `plan` come from a solve that succeeded.
        success: Whether this tick's solve succeeded.
        status: Its `Status`.
        solution: Its whole `Solution`.

    Examples:
        >>> tick = gn.Planner(road, controls).step([np.zeros(1)])
        >>> print(tick.success, tick.remaining, tick.controls[0].round(3))
        True 3 [1.]
    """

    controls: PyTree
    plan: PyTree
    remaining: Int[Array, ""]
    success: Bool[Array, ""]
    status: Status
    solution: Solution


class _Memory(NamedTuple):
    """What one tick leaves for the next."""

    moment: Moment
    x: PyTree  # The rest of the last good plan.
    multipliers: Multipliers
    remaining: Int[Array, ""]
    starts_cold: Bool[Array, ""]  # Even if some of that plan is left.


class Planner:
    """Plans again at each tick of your own loop, from the states that you measure.

    A tick starts from the last good plan, shifted to the present. After a failure that may be the
    start's fault, the next tick starts from `x0`. Only the first one compiles.
    The `t` that the game's functions see counts the ticks, and `change_cost` takes it that the
    last tick's controls were applied.

    Args:
        game: The `TrajectoryGame`.
        x0: As in `solve`. It is also the start whenever no good plan is left.
        params: As in `solve`.
        solver: As in `solve`.
        tol: As in `solve`.

    Examples:
        >>> planner = gn.Planner(road, controls)
        >>> print(planner.step([np.array([9.5])]).controls[0].round(3))
        [0.5]
    """

    def __init__(
        self,
        game: TrajectoryGame,
        x0: PyTree,
        params: PyTree = None,
        *,
        solver: Solver | None = None,
        tol: ArrayLike | None = None,
    ) -> None:
        check_game(game, "Planner")
        task = Task.checked(game, x0, params, solver, tol)
        self._game, self._task = game, replace(task, params=_like_the_first(params, task))
        self._first = self._memory = _blank(read(game, self._task))

    def step(self, states: PyTree, params: PyTree = None) -> Tick:
        """Solve from `states`. A failure also gives a `RuntimeWarning`.

        Args:
            states: Each player's measured state, in the players' container. `None` for a player
                that has no state of its own.
            params: New values, shaped like the first. They last until others are given.

        Returns:
            This tick's `Tick`.
        """
        if is_transformed():
            raise TypeError(
                "A Planner remembers its last plan, so it cannot run under `jit`, `vmap` or "
                "`grad`. There, use `receding_horizon`, or `solve` and `shift_plan`."
            )
        task, memory = self._task, self._memory
        assert isinstance(task.game, TrajectoryGame)
        states = memory.moment.checked(task.game, jax.device_get(states), "`states`")
        if params is not None:
            task = replace(task, params=_like_the_first(params, task))
        memory = memory._replace(moment=memory.moment._replace(states=states))
        self._task, (self._memory, tick) = task, _tick(read(self._game, task), memory)
        announce_failure(tick.solution, False, task.game)
        return tick

    def reset(self) -> None:
        """Forget the plan and the time, for a new run. That does not compile again."""
        self._memory = self._first


@compiled
def _blank(task: Task) -> _Memory:
    assert isinstance(task.game, TrajectoryGame)
    lowered = Lowered(task)
    x, rows, bounds = lowered.problem.zeros()
    multipliers = lowered.layout.unflatten_multipliers(rows, bounds, bounds)
    moment = Moment.first(task.game, lowered.task.x0, for_functions(task.params))
    return _Memory(moment, lowered.layout.unflatten(x), multipliers, jnp.int32(0), jnp.array(False))


@partial(compiled, name=TICK)
def _tick(task: Task, memory: _Memory) -> tuple[_Memory, Tick]:
    assert isinstance(task.game, TrajectoryGame)
    game, has_plan = memory.moment.game(task.game), memory.remaining > 0
    x0 = complete_start(game, task.x0, for_functions(task.params))
    zeros = jax.tree.map(jnp.zeros_like, memory.multipliers)
    cold = x0, zeros if task.multipliers is None else task.multipliers
    warm, is_warm = (memory.x, memory.multipliers), has_plan & ~memory.starts_cold
    x0, multipliers = select(is_warm, warm, cold)
    solution = run(replace(task, game=game, x0=x0, multipliers=multipliers))

    found = solution.x, solution.multipliers
    plan, multipliers = select(has_plan & ~solution.success, warm, found)
    horizon = jax.tree.leaves(plan)[0].shape[-2]
    remaining = jnp.where(solution.success, horizon, memory.remaining)
    controls = at_stage(by_field(game.agents, plan)[1], 0)
    moment = memory.moment.after(memory.moment.states, controls)
    tick = Tick(controls, plan, remaining, solution.success, solution.status, solution)
    # An infeasible or unmeasured tick says nothing against the plan. The two starts take turns.
    blames_start = (solution.status == Status.stalled) | (solution.status == Status.step_limit)
    left, starts_cold = jnp.maximum(remaining - 1, 0), is_warm & blames_start
    return _Memory(moment, *shifted(plan, multipliers), left, starts_cold), tick


def _like_the_first(params: PyTree, task: Task) -> PyTree:
    """With the types of the task's own, since any other would compile the step again."""
    dtype = jax.tree.leaves(task.x0)[0].dtype
    params = as_arrays(params, "params", keep_ranges=True)
    found, wanted = (jax.tree.structure(tree) for tree in (params, task.params))
    if found != wanted:  # type: ignore[operator]
        raise ValueError(f"`params` must keep the structure {wanted}, but has {found}.")

    def convert(path: Any, new: Any, old: Any) -> Any:
        name = f"`params{jax.tree_util.keystr(path)}`"
        if is_plain(old) and is_plain(new):
            return new
        if eqx.is_array(old) and isinstance(new, int | float):
            new = np.asarray(new if isinstance(new, float) or fits(new) else float(new))
        if not (eqx.is_array(old) and eqx.is_array(new)):
            if eqx.is_array(old) or eqx.is_array(new) or new != old:
                raise ValueError(f"{name} was {old!r}, and cannot become {new!r} in a Planner.")
            return old
        if jax.typeof(new) == jax.typeof(old) and not jax.typeof(old).weak_type:
            return new
        if new.shape != old.shape or not np.can_cast(new.dtype, old.dtype, "same_kind"):
            raise ValueError(
                f"{name} was {old.dtype} of shape {old.shape}, and cannot become {new.dtype} of "
                f"shape {new.shape} in a Planner."
            )
        if not jax.typeof(old).weak_type:
            return np.asarray(new, old.dtype)
        if old.ndim == 0 and old.dtype.kind == "i":  # A Python integer mixes with any dtype.
            return jnp.asarray(int(new))
        return np.asarray(new, dtype if old.dtype.kind == "f" else old.dtype)

    return jax.tree.map_with_path(convert, params, task.params)
