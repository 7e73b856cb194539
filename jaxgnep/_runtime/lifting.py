"""The second phase of a solve, which takes over from the first at a kink."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from jax.tree_util import Partial
from jaxtyping import Array, Bool

from .._core.implicit import Recipe
from .._core.lifted import LiftedProblem
from .._core.problem import Problem
from .._native.region import natively
from .._solution import Solution
from .._solvers.base import Method, Record
from .._solvers.kinks import Outcome, on_the_kinks
from .._transforms.control import Condition, constant

AsSeen = Callable[[LiftedProblem], Problem]


class Lifting(NamedTuple):
    recipe: Callable[[], LiftedProblem]
    method: Method
    begin: Callable[[], Record]  # Gives the record at the user's start.
    is_warm: Condition | bool
    as_seen: AsSeen

    @property
    def problem(self) -> LiftedProblem:
        return constant(self.recipe)()

    def solve(self, is_wanted: Condition, first: Record | Solution | None = None) -> Outcome:
        """It adds to the steps and the history of the `first` phase."""

        def solve() -> Outcome:
            begun = replace(self.begin(), done=~is_wanted)
            if first is not None:
                begun = replace(begun, stats=first.stats, history=first.history)
            return on_the_kinks(self.problem, self.method, begun, self.is_warm, self.as_seen)

        return natively("kinks", solve, is_constant=True)

    def fixing(self, is_fixed: Bool[Array, " k"], z: Array) -> Recipe:
        """That of the problem which `z` solves."""
        return Partial(_fixing, self.recipe, is_fixed, z)


def _fixing(recipe: Callable[[], LiftedProblem], is_fixed: Array, z: Array) -> Problem:
    return recipe().fixing(is_fixed, z)
