"""The main entry point."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._model.data import for_functions
from .._model.game import Game
from .._model.lowering import check_values
from .._solution import Solution, describe, is_concrete
from .._solvers.base import Solver
from .._stall import Stall, cause_of
from .._transforms.tracing import is_transformed
from .compiler import compiled
from .kinks import all_hold, lifting_if_needed, remarks_on
from .lowered import run
from .task import Task

_run = compiled(run)


def solve(
    game: Game,
    x0: PyTree,
    params: PyTree = None,
    *,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    throw: bool = False,
    history: bool = False,
    log: bool = False,
    smoothing: ArrayLike | None = None,
) -> Solution:
    """Find a KKT point of a game, in one compiled program.

    Works under `jit`, `vmap`, `grad`, `jvp` and `scan`. The program is compiled for each set of
    shapes, and games whose functions differ only in their floats share it.

    Args:
        game: The `Game`.
        x0: A start in the players' container, which sets each strategy's shape and the dtype.
            Or an earlier `Solution`, whose multipliers are then used too.
        params: Any pytree, or a plain object. It is handed to the game's functions.
        solver: `None` for `AcceleratedALM()`, or `ALM()` for the paper's method.
        tol: The limit on each error, relative to its own terms; with `ALM()`, on the paper's
            residuals. By default 1e-8 in float64 and 1e-4 in float32.
        throw: Raise a `RuntimeError` if the solve fails. Otherwise a failure outside any
            transformation gives a `RuntimeWarning`, and inside one shows only in `success`.
        history: Return each iterate's residuals in `Solution.history`.
        log: Print them as the solve runs.
        smoothing: A number such as 1e-2, with no unit. The solution stays exact, and its derivative
            is that of the game with its bounds, constraints and kinks rounded by so much.

    Returns:
        A `Solution`.

    Examples:
        >>> print(gn.solve(game, x0, params).x[0].round(3))
        [4.5 3.5]
        >>> print(jax.grad(lambda p: gn.solve(game, x0, p).x[0][0])(params)["cap"].round(3))
        0.5
    """
    task = Task.of(game, x0, params, solver, tol, is_transformed() or bool(log), smoothing)
    task = replace(task, history=bool(history), log=bool(log)) if history or log else task
    solution = lifting_if_needed(_run, task, lambda found: found.success)
    if all_hold(solution.success):
        return solution
    if is_concrete(solution):
        check_values(*for_functions((task.game, solution.x, task.params)))
    return announce_failure(solution, throw, task.game)


def announce_failure(solution: Any, throw: bool, game: Game) -> Any:
    """Warn or raise, on behalf of the entry point that calls this."""
    if all_hold(solution.success):
        return solution
    if not is_concrete(solution):
        return solution.status.error_if(solution, ~solution.success) if throw else solution
    failed = np.flatnonzero(~np.asarray(solution.success))
    if failed.size:
        first = jax.tree.map(
            lambda leaf: np.ravel(leaf)[failed[0]], (solution.status, solution.stats)
        )
        which = "The solve failed."
        if solution.success.ndim:
            which = f"{failed.size} of {solution.success.size} solves failed, first {failed[0]}."
        message = f"{which} {describe(*first)}"
        message += remarks_on(game) if cause_of(first[1].rho_max) == Stall.KINK else ""
        if throw:
            raise RuntimeError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return solution
