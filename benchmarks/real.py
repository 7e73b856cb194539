"""The models on public data: how far each answer is from its reference, and the work it took."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
from measure import Row, once, stack
from public_models import MODELS, Cereal, Model, cereal

import jaxgnep as gn

_NAMES = "sioux_falls eastern_massachusetts anaheim grid118 grid300 cereal cars"
_FILES = [f"{name}.npz" for name in _NAMES.split()]


def missing_files(folder: Path) -> list[str]:
    return [name for name in _FILES if not (folder / name).is_file()]


def public_data(folder: Path | None) -> Iterator[Row]:
    if folder is None:
        print(
            "Skipped: the public models' data are not part of the project. Give their folder as "
            "REAL=PATH to make, or as --real PATH."
        )
        return
    for name, load in MODELS.items():
        yield from _model(name, load(folder))
    yield from _cereal(cereal(folder))


def _model(name: str, model: Model) -> Iterator[Row]:
    solution, seconds = once(partial(gn.solve, *model.instance))
    error, status = model.error(jax.device_get(solution.x)), solution.message.split(":")[0].lower()
    yield Row(f"{name}: error", error, f" {model.measure}", None, model.allowed, status)
    work, detail = int(solution.stats.factorizations), f"{seconds:.0f} s with compilation"
    yield Row(f"{name}: work", work, " factorizations", None, 50, detail)


def _cereal(markets: Cereal) -> Iterator[Row]:
    def row(name: str, solution: gn.Solution, target: float | None) -> Row:
        right = solution.success & markets.is_at_price(solution.x)
        detail = (
            f"{right.sum()} of {right.size}; {np.sum(solution.success & ~right)} solved elsewhere, "
            f"{np.sum(~solution.success)} failed; "
            f"a median of {np.median(solution.stats.factorizations):g} factorizations"
        )
        return Row(f"Cereal, from {name}", 100 * right.mean(), "% at `price`", target, None, detail)

    solutions = []
    for name, start in markets.starts.items():
        solutions.append(jax.device_get(markets.solve(start)))
        yield row(name, solutions[-1], None)
    yield row("all starts", stack(solutions), 99)
