"""One solve while it is traced: from a task to a flat problem, and on to a `Solution`."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._core.implicit import Recipe, differentiable
from .._core.lifted import project
from .._core.linearization import KKT
from .._core.problem import Point, Problem
from .._core.rounding import costs_at, rounded
from .._model.data import for_functions
from .._model.layout import Layout, Multipliers
from .._model.lifting import lifted_recipe
from .._model.lowering import complete_start, lower
from .._native.region import natively
from .._program.closure import Closure
from .._solution import Solution, Status
from .._solvers.base import Method, Record
from .._solvers.kinks import off_the_kinks
from .._solvers.loop import Interrupt, iterate
from .._transforms.control import constant, rarely, select
from .._transforms.meshes import split_like, whole
from .._transforms.shards import vary, varying_axes
from .lifting import AsSeen, Lifting
from .task import Task


def run(task: Task) -> Solution:
    return Lowered(task).solve()


class Lowered:
    """A task as a flat problem and a method. It lives only while a program is being traced."""

    recipe: Recipe
    layout: Layout
    problem: Problem

    def __init__(self, task: Task) -> None:
        self._as_seen: AsSeen = lambda lifted: lifted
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

    @property
    def has_kinks(self) -> bool:
        return self.problem.kinks is not None and self.method.takes_kinks

    def moved(
        self, problem: Problem, x: Float[Array, " n"], as_seen: AsSeen = lambda lifted: lifted
    ) -> "Lowered":
        """The same solver on a problem of the same layout, from the cold start `x`.

        `as_seen` makes the same change to the lifted problem.
        """
        other = copy.copy(self)
        other.problem, other.recipe, other._as_seen = problem, lambda: problem, as_seen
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

    def costs(self) -> Float[Array, " unknowns"]:
        """For a `Smoothing` that does not change with the solution: those at the start."""
        if (lifting := self._lifting()) is None:
            return costs_at(self.problem, self.start())
        lifted = lifting.problem
        return costs_at(lifted, lifted.lift(self.start()))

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

    def search(self) -> tuple[Record, Bool[Array, ""]]:
        """`run`, which goes on at a kink. Also whether it did."""
        first = self.run()
        if (lifting := self._lifting()) is None:
            return first, jnp.array(False)

        def second() -> Record:
            record = lifting.solve(~first.solved, first).record
            return replace(record, point=project(record.point, first.point.x.size))

        return rarely(~first.solved, second, first), ~first.solved

    def smooth(self) -> tuple[Recipe, Point, Bool[Array, ""]]:
        """A start that is a solution, in a problem with no kinks, and whether it is one there.

        A `Solution` does not hold the kinks' weights, so they are found again.
        """
        if (lifting := self._lifting()) is None:
            return self.recipe, self.start(), jnp.array(True)
        record, is_fixed = lifting.solve(jnp.array(True))
        return lifting.fixing(is_fixed, record.point.x), record.point, record.solved

    def solve(self, skip: Any = False) -> Solution:
        """`solution(run())`, with no work left between the loop and its results."""
        loop = partial(self._loop, self.method, skip, None)
        found = natively("solve", lambda: self._unpacked(loop()), is_constant=True)
        return self._completed(*found)

    def solution(self, record: Record) -> Solution:
        return self._completed(*self._unpacked(record))

    def differentiated(self, solution: Solution) -> Solution:
        """A `solution` that is also the start, with its derivative."""
        return self._with_derivative(*self.smooth()[:2], solution)

    def _loop(self, method: Method, skip: Any, interrupt: Interrupt | None) -> Record:
        # Built anew, so that native code knows its constants.
        problem, record = constant(self.recipe)(), self.record()
        record = replace(record, done=record.done | skip)
        record = iterate(problem, method, record, self._is_warm(), interrupt)
        return off_the_kinks(problem, record) if self.has_kinks else record

    def _is_warm(self) -> Bool[Array, ""] | bool:
        task = self.task
        return task.multipliers is not None if task.is_warm is None else task.is_warm

    def _lifting(self) -> Lifting | None:
        task = self.task
        if not (self.has_kinks and task.lifts):
            return None
        recipe = lifted_recipe(task.game, task.x0, task.params)
        return recipe and Lifting(recipe, self.method, self.record, self._is_warm(), self._as_seen)

    def _completed(self, point: Point, solution: Solution) -> Solution:
        """With the lifted problem's answer where that is needed, and with its derivative."""
        if (lifting := self._lifting()) is None:
            return self._with_derivative(self.recipe, point, solution)
        steps = solution.stats.inner_steps
        is_wanted = ~solution.success & (steps > 0) & (steps < self.method.iterates)

        def on_kinks() -> tuple[Point, Solution, Array]:
            record, is_fixed = lifting.solve(is_wanted, solution)
            _, found = self._unpacked(replace(record, point=project(record.point, point.x.size)))
            return record.point, found, is_fixed

        def with_derivative(point: Point, found: Solution, is_fixed: Array) -> Solution:
            return self._with_derivative(lifting.fixing(is_fixed, point.x), point, found)

        if self.task.smoothing is None:
            first = self._with_derivative(self.recipe, point, solution)
            return rarely(is_wanted, lambda: with_derivative(*on_kinks()), first)
        lifted = lifting.problem  # A rounded kink is felt from afar.
        beside = lifted.lift(point), solution, jnp.zeros_like(lifted.is_weight)
        return with_derivative(*rarely(is_wanted, on_kinks, beside))

    def _unpacked(self, record: Record) -> tuple[Point, Solution]:
        x, multipliers = self.layout.unflatten_point(record.point)
        rest = record.solved, record.status, record.residuals, record.stats, record.history
        return record.point, Solution(x, multipliers, *rest)

    def _with_derivative(self, recipe: Recipe, point: Point, solution: Solution) -> Solution:
        shape = partial(_shaped, self.layout, self.problem.lower.size)
        shaped, corners = (solution.x, solution.multipliers), constant(self.task.smoothing)
        if corners is not None:
            corners = corners._replace(amount=jnp.asarray(corners.amount, point.x.dtype))
            if self.task.shows_rounded:
                find = partial(rounded, constant(recipe)(), point, corners)
                point, corners = natively("rounding", find, is_constant=True)  # type: ignore[assignment]
                shaped = select(solution.success, shape(point), shaped)
        x, multipliers = differentiable(recipe, point, solution.success, shaped, shape, corners)
        return replace(solution, x=split_like(x, self._given), multipliers=multipliers)

    def _tol(self) -> Float[Array, ""]:
        tol = self.problem.precision.tol if self.task.tol is None else constant(self.task.tol)
        return jnp.asarray(tol, self.problem.lower.dtype)


def _shaped(layout: Layout, n: int, point: Point) -> tuple[PyTree, Multipliers]:
    return layout.unflatten_point(project(point, n))
