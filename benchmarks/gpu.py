"""Check an accelerator's answers against a CPU's, time it, and write `results/gpu.md`.

Without an accelerator, the CPU runs an accelerator's program, and the report says so.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
import report
from flat import flatten, judge
from host_traffic import host_waits
from measure import Row, member, race
from workloads import COURNOT, markets, start

import jaxgnep as gn
from jaxgnep._transforms.hardware import Hardware, building_for
from jaxgnep._transforms.threads import enable_x64

_REPORT = Path(__file__).parent / "results" / "gpu.md"
_AGREEMENT = {np.float64: 1e-6, np.float32: 1e-2}  # Relative to the largest entry.
_CHECKED = 64  # Games whose residual is computed independently.


def _seeds(draw: Callable[..., gn.games.Instance], count: int) -> gn.games.Instance:
    instances = [draw(seed=seed) for seed in range(count)]
    params = jax.tree.map(lambda *leaves: np.stack(leaves), *(each.params for each in instances))
    return instances[0]._replace(params=params)


_BATCHES = {
    "1,024 A.16 games": lambda: (COURNOT, start(), jax.device_get(markets(1024))),
    "16 games of 20 charging vehicles": lambda: _seeds(partial(gn.games.charging, 20), 16),
    "16 lane changes of 10 stages": lambda: _seeds(partial(gn.games.lane_change, 10), 16),
}


def _value_and_gradient(game: gn.Game, x0: Any) -> Callable[[Any], Any]:
    def loss(params: Any) -> tuple[jax.Array, gn.Solution]:
        solutions = gn.solve_batch(game, x0, params)
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(solutions.x)), solutions

    return jax.jit(jax.grad(loss, has_aux=True))


def _difference(found: Any, expected: Any) -> float:
    a, b = (np.concatenate([np.ravel(x) for x in jax.tree.leaves(t)]) for t in (found, expected))
    return float(np.abs(a - b).max() / np.abs(b).max())


def agreement(accelerator: Hardware) -> Iterator[Row]:
    for name, batch in _BATCHES.items():
        for dtype, limit in _AGREEMENT.items():
            game, *inputs = batch()
            x0, params = jax.tree.map(partial(np.asarray, dtype=dtype), inputs)
            with enable_x64(dtype is np.float64):
                with jax.default_device(jax.devices("cpu")[0]):
                    slopes, expected = _value_and_gradient(game, x0)(params)
                with building_for(accelerator):
                    traced = _value_and_gradient(game, x0).trace(params)
                    program = traced.lower().compile()
                    gradient, found = program(params)
            work, memory = f"{name}, {dtype.__name__}", program.memory_analysis().temp_size_in_bytes
            lost = np.sum(np.asarray(expected.success) & ~np.asarray(found.success))
            detail = (
                f"{np.sum(found.success)} solved; {host_waits(traced.jaxpr)} waits for the host in "
                f"a pass; {memory / 1e6:.3g} MB of working memory"
            )
            yield Row(f"{work}: solved only on the CPU", lost, "", None, 0, detail)
            yield Row(
                f"{work}: answers differ by", _difference(found.x, expected.x), "", None, limit
            )
            yield Row(
                f"{work}: gradients differ by", _difference(gradient, slopes), "", None, limit
            )


def against_peers(sizes: list[int]) -> Iterator[Row]:
    """Each peer at its fastest setting that solves the games that are checked."""
    game = flatten(COURNOT, start())
    residual, example = judge(game), member(markets(1), 0)
    for size in sizes:
        params = markets(size)
        ours = partial(gn.solve_batch, COURNOT, start(), devices=jax.devices()[:1])
        runs = {
            ("`solve_batch`", ""): lambda params=params, ours=ours: ours(params).x[0],
            ("`jit` of `solve_batch`", ""): partial(jax.jit(lambda p, f=ours: f(p).x[0]), params),
        }
        for method in "newton", "lm":
            for setting, solve in peers.optimistix(game, example, method, (1e-6,)).items():
                runs[f"Optimistix {method}", setting] = partial(jax.jit(jax.vmap(solve)), params)
        timings, host = race(runs, 3), jax.device_get(params)
        failed = {
            key: sum(
                not residual(x, member(host, k)) <= 1e-8
                for k, x in enumerate(np.asarray(timing.result[:_CHECKED]))
            )
            for key, timing in timings.items()
        }
        for name in dict.fromkeys(key[0] for key in runs):
            best = min(
                (k for k in runs if k[0] == name), key=lambda k: (failed[k], timings[k].median)
            )
            detail = f"{failed[best]} of {_CHECKED} failed; first call {timings[best].first:.1f} s"
            each = 1e6 * timings[best].runs / size
            yield Row(f"{size:,} A.16 games, {name}", each, " µs a game", detail=detail)


def chunk_sizes(size: int) -> Iterator[Row]:
    for dtype in np.float64, np.float32:
        params = markets(size, dtype)

        def solve(chunk: int | None, params: Any, dtype: type = dtype) -> jax.Array:
            return gn.solve_batch(COURNOT, start(dtype), params, chunk_size=chunk).success

        chunks = [None, *(chunk for chunk in (256, 2048, 16384, 131072) if chunk <= size)]
        runs = {chunk: partial(jax.jit(partial(solve, chunk)), params) for chunk in chunks}
        for chunk, timing in race(runs, 3).items():
            work = f"{size:,} A.16 games, {dtype.__name__}, chunks of {chunk or 'the default size'}"
            detail = f"{np.sum(timing.result):,} solved"
            yield Row(work, 1e6 * timing.runs / size, " µs a game", detail=detail)


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", ".*solves failed")  # They are counted.
    hardware, device = Hardware.current(), jax.devices()[0]
    lines = [
        f"# jaxgnep {version('jaxgnep')} on {device.device_kind}, with JAX {version('jax')}",
        "",
    ]
    if not hardware.is_accelerator:
        lines += [
            "**JAX found no GPU.** A CPU ran a GPU's programs, so the times say nothing of a GPU.",
            "",
        ]
    lines += ["| Work | Measured | Check | Detail |", "|---|---|---|---|"]
    print(*lines, sep="\n")
    sizes = [4096, 2**18] if hardware.is_accelerator else [4096]
    accelerator = hardware._replace(is_accelerator=True)

    def rows() -> Iterator[Row]:
        yield from agreement(accelerator)
        with building_for(accelerator):
            yield from against_peers(sizes)
            yield from chunk_sizes(sizes[-1])

    _REPORT.parent.mkdir(exist_ok=True)
    for row in rows():
        lines.append(f"| {row.work} | {report.figure(row)} | {row.target} | {row.detail} |")
        print(lines[-1], flush=True)
        _REPORT.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return any("MISSED" in line for line in lines)


if __name__ == "__main__":
    sys.exit(main())
