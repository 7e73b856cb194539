"""How often each solver succeeds on the collection, and the paper's table against `u_max`."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from measure import Row

import jaxgnep as gn
from jaxgnep import collection

LARGE = ("A.10b", "A.10c", "A.10d", "A.10e")


def examples(tables: str | None) -> Iterator[collection.Example]:
    for name in collection.NAMES:
        try:
            yield collection.load(name, tables=tables)
        except collection.MissingTables as reason:
            print(f"Skipped: {reason}")


def collection_runs(tables: str | None) -> Iterator[Row]:
    rng, table, random, paper = np.random.default_rng(0), [], [], []

    def with_u_max(game: gn.Game, x0: list, u_max: float) -> gn.Solution:
        return gn.solve(game, x0, solver=gn.ALM(u_max=u_max))

    for example in examples(tables):
        default, alm = (jax.jit(partial(f, example.game)) for f in (gn.solve, with_u_max))
        table += [default(run.x0) for run in example.runs]
        if example.name in LARGE:
            continue
        paper += [
            [alm(run.x0, u).success for u in (0.0, 10.0, 1e2, 1e4, 1e6)] for run in example.runs
        ]
        for _ in range(20):
            x0 = [rng.uniform(0, 10, np.shape(entry)) for entry in example.runs[0].x0]
            random.append([default(x0).success, alm(x0, 1e6).success])
    work = sum(int(solution.stats.factorizations) for solution in table)
    solved = f"{sum(bool(solution.success) for solution in table)} of {len(table)} solved"
    yield Row("The collection's runs, default", work, " factorizations", None, 500, solved)
    for name, count, target in zip(
        ["default", "`ALM()`"], np.sum(random, 0), [99, None], strict=True
    ):
        detail = f"{count} of {len(random)}"
        yield Row(
            f"Random starts, {name}", 100 * count / len(random), "% solved", target, None, detail
        )
    failures = np.sum(np.logical_not(paper), axis=0)
    detail = f"at u_max = 0, 10, 1e2, 1e4, 1e6: {', '.join(map(str, failures))}"
    yield Row(f"`ALM()` on the {len(paper)} smaller runs", failures[-1], " failed", None, 1, detail)
