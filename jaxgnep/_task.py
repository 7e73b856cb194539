"""One solve, from the user's arguments to a `Solution`, in steps that a batch can take apart."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ._control import constant
from ._implicit import Recipe, differentiable
from ._kkt import KKT
from ._model.game import Game
from ._model.inputs import as_strategies, as_traced, working_dtype
from ._model.layout import Layout, Multipliers
from ._model.lowering import lower
from ._problem import Point, Problem
from ._solution import Solution, Status
from ._solvers.accelerated import AcceleratedALM
from ._solvers.base import Record, Solver, State, check_range


class Task(eqx.Module):
    """The arguments of `solve`, checked, and with every number an array."""

    game: Game
    x0: PyTree
    multipliers: Multipliers | None
    params: PyTree
    solver: Solver
    tol: Any
    history: bool = eqx.field(default=False, static=True)
    log: bool = eqx.field(default=False, static=True)

    @staticmethod
    def of(
        game: Game, x0: PyTree, params: PyTree, solver: Solver | None = None, tol: Any = None
    ) -> "Task":
        if not isinstance(game, Game):
            raise TypeError(f"The first argument must be a Game, not a {type(game).__name__}.")
        if not isinstance(solver, Solver | None):
            raise TypeError(f"`solver` must be None or an instance such as ALM(), not {solver!r}.")
        check_range(tol, "tol", "positive", lambda value: (value > 0) & (value < np.inf))
        x0, multipliers = (x0.x, x0.multipliers) if isinstance(x0, Solution) else (x0, None)
        dtype = working_dtype(x0, params)
        game, params, solver, tol = as_traced((game, params, solver or _DEFAULT, tol), dtype)
        return Task(game, as_strategies(game, x0, dtype), multipliers, params, solver, tol)

    def run(self) -> Solution:
        lowered = Lowered(self)
        return lowered.solution(lowered.advance(lowered.init()).record)


_DEFAULT = AcceleratedALM()


class Lowered:
    """A task as a flat problem and a method. It lives only while a program is being traced."""

    recipe: Recipe
    layout: Layout
    problem: Problem

    def __init__(self, task: Task) -> None:
        task = replace(task, x0=constant(task.x0), multipliers=constant(task.multipliers))

        def build() -> Problem:
            problem, self.layout = lower(task.game, task.x0, task.params)
            return problem

        with jax.default_matmul_precision("highest"):
            self.recipe = eqx.filter_closure_convert(build)
        self.task, self.problem = task, constant(self.recipe)()

    def start(self) -> Point:
        x = self.layout.flatten(self.task.x0)
        if self.task.multipliers is None:
            return self.problem.zeros()._replace(x=x)
        return self.layout.warm_start(x, self.task.multipliers)

    def kkt(self) -> KKT:
        """The KKT system at the start."""
        return KKT(self.problem, *self.start()[:2])

    def init(self) -> State:
        task, problem, start, method = self.task, self.problem, self.start(), self._method()
        record = Record.begin(start, self._tol(), method.iterates * task.history, task.log)
        invalid = ~(problem.is_valid & jnp.isfinite(start.x).all())
        record = replace(record.explain(invalid, Status.not_finite), done=invalid)
        with jax.default_matmul_precision("highest"):
            return method.init(problem, record.point, task.multipliers is not None, record)

    def advance(self, state: State, steps: Int[Array, ""] | int = 2**30) -> State:
        with jax.default_matmul_precision("highest"):
            return self._method().advance(self.problem, state, steps)

    def solution(self, record: Record) -> Solution:
        x, rows, bounds = differentiable(self.recipe, record.point, record.solved)
        lower, upper = jnp.where(bounds < 0, -bounds, 0), jnp.where(bounds > 0, bounds, 0)
        return Solution(
            x=self.layout.unflatten(x),
            multipliers=self.layout.unflatten_multipliers(rows, lower, upper),
            success=record.solved,
            status=record.status,
            residuals=record.residuals,
            stats=record.stats,
            history=record.history,
        )

    def _method(self) -> Any:
        return constant(self.task.solver)._method(self.problem, self.layout)

    def _tol(self) -> Float[Array, ""]:
        tol = self.problem.precision.tol if self.task.tol is None else constant(self.task.tol)
        return jnp.asarray(tol, self.problem.lower.dtype)
