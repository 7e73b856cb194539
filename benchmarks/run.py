"""Run the benchmarks and write their tables to the manual and to `results/`."""

import argparse
import json
import os
import platform
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

import batches
import driving
import first_calls
import jax
import kinks
import large_first_calls
import leading
import lowerings
import measure
import numpy as np
import potentials
import real
import rebuilding
import released
import report
import robustness
import singles
import sparse_models
import structures
from measure import Row

_RESULTS = Path(__file__).parent / "results"

Sections = dict[str, Callable[[], Iterator[Row]]]


def _sections(folder: Path | None, tables: str | None) -> Sections:
    return {
        "batch": batches.against_peers,
        "kinds": batches.other_kinds,
        "release": released.against_the_release,
        "lowerings": lowerings.by_size,
        "scaling": batches.scaling,
        "derivatives": batches.derivatives,
        "single": singles.against_peers,
        "first-call": first_calls.against_nashopt,
        "compiling": first_calls.against_itself,
        "sparse-first-call": partial(large_first_calls.sparse_games, folder),
        "players": large_first_calls.many_players,
        "rebuilding": rebuilding.in_a_loop,
        "day": partial(sparse_models.day, folder),
        "potentials": partial(potentials.against_peers, folder),
        "tolls": partial(leading.tolls, folder),
        "leaders": leading.against_nashopt,
        "kinks": kinks.costs,
        "cars": partial(sparse_models.cars, folder),
        "lattice": sparse_models.lattice,
        "lane-change": structures.lane_changes,
        "horizon": structures.horizons,
        "closed-loop": driving.closed_loop,
        "charging": structures.charging,
        "linear-quadratic": structures.linear_quadratic,
        "robustness": partial(robustness.collection_runs, tables),
        "real": partial(real.public_data, folder),
        "crossing": driving.crossings,
        "large": singles.large,
        "anaheim": partial(sparse_models.anaheim, folder),
    }


def _run(name: str, arguments: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", ".*solves failed")  # They are counted.
    measure.RUNS, rows = arguments.runs, []
    for row in _sections(arguments.real, arguments.tables)[name]():
        rows.append(row._replace(values=np.asarray(row.values, float).tolist()))
        print(row.work, report.figure(row), row.target, row.detail, sep=" | ", flush=True)
    if not rows:  # Its data are absent.
        return
    report.publish(name, report.table(rows))
    record = {"machine": _machine(), "rows": [row._asdict() for row in rows]}
    _RESULTS.mkdir(exist_ok=True)
    (_RESULTS / f"{name}.json").write_text(json.dumps(record, indent=1))
    (_RESULTS / f"{name}.md").write_text(report.table(rows, targets=True), "utf-8")


def _machine() -> dict[str, object]:
    return {
        name: version(name) for name in ("jax", "llvmlite", "nashopt", "optimistix", "scipy")
    } | {
        "python": platform.python_version(),
        "cores": os.cpu_count(),
        "devices": [device.device_kind for device in jax.devices()],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="by default all")
    parser.add_argument("--tables", metavar="PATH", help="tables.json, which four games need")
    parser.add_argument("--real", metavar="PATH", type=Path, help="the public models' folder")
    parser.add_argument("--runs", type=int, default=measure.RUNS, help="of every timing")
    arguments = parser.parse_args()
    sections = _sections(arguments.real, arguments.tables)
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(sections)}")
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    if arguments.real and (absent := real.missing_files(arguments.real)):
        parser.error(f"{arguments.real} does not hold {', '.join(absent)}")
    for name in arguments.sections or sections:
        # A process for each, so that none inherits another's programs or peak of memory.
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            process.submit(_run, name, arguments).result()


if __name__ == "__main__":
    main()
