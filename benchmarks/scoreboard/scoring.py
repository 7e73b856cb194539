"""How one solve is run in either precision, and how it counts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

import jaxgnep as gn

ALLOWED = (1e-6, 1e-2)  # The error of a right answer in float64 and float32: a hundred times `tol`.


class Outcome(NamedTuple):
    label: str
    is_right: bool
    is_false: bool  # A success at a wrong point.
    factorizations: int


class Setting(NamedTuple):
    is_single: bool
    real: Path | None
    tables: str | None

    @contextmanager
    def precision(self) -> Iterator[None]:
        """The solver runs in here. Games are drawn and judged outside, in float64."""
        jax.config.update("jax_enable_x64", not self.is_single)
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", True)

    def solve(
        self, game: gn.Game, x0: PyTree, params: PyTree = None, **options: Any
    ) -> gn.Solution:
        x0, params = jax.device_get((x0, params))
        with self.precision():
            return jax.device_get(gn.solve(game, x0, params, **options))

    def judge(
        self,
        label: object,
        solution: gn.Solution,
        error: Callable[[PyTree], float],
        allowed: tuple[float, float] = ALLOWED,
    ) -> Outcome:
        """`error` takes the strategies."""
        success, x = bool(solution.success), jax.tree.map(np.float64, solution.x)
        is_right = success and bool(error(x) <= allowed[self.is_single])
        return Outcome(str(label), is_right, success and not is_right, work(solution))


Family = Callable[[Setting], Iterator[Outcome]]


def work(solution: gn.Solution) -> int:
    return int(solution.stats.factorizations)


def without_solution(label: object, solution: gn.Solution) -> Outcome:
    """For a game whose constraints are inconsistent."""
    is_right = bool(solution.status == gn.Status.infeasible)
    return Outcome(str(label), is_right, bool(solution.success), work(solution))


def distance(x: PyTree, answer: PyTree) -> float:
    x, answer = (np.concatenate(jax.tree.leaves(tree), axis=None) for tree in (x, answer))
    return np.abs(x - answer).max()


def seeded(
    game: gn.Game,
    draw: Callable[[np.random.Generator], tuple[PyTree, PyTree]],
    error: Callable[[PyTree, PyTree], float],
    count: int = 50,
    allowed: tuple[float, float] = ALLOWED,
) -> Family:
    """`draw` gives a start and `params`, and `error` takes the strategies and those `params`."""

    def family(setting: Setting) -> Iterator[Outcome]:
        for seed in range(count):
            x0, params = draw(np.random.default_rng(seed))
            solution = setting.solve(game, x0, params)
            yield setting.judge(seed, solution, lambda x, p=params: error(x, p), allowed)

    return family


def together(**families: Family) -> Family:
    def family(setting: Setting) -> Iterator[Outcome]:
        for name, each in families.items():
            for outcome in each(setting):
                yield outcome._replace(label=f"{name} {outcome.label}")

    return family
