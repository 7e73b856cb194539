"""Public models that have a potential, beside the optimisers that can minimise it."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import public_models as models
import sparse_peers as peers
from jaxtyping import PyTree
from measure import Row, race

import jaxgnep as gn


def against_peers(folder: Path | None) -> Iterator[Row]:
    if folder is None:
        return
    for buses in 118, 300:
        yield _nodal(models.nodal_cournot(folder, buses), buses)
        yield _day(models.day(folder, buses), buses)
    for name, roads, target in [
        ("Sioux Falls, Wardrop, sparse", models.sioux_falls(folder, fleets=False, sparse=True), 1),
        ("Eastern Massachusetts", models.large_roads(folder, "eastern_massachusetts"), 1.5),
    ]:
        ipopt = {"Ipopt": peers.roads_by_ipopt(roads.instance.params)}
        yield _race(name, roads, ipopt, lambda flows: [flows], target)


def _nodal(model: models.Model, buses: int) -> Row:
    grid = model.instance.params

    def as_strategies(found: np.ndarray) -> PyTree:
        sales, outputs = np.split(found, [-grid["owner"].size])
        rows = enumerate(sales.reshape(len(model.instance.x0), -1))
        return [{"sales": row, "output": outputs[grid["owner"] == k]} for k, row in rows]

    program = peers.nodal_program(grid, models.CHOKE_PRICE, models.PRICE_DROP)
    return _race(f"Nodal Cournot, {buses} buses", model, _piqps(program), as_strategies, 0.5)


def _day(model: models.Model, buses: int) -> Row:
    data = model.instance.params

    def as_strategies(found: np.ndarray) -> PyTree:
        outputs = found.reshape(data["slopes"].size, -1)
        each = [outputs[:, data["owner"] == k] for k in np.unique(data["owner"])]
        return [gn.Trajectory(states=states, controls=None) for states in each]

    program = peers.day_program(data, models.CHOKE_PRICE)
    return _race(f"A day, {buses} buses", model, _piqps(program), as_strategies, 0.5)


def _piqps(program: dict) -> dict[str, peers.Solve]:
    return {"sparse PIQP": peers.by_piqp(program), "dense PIQP": peers.by_piqp(program, dense=True)}


def _race(
    name: str,
    model: models.Model,
    rivals: Mapping[str, peers.Solve],
    as_strategies: Callable[[np.ndarray], PyTree],
    target: float,
) -> Row:
    found = race({"ours": partial(gn.solve, *model.instance, throw=True), **rivals}, rounds=1)
    ours = found.pop("ours")
    peer, theirs = min(found.items(), key=lambda entry: entry[1].median)
    detail = (
        f"{ours.median:.2g} s and {ours.result.stats.factorizations} factorizations, error "
        f"{model.error(ours.result.x):.1g} {model.measure}; {peer} {theirs.median:.2g} s, error "
        f"{model.error(as_strategies(theirs.result)):.1g}"
    )
    return Row(name, theirs.runs / ours.runs, "× faster", target, None, detail)
