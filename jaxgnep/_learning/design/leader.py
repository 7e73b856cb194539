"""The leader's problem as it was stated."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._core.problem import Problem
from ..._model.checks import blaming
from ..._model.data import for_functions
from ..._model.game import Game
from ..._model.lifting import lift_blocks
from ..._model.lowering import complete_start, condensed, lower_dense
from ..._model.sparse import with_crowds
from ..._runtime.task import Task
from ..._solution import Solution
from ..._solvers.base import Solver

Function = Callable[[Solution, PyTree], Any]

DENSE = 200  # Followers with more variables and constraints than this make a sparse problem.


class Leader(eqx.Module):
    """A `choice` is the part of `params` that it sets, and `rest` is the other part."""

    game: Game
    x0: PyTree
    rest: PyTree
    objective: Function
    ineq: Function | None
    eq: Function | None
    lower: PyTree
    upper: PyTree
    solver: Solver | None
    tol: ArrayLike | None
    identity: object = eqx.field(static=True)  # Of the game, so that a new one is read afresh.

    def params(self, choice: PyTree) -> PyTree:
        return eqx.combine(choice, for_functions(self.rest))

    def task(self, choice: PyTree, start: PyTree = None) -> Task:
        """The followers' game."""
        start = self.x0 if start is None else start
        task = Task.checked(
            for_functions(self.game), start, self.params(choice), self.solver, self.tol
        )
        return task.with_known_pattern()

    def value(self, solution: Solution, choice: PyTree) -> Float[Array, ""]:
        with blaming("`objective`"):
            value = jnp.asarray(self.objective(solution, self.params(choice)))
        if value.shape:
            raise ValueError(f"`objective` must return a scalar, but returned shape {value.shape}.")
        return value

    def conditions(self, choice: PyTree) -> Problem:
        """The followers' optimality conditions, with their kinks lifted."""
        task = for_functions(self.task(choice))
        game, x0 = condensed(task.game, complete_start(task.game, task.x0, task.params))
        problem = lower_dense(game, x0, task.params)[0]
        if problem.kinks is not None:
            return lift_blocks(problem, game, x0, task.params, _is_large(problem))
        return with_crowds(problem) if _is_large(problem) else problem


def _is_large(problem: Problem) -> bool:
    """Kinks count, whether or not they are lifted."""
    kinks = 0 if problem.kinks is None else problem.kinks.size
    return problem.lower.size + problem.is_equality.size + kinks > DENSE
