"""The paper's collection, judged by SciPy's best responses."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import PyTree
from oracle import scipy_judge
from robustness import LARGE, examples
from units import in_units

import jaxgnep as gn

from .scoring import Family, Outcome, Setting


def _error(game: gn.Game) -> Callable[[PyTree], float]:
    judge = scipy_judge(game)
    return lambda x: np.max(judge(x))


def _runs(setting: Setting) -> Iterator[Outcome]:
    for example in examples(setting.tables):
        error = _error(example.game)
        for k, run in enumerate(example.runs):
            yield setting.judge(f"{example.name} {k}", setting.solve(example.game, run.x0), error)


def _random_starts(setting: Setting) -> Iterator[Outcome]:
    for example in (each for each in examples(setting.tables) if each.name not in LARGE):
        error, rng = _error(example.game), np.random.default_rng(0)
        for k in range(20):
            x0 = [rng.uniform(0, 10, np.shape(entry)) for entry in example.runs[0].x0]
            yield setting.judge(f"{example.name} {k}", setting.solve(example.game, x0), error)


def _other_units(setting: Setting) -> Iterator[Outcome]:
    for example in (each for each in examples(setting.tables) if each.name not in LARGE):
        error, rng = _error(example.game), np.random.default_rng(0)
        with setting.precision():  # It traces the game, and JAX keeps the constants' dtypes.
            game, draw = in_units(example.game, example.runs[0].x0)
        for k, run in enumerate(5 * list(example.runs)):
            units = draw(rng, 3 if setting.is_single else 6)
            x0 = [x / unit for x, unit in zip(run.x0, units["x"], strict=True)]
            yield setting.judge(
                f"{example.name} {k}",
                setting.solve(game, x0, units),
                lambda x, u=units["x"], f=error: f(jax.tree.map(np.multiply, x, u)),
            )


FAMILIES: dict[str, Family] = {
    "collection": _runs,
    "random starts": _random_starts,
    "other units": _other_units,
}
