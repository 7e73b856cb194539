"""Run the benchmarks, and write a table, JSON and performance profiles to `results/`."""

import argparse
import json
import os
import platform
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

import batches
import driving
import jax
import real
import robustness
import singles
import sparse_models
import structures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="by default all")
    parser.add_argument("--tables", metavar="PATH", help="tables.json, which four games need")
    parser.add_argument("--real", metavar="PATH", type=Path, help="the public models' folder")
    arguments = parser.parse_args()
    sections = {
        "batch": batches.against_peers,
        "scaling": batches.scaling,
        "derivatives": batches.derivatives,
        "single": singles.against_peers,
        "first-call": singles.first_calls,
        "large": singles.large,
        "robustness": partial(robustness.collection_runs, arguments.tables),
        "real": partial(real.public_data, arguments.real),
        "anaheim": partial(sparse_models.anaheim, arguments.real),
        "day": partial(sparse_models.day, arguments.real),
        "cars": partial(sparse_models.cars, arguments.real),
        "lattice": sparse_models.lattice,
        "lane-change": structures.lane_changes,
        "horizon": structures.horizons,
        "crossing": driving.crossings,
        "closed-loop": driving.closed_loop,
        "charging": structures.charging,
        "linear-quadratic": structures.linear_quadratic,
    }
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(sections)}")
    if arguments.real and (absent := real.missing_files(arguments.real)):
        parser.error(f"{arguments.real} does not hold {', '.join(absent)}")
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", ".*solves failed")  # They are counted.
    singles.RESULTS.mkdir(exist_ok=True)
    machine = {name: version(name) for name in ("jax", "nashopt", "optimistix", "scipy")}
    machine |= {"python": platform.python_version(), "cores": os.cpu_count()}
    machine["devices"] = [device.device_kind for device in jax.devices()]
    lines, rows = ["| Work | Measured | Target | Detail |", "|---|---|---|---|"], []
    for section in arguments.sections or sections:
        for row in sections[section]():
            print(row.markdown(), flush=True)
            lines.append(row.markdown())
            rows.append(row._asdict() | {"section": section, "value": float(row.value)})
        (singles.RESULTS / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
        report = json.dumps({"machine": machine, "rows": rows}, indent=1)
        (singles.RESULTS / "results.json").write_text(report)
        jax.clear_caches()


if __name__ == "__main__":
    main()
