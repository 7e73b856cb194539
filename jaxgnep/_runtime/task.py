"""One solve, from the user's arguments to a `Solution`."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.implicit import Recipe, differentiable
from .._core.linearization import KKT
from .._core.problem import Point, Problem
from .._model.data import as_arrays, for_functions, with_static_indices
from .._model.game import Game
from .._model.inputs import as_strategies, as_traced, working_dtype
from .._model.layout import Layout, Multipliers
from .._model.lowering import complete_start, lower
from .._native.region import natively
from .._program.closure import Closure
from .._solution import Solution, Status
from .._solvers.accelerated import AcceleratedALM
from .._solvers.base import Method, Record, Solver, State, check_range
from .._transforms.control import batched_with, constant, in_any_member, while_loop
from .._transforms.meshes import on_the_mesh, split_like, whole
from .._transforms.shards import vary, varying_axes
from .._transforms.tracing import is_traced
from .reading import read

# Of whether a member is done, the passes so far, and those for which it has been done.
Interrupt = Callable[[Bool[Array, ""], Int[Array, ""], Int[Array, ""]], Bool[Array, ""]]


class Task(eqx.Module):
    """The arguments of `solve`, checked, and with every number an array."""

    game: Game
    x0: PyTree
    multipliers: Multipliers | None
    params: PyTree
    solver: Solver
    tol: Any
    is_warm: Bool[Array, ""] | None = None  # By default, whether there are `multipliers`.
    history: bool = eqx.field(default=False, static=True)
    log: bool = eqx.field(default=False, static=True)
    identity: object = eqx.field(default=None, static=True)  # Of a game that is not recorded.

    @staticmethod
    def of(
        game: Game, x0: PyTree, params: PyTree, solver: Solver | None = None, tol: Any = None
    ) -> "Task":
        """Ready to be an argument of a compiled function."""
        return read(game, Task.checked(game, x0, params, solver, tol).with_known_pattern())

    @staticmethod
    def checked(
        game: Game,
        x0: PyTree,
        params: PyTree,
        solver: Solver | None,
        tol: Any,
        batched: bool = False,
    ) -> "Task":
        check_game(game)
        solver = _checked(solver)
        check_range(tol, "tol", "positive", lambda value: (value > 0) & (value < np.inf))
        x0, multipliers = (x0.x, x0.multipliers) if isinstance(x0, Solution) else (x0, None)
        x0, params = as_arrays(x0, "x0"), as_arrays(params, "params", keep_ranges=True)
        game = as_arrays(game, "game", keep_ranges=True)
        dtype = working_dtype(x0, params)
        game, params, solver, tol = as_traced((game, params, solver, tol), dtype)
        x0 = as_strategies(game, x0, dtype, batched)
        return Task(game, x0, multipliers, params, solver, tol)

    def with_known_pattern(self) -> "Task":
        """The pattern of a sparse game depends on the values of its index arrays."""
        if not self.game.sparse:
            return self
        game, params = with_static_indices((self.game, self.params))
        return replace(self, game=game, params=params)

    def run(self) -> Solution:
        return Lowered(self).solve()


_DEFAULT = AcceleratedALM()


def check_game(game: Game) -> None:
    if not isinstance(game, Game):
        raise TypeError(f"The first argument must be a Game, not a {type(game).__name__}.")


def _checked(solver: Solver | None) -> Solver:
    if not isinstance(solver, Solver | None):
        raise TypeError(f"`solver` must be None or an instance such as ALM(), not {solver!r}.")
    return solver or _DEFAULT


class Lowered:
    """A task as a flat problem and a method. It lives only while a program is being traced."""

    recipe: Recipe
    layout: Layout
    problem: Problem

    def __init__(self, task: Task) -> None:
        self._given = complete_start(task.game, task.x0, for_functions(task.params))
        x0, multipliers = whole(constant((self._given, task.multipliers)))
        self._lower(task := replace(task, x0=x0, multipliers=multipliers))
        axes = varying_axes((self.problem.lower, task.multipliers, task.solver, task.tol))
        if axes:  # Trace the functions again, with all their inputs marked as differing.
            self._lower(vary(task, axes))

    def _lower(self, task: Task) -> None:
        task = for_functions(task)

        def build() -> Problem:
            problem, self.layout = lower(task.game, task.x0, task.params)
            return problem

        self.recipe = Closure.of(build)
        self.task, self.problem = task, constant(self.recipe)()

    @cached_property
    def method(self) -> Method:
        return constant(self.task.solver)._method(self.problem, self.layout)

    def moved(self, problem: Problem, x: Float[Array, " n"]) -> "Lowered":
        """The same solver on a problem of the same layout, from the cold start `x`."""
        other = copy.copy(self)
        other.problem, other.recipe = problem, lambda: problem
        other.task = replace(self.task, x0=self.layout.unflatten(x), multipliers=None)
        return other

    def start(self) -> Point:
        x = self.layout.flatten(self.task.x0)
        if self.task.multipliers is None:
            return self.problem.zeros()._replace(x=x)
        return self.layout.warm_start(x, self.task.multipliers)

    def kkt(self) -> KKT:
        """The KKT system at the start."""
        return KKT(self.problem, *self.start()[:2])

    def record(self) -> Record:
        """The record before the first step."""
        task, start = self.task, self.start()
        record = Record.begin(start, self._tol(), self.method.iterates * task.history, task.log)
        invalid = ~(self.problem.is_valid & jnp.isfinite(start.x).all())
        return replace(record.explain(invalid, Status.not_finite), done=invalid)

    def run(self, skip: Any = False, interrupt: Interrupt | None = None) -> Record:
        """The solver's loop. A batch may `skip` a member, and `interrupt` the slow ones."""
        return natively(
            "solve", partial(self._loop, self.method, skip, interrupt), is_constant=True
        )

    def solve(self, skip: Any = False) -> Solution:
        """`solution(run())`, with no work left between the loop and its results."""
        loop = partial(self._loop, self.method, skip, None)
        found = natively("solve", lambda: self._unpacked(loop()), is_constant=True)
        return self._with_derivative(*found)

    def solution(self, record: Record) -> Solution:
        return self._with_derivative(*self._unpacked(record))

    def _loop(self, method: Method, skip: Any, interrupt: Interrupt | None) -> Record:
        # Built anew, so that native code knows its constants.
        problem, record = constant(self.recipe)(), self.record()
        record = replace(record, done=record.done | skip)
        task = self.task
        warm = task.multipliers is not None if task.is_warm is None else task.is_warm
        state = method.init(problem, record.point, warm, record)

        # With a test for each member, `vmap` would copy the whole state at every pass.
        def goes_on(carry: tuple[State, Array, Array]) -> Bool[Array, ""]:
            state, passes, idle = carry
            unfinished = in_any_member(~state.record.done)
            if interrupt is None:
                return unfinished
            return unfinished & ~interrupt(state.record.done, passes, idle)

        def one_pass(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, passes, idle = carry
            return method.step(problem, state), passes + 1, idle + jnp.int32(state.record.done)

        causes = [leaf for leaf in jax.tree.leaves((problem, method)) if is_traced(leaf)]
        state, idle = batched_with(on_the_mesh((state, jnp.int32(0))), causes)
        return while_loop(goes_on, one_pass, (state, jnp.int32(0), idle))[0].record

    def _unpacked(self, record: Record) -> tuple[Point, Solution]:
        x, multipliers = self.layout.unflatten_point(record.point)
        rest = record.solved, record.status, record.residuals, record.stats, record.history
        return record.point, Solution(x, multipliers, *rest)

    def _with_derivative(self, point: Point, solution: Solution) -> Solution:
        shaped, shape = (solution.x, solution.multipliers), self.layout.unflatten_point
        x, multipliers = differentiable(self.recipe, point, solution.success, shaped, shape)
        return replace(solution, x=split_like(x, self._given), multipliers=multipliers)

    def _tol(self) -> Float[Array, ""]:
        tol = self.problem.precision.tol if self.task.tol is None else constant(self.task.tol)
        return jnp.asarray(tol, self.problem.lower.dtype)
