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
from .compiler import compiled
from .task import Task

_run = compiled(Task.run)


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

    Returns:
        A `Solution`.

    Examples:
        >>> print(gn.solve(game, x0, params).x[0].round(3))
        [4.5 3.5]
        >>> print(jax.grad(lambda p: gn.solve(game, x0, p).x[0][0])(params)["cap"].round(3))
        0.5
    """
    task = Task.of(game, x0, params, solver, tol)
    solution = _run(replace(task, history=bool(history), log=bool(log)) if history or log else task)
    if is_concrete(solution.success) and np.asarray(solution.success):
        return solution
    if is_concrete(solution):
        check_values(*for_functions((task.game, solution.x, task.params)))
    return announce_failure(solution, throw)


def announce_failure(solution: Any, throw: bool) -> Any:
    """Warn or raise, on behalf of the entry point that calls this."""
    if is_concrete(solution.success) and np.asarray(solution.success).all():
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
        if throw:
            raise RuntimeError(f"{which} {describe(*first)}")
        warnings.warn(f"{which} {describe(*first)}", RuntimeWarning, stacklevel=3)
    return solution
