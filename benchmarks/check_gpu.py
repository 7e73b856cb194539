"""Compile a batch of each kind of game for an H100, with its gradient. Nothing is run."""

import h100  # isort: skip

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import jax
import kinds
import numpy as np
import passes
import report
from measure import Row

from jaxgnep._transforms.cores import usable_cores

_MOST_KERNELS = {"A.16": 40, "sellers": 55}  # In a pass of Newton steps, in float64.
_MOST_WAITS = 2


def check(kind: str, dtype: type) -> Row:
    jax.config.update("jax_enable_x64", dtype is np.float64)
    began = time.perf_counter()
    compiled = h100.compiled(h100.lowered(*kinds.with_gradient(kind, dtype)))
    program = passes.Program(compiled.as_text())
    newton, other = min(program.loops("usual_passes")), min(program.loops("passes"))
    if newton.waits > _MOST_WAITS:
        raise AssertionError(f"A Newton pass of {kind} waits for the host {newton.waits} times.")
    detail = (
        f"{newton.waits} wait; any other pass has {other.kernels} kernels and {other.waits} waits; "
        f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.3g} MB; "
        f"compiled in {time.perf_counter() - began:.0f} s"
    )
    work = f"{kind[0].upper()}{kind[1:]}, {kinds.KINDS[kind][1]:,} games, {dtype.__name__}"
    most = _MOST_KERNELS.get(kind) if dtype is np.float64 else None
    return Row(work, newton.kernels, " kernels", None, most, detail)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(kinds.KINDS))
    parser.add_argument("--publish", action="store_true", help="write the table into the manual")
    arguments = parser.parse_args()
    if unknown := set(arguments.kinds) - set(kinds.KINDS):
        parser.error(f"no kind {', '.join(unknown)}; choose from {', '.join(kinds.KINDS)}")
    jobs, rows = product(arguments.kinds or kinds.KINDS, (np.float64, np.float32)), []
    with ProcessPoolExecutor(min(usable_cores(), 4), get_context("spawn")) as processes:
        for row in processes.map(check, *zip(*jobs, strict=True)):
            rows.append(row)
            print(row.work, report.figure(row), row.target, row.detail, sep=" | ", flush=True)
    if arguments.publish:
        report.publish("check-gpu", report.table(rows))
    return any("MISSED" in row.target for row in rows)


if __name__ == "__main__":
    sys.exit(main())
