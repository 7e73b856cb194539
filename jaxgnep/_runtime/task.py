"""One solve, from the user's arguments to a `Solution`."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from .._core.implicit import Recipe, differentiable
from .._core.lifted import LiftedProblem, project
from .._core.linearization import KKT
from .._core.problem import Point, Problem
from .._core.rounding import Smoothing, costs_at, rounded
from .._model.data import as_arrays, for_functions, with_static_indices
from .._model.game import Game
from .._model.inputs import as_strategies, as_traced, working_dtype
from .._model.layout import Layout, Multipliers
from .._model.lifting import lift
from .._model.lowering import complete_start, lower
from .._native.region import natively
from .._program.closure import Closure
from .._solution import Solution, Status
from .._solvers.accelerated import AcceleratedALM
from .._solvers.base import Method, Record, Solver, check_range
from .._solvers.kinks import Outcome, off_the_kinks, on_the_kinks
from .._solvers.loop import Interrupt, iterate
from .._transforms.control import constant, rarely, select
from .._transforms.meshes import split_like, whole
from .._transforms.shards import vary, varying_axes
from .reading import read

AsSeen = Callable[[LiftedProblem], Problem]


class Task(eqx.Module):
    """The arguments of `solve`, checked, and with every number an array."""

    game: Game
    x0: PyTree
    multipliers: Multipliers | None
    params: PyTree
    solver: Solver
    tol: Any
    is_warm: Bool[Array, ""] | None = None  # By default, whether there are `multipliers`.
    smoothing: Smoothing | None = None
    shows_rounded: bool = eqx.field(default=False, static=True)  # In values too, as `fit` needs.
    history: bool = eqx.field(default=False, static=True)
    log: bool = eqx.field(default=False, static=True)
    lifts: bool = eqx.field(default=True, static=True)  # If not, a solve fails at a kink.
    identity: object = eqx.field(default=None, static=True)  # Of a game that is not recorded.

    @staticmethod
    def of(
        game: Game,
        x0: PyTree,
        params: PyTree,
        solver: Solver | None = None,
        tol: Any = None,
        lifts: bool = True,
        smoothing: Any = None,
    ) -> "Task":
        """Ready to be an argument of a compiled function."""
        task = Task.checked(game, x0, params, solver, tol, lifts=lifts, smoothing=smoothing)
        return read(game, task.with_known_pattern())

    @staticmethod
    def checked(
        game: Game,
        x0: PyTree,
        params: PyTree,
        solver: Solver | None,
        tol: Any,
        batched: bool = False,
        lifts: bool = True,
        smoothing: Any = None,
    ) -> "Task":
        check_game(game)
        solver = _checked(solver)
        check_range(tol, "tol", "positive", lambda value: (value > 0) & (value < np.inf))
        check_smoothing(smoothing)
        x0, multipliers = (x0.x, x0.multipliers) if isinstance(x0, Solution) else (x0, None)
        x0, params = as_arrays(x0, "x0"), as_arrays(params, "params", keep_ranges=True)
        game = as_arrays(game, "game", keep_ranges=True)
        dtype = working_dtype(x0, params)
        game, params, solver, tol = as_traced((game, params, solver, tol), dtype)
        x0 = as_strategies(game, x0, dtype, batched)
        smoothing = None if smoothing is None else Smoothing(as_traced(smoothing, dtype))
        return Task(game, x0, multipliers, params, solver, tol, smoothing=smoothing, lifts=lifts)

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


def check_smoothing(smoothing: Any) -> None:
    wanted = "above 0 and at most 1, as a part of the game's costs, or else None"
    check_range(smoothing, "smoothing", wanted, lambda value: (value > 0) & (value <= 1))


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
        if not self.has_kinks:
            return costs_at(self.problem, self.start())
        lifted = constant(self._lifted())()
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
        if not (self.has_kinks and self.task.lifts):
            return first, jnp.array(False)

        def second() -> Record:
            record = self._on_the_kinks(self._lifted(), first, ~first.solved).record
            return replace(record, point=project(record.point, first.point.x.size))

        return rarely(~first.solved, second, first), ~first.solved

    def with_its_weights(self) -> tuple[Problem, Point, Bool[Array, ""]]:
        """A start that is a solution, in a smooth problem. A `Solution` has no kink's weights."""
        if not self.has_kinks:
            return self.problem, self.start(), jnp.array(True)
        recipe = self._lifted()
        record, is_fixed = self._on_the_kinks(recipe, self.record(), jnp.array(True))
        return _fixing(constant(recipe), is_fixed, record.point.x), record.point, record.solved

    def solve(self, skip: Any = False) -> Solution:
        """`solution(run())`, with no work left between the loop and its results."""
        loop = partial(self._loop, self.method, skip, None)
        found = natively("solve", lambda: self._unpacked(loop()), is_constant=True)
        return self._completed(*found)

    def solution(self, record: Record) -> Solution:
        return self._completed(*self._unpacked(record))

    def differentiated(self, solution: Solution) -> Solution:
        """A `solution` that is also the start, with its derivative."""
        if not self.has_kinks:
            return self._with_derivative(self.recipe, self.start(), solution)
        recipe = self._lifted()
        record, is_fixed = self._on_the_kinks(recipe, self.record(), solution.success)
        fixing = Partial(_fixing, recipe, is_fixed, record.point.x)
        return self._with_derivative(fixing, record.point, solution)

    def _loop(self, method: Method, skip: Any, interrupt: Interrupt | None) -> Record:
        # Built anew, so that native code knows its constants.
        problem, record = constant(self.recipe)(), self.record()
        record = replace(record, done=record.done | skip)
        record = iterate(problem, method, record, self._is_warm(), interrupt)
        return off_the_kinks(problem, record) if self.has_kinks else record

    def _is_warm(self) -> Bool[Array, ""] | bool:
        task = self.task
        return task.multipliers is not None if task.is_warm is None else task.is_warm

    def _lifted(self) -> Callable[[], LiftedProblem]:
        return Closure.of(lambda: lift(self.task.game, self.task.x0, self.task.params))

    def _on_the_kinks(
        self, recipe: Callable[[], LiftedProblem], first: Record | Solution, is_wanted: Array
    ) -> Outcome:
        def solve() -> Outcome:
            begun = replace(self.record(), stats=first.stats, history=first.history)
            begun = replace(begun, done=~is_wanted)
            lifted = constant(recipe)()
            return on_the_kinks(lifted, self.method, begun, self._is_warm(), self._as_seen)

        return natively("kinks", solve, is_constant=True)

    def _completed(self, point: Point, solution: Solution) -> Solution:
        """With the lifted problem's answer where that is needed, and with its derivative."""
        if not (self.has_kinks and self.task.lifts):
            return self._with_derivative(self.recipe, point, solution)
        recipe, steps = self._lifted(), solution.stats.inner_steps
        is_wanted = ~solution.success & (steps > 0) & (steps < self.method.iterates)

        def on_kinks() -> tuple[Point, Solution, Array]:
            record, is_fixed = self._on_the_kinks(recipe, solution, is_wanted)
            _, found = self._unpacked(replace(record, point=project(record.point, point.x.size)))
            return record.point, found, is_fixed

        def with_derivative(point: Point, found: Solution, is_fixed: Array) -> Solution:
            return self._with_derivative(Partial(_fixing, recipe, is_fixed, point.x), point, found)

        if self.task.smoothing is None:
            first = self._with_derivative(self.recipe, point, solution)
            return rarely(is_wanted, lambda: with_derivative(*on_kinks()), first)
        # A rounded kink is felt from afar.
        lifted = constant(recipe)()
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


def _fixing(recipe: Callable[[], LiftedProblem], chosen: Array, z: Array) -> Problem:
    return recipe().fixing(chosen, z)


def _shaped(layout: Layout, n: int, point: Point) -> tuple[PyTree, Multipliers]:
    return layout.unflatten_point(project(point, n))
