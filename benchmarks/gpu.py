"""Check an accelerator's answers against a CPU's, time it, and write `results/gpu-SECTION.md`.

Without an accelerator, the CPU runs an accelerator's program, and the report says so.
"""

import argparse
import importlib.util
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import kinds
import numpy as np
import report
from flat import flatten, judge
from measure import Row, member, race
from workloads import COURNOT, markets, start

import jaxgnep as gn
from jaxgnep._transforms.hardware import Hardware, building_for
from jaxgnep._transforms.threads import enable_x64

_RESULTS = Path(__file__).parent / "results"
_AGREEMENT = {np.float64: 1e-6, np.float32: 1e-2}  # Relative to the largest entry.
_CHECKED = 64  # Games whose residual is computed independently.


def _difference(found: Any, expected: Any) -> float:
    a, b = (np.concatenate([np.ravel(x) for x in jax.tree.leaves(t)]) for t in (found, expected))
    return float(np.abs(a - b).max() / np.abs(b).max())


def agreement(kind: str, dtype: type) -> Iterator[Row]:
    with enable_x64(dtype is np.float64):
        function, floats = kinds.with_gradient(kind, dtype)
        with building_for(Hardware(False)), jax.default_device(jax.devices("cpu")[0]):
            program = jax.jit(partial(function))  # A new function, for the other hardware.
            on_the_cpu = race({0: partial(program, floats)}, 1)[0]
        timing = race({0: partial(jax.jit(function), jax.device_put(floats))}, 1)[0]
    (slopes, expected), (gradient, found) = on_the_cpu.result, timing.result
    work, limit = f"{kind}, {kinds.KINDS[kind][1]:,} games, {dtype.__name__}", _AGREEMENT[dtype]
    lost = np.sum(np.asarray(expected.success) & ~np.asarray(found.success))
    solved = f"{np.sum(found.success)} solved"
    detail = f"{1e3 * timing.median:.3g} ms, and {timing.first:.0f} s at the first call"
    yield Row(f"{work}, against the CPU", on_the_cpu.runs / timing.runs, "× faster", detail=detail)
    yield Row(f"{work}: solved only on the CPU", lost, "", None, 0, solved)
    yield Row(f"{work}: answers differ by", _difference(found.x, expected.x), "", None, limit)
    yield Row(f"{work}: gradients differ by", _difference(gradient, slopes), "", None, limit)


def _peers(game: Any, example: Any) -> Iterator[tuple[str, str, Callable[[Any], Any]]]:
    """Those that are installed, with each of their settings."""
    if importlib.util.find_spec("optimistix") is None:
        print("Optimistix is not installed, and is left out.")
        return
    import peers

    for method in "newton", "lm":
        for setting, solve in peers.optimistix(game, example, method, (1e-6,)).items():
            yield f"Optimistix {method}", setting, solve


def against_peers(size: int) -> Iterator[Row]:
    """Each peer at its fastest setting that solves the games that are checked."""
    game, params = flatten(COURNOT, start()), markets(size)
    residual, host = judge(game), jax.device_get(params)
    ours = partial(gn.solve_batch, COURNOT, start(), devices=jax.devices()[:1])
    runs = {
        ("`solve_batch`", ""): lambda: ours(params).x[0],
        ("`jit` of `solve_batch`", ""): partial(jax.jit(lambda p: ours(p).x[0]), params),
    }
    for name, setting, solve in _peers(game, member(markets(1), 0)):
        runs[name, setting] = partial(jax.jit(jax.vmap(solve)), params)
    timings = race(runs, 3)
    failed = {
        key: sum(
            not residual(x, member(host, k)) <= 1e-8
            for k, x in enumerate(np.asarray(timing.result[:_CHECKED]))
        )
        for key, timing in timings.items()
    }
    for name in dict.fromkeys(key[0] for key in runs):
        best = min((k for k in runs if k[0] == name), key=lambda k: (failed[k], timings[k].median))
        detail = f"{failed[best]} of {_CHECKED} failed; first call {timings[best].first:.1f} s"
        each = 1e6 * timings[best].runs / size
        yield Row(f"{size:,} A.16 games, {name}", each, " µs a game", detail=detail)


def chunk_sizes(size: int, dtype: type) -> Iterator[Row]:
    def solve(chunk: int | None, params: Any) -> jax.Array:
        return gn.solve_batch(COURNOT, start(dtype), params, chunk_size=chunk).success

    chunks = [None, *(chunk for chunk in (2048, 16384, 131072) if chunk <= size)]
    runs = {
        chunk: partial(jax.jit(partial(solve, chunk)), markets(size, dtype)) for chunk in chunks
    }
    for chunk, timing in race(runs, 3).items():
        work = f"{size:,} A.16 games, {dtype.__name__}, chunks of {chunk or 'the default size'}"
        detail = f"{np.sum(timing.result):,} solved"
        yield Row(work, 1e6 * timing.runs / size, " µs a game", detail=detail)


def _sections(many: int) -> dict[str, Callable[[], Iterator[Row]]]:
    """Each has one precision, since a program may take minutes to compile."""
    checks = {kind: partial(agreement, kind) for kind in kinds.KINDS}
    return {
        name + ending: partial(section, dtype)
        for name, section in (checks | {"chunks": partial(chunk_sizes, many)}).items()
        for ending, dtype in (("", np.float64), ("-float32", np.float32))
    } | {"peers": partial(against_peers, 4096), "peers-many": partial(against_peers, many)}


def _run(name: str, rows: Iterator[Row], has_a_gpu: bool) -> bool:
    """Whether all its checks pass. The report grows row by row, in case time runs out."""
    lines = [f"# {name}, on {jax.devices()[0].device_kind} with JAX {jax.__version__}", ""]
    if not has_a_gpu:
        lines += ["**JAX found no GPU.** A CPU ran a GPU's programs, so the times say nothing.", ""]
    lines += ["| Work | Measured | Check | Detail |", "|---|---|---|---|"]
    print(*lines, sep="\n")
    _RESULTS.mkdir(exist_ok=True)
    for row in rows:
        lines.append(f"| {row.work} | {report.figure(row)} | {row.target} | {row.detail} |")
        print(lines[-1], flush=True)
        (_RESULTS / f"gpu-{name}.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return not any("MISSED" in line for line in lines)


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", ".*solves failed")  # They are counted.
    hardware = Hardware.current()
    sections = _sections(2**18 if hardware.is_accelerator else 2**14)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    names = parser.parse_args().sections or list(sections)
    if unknown := set(names) - set(sections):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(sections)}")
    with building_for(hardware._replace(is_accelerator=True)):
        return not all([_run(name, sections[name](), hardware.is_accelerator) for name in names])


if __name__ == "__main__":
    sys.exit(main())
