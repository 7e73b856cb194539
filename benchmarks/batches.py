"""Batches: against the peers, and against the solver itself."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import peers
from flat import flatten, judge
from measure import Row, Timing, member, race
from workloads import COURNOT, markets, radios, sellers, start

import jaxgnep as gn

_SIZE = 4096
_PILOT = 128  # Games on which a peer's setting is chosen, where its worst would take an hour.
_NEWTON, _LM, _HYBR = "Optimistix Newton", "Optimistix LM", "a loop of SciPy's `hybr`"


def _solve(params: dict, dtype: type = np.float64) -> gn.Solution:
    return gn.solve_batch(COURNOT, start(dtype), params)


def against_peers() -> Iterator[Row]:
    instance = gn.games.Instance(COURNOT, start(), markets(_SIZE))
    yield from _race("A.16", instance, {_NEWTON: 6, _LM: 50, _HYBR: 70})


def other_kinds() -> Iterator[Row]:
    for name, draw in ("Sellers", sellers), ("Radios", radios):
        yield from _race(name, draw(_SIZE), {_NEWTON: 1, _LM: 1}, rounds=1, pilot=_PILOT)


def _race(
    name: str,
    instance: gn.games.Instance,
    targets: dict[str, float],
    rounds: int = 5,
    pilot: int = 0,
) -> Iterator[Row]:
    game, x0, params = instance.game, instance.x0, jax.device_put(instance.params)
    flat, on_host = flatten(game, x0), jax.device_get(params)
    each = [member(on_host, k) for k in range(_SIZE)]
    ours, vmapped = ("ours", "`solve_batch`"), ("ours", "`vmap` of `solve`")
    runs = {
        ours: lambda: gn.solve_batch(game, x0, params).x[0],
        vmapped: partial(jax.jit(jax.vmap(lambda p: gn.solve(game, x0, p).x[0])), params),
    }
    residual = judge(flat)

    def failures(timing: Timing) -> int:
        pairs = zip(np.asarray(timing.result), each, strict=False)
        return sum(not residual(np.ravel(x), p) <= 1e-8 for x, p in pairs)

    def best(timings: dict[Any, Timing]) -> Any:
        """A peer may fail one game in a thousand, if that makes it faster."""
        allowed = len(next(iter(timings.values())).result) // 1000
        return min(timings, key=lambda k: (max(failures(timings[k]), allowed), timings[k].median))

    for method, peer in ("lm", _LM), ("newton", _NEWTON):
        settings = peers.optimistix(flat, each[0], method)
        programs = {key: jax.jit(jax.vmap(solve)) for key, solve in settings.items()}
        if pilot:
            few = member(params, slice(pilot))
            chosen = best(race({key: partial(f, few) for key, f in programs.items()}, 1))
            programs = {chosen: programs[chosen]}
        runs |= {(peer, key): partial(program, params) for key, program in programs.items()}
    timings = race(runs, rounds)
    if _HYBR in targets:
        loops = peers.scipy_hybr(flat, each[0]).items()
        timings |= race({(_HYBR, k): lambda f=f: list(map(f, each)) for k, f in loops}, rounds=1)

    def detail(key: tuple[str, str]) -> str:
        return f"{failures(timings[key])} failed; first call {timings[key].first:.1f} s"

    for key in ours, vmapped:
        yield Row(f"{name}, {key[1]}", 1e3 * timings[key].runs, " ms", detail=detail(key))
    ratio = timings[vmapped].runs / timings[ours].runs
    yield Row(f"{name}, `vmap` against `solve_batch`", ratio, "× its time", None, 1.3)
    for peer, target in targets.items():
        key = best({key: timing for key, timing in timings.items() if key[0] == peer})
        ratio = timings[key].runs / timings[ours].runs
        theirs = f"{1e3 * timings[key].median:,.0f} ms; {detail(key)}"
        yield Row(f"`solve_batch` against {peer}", ratio, "× faster", target, None, theirs)


def scaling() -> Iterator[Row]:
    batches = {
        "small": markets(_SIZE),
        "small, infeasible": markets(_SIZE, infeasible=0.01),
        "clean": markets(100_000),
        "infeasible": markets(100_000, infeasible=0.01),
        "million": markets(1_000_000),
    }
    runs = {name: partial(_solve, params) for name, params in batches.items()}
    found = race(runs | {"single": partial(_solve, markets(100_000, np.float32), np.float32)}, 1)
    seconds = {name: timing.runs for name, timing in found.items()}

    def solved(name: str) -> str:
        return f"{found[name].median:.3g} s, {100 * found[name].result.success.mean():.6g}% solved"

    for work, slow, quick, factor, target in [
        ("1% infeasible against clean, 100,000 games", "infeasible", "clean", 1, 1.5),
        ("1% infeasible against clean, 4,096 games", "small, infeasible", "small", 1, 1.5),
        ("Time per game, 1,000,000 against 100,000", "million", "clean", 10, 1.3),
    ]:
        yield Row(work, seconds[slow] / seconds[quick] / factor, "×", None, target, solved(slow))
    for dtype, name in ("float64", "clean"), ("float32", "single"):
        yield Row(f"Throughput in {dtype}", 1e5 / seconds[name], " games/s", detail=solved(name))


def derivatives() -> Iterator[Row]:
    params = markets(_SIZE)
    vmapped = jax.vmap(lambda p: gn.solve(COURNOT, start(), p))
    for name, solve in ("vmap", vmapped), ("solve_batch", _solve):

        def total(params: dict, solve=solve) -> jax.Array:
            return (solve(params).x[0] ** 2).sum()

        programs = {"value": jax.jit(total), "both": jax.jit(jax.value_and_grad(total))}
        found = race({key: partial(program, params) for key, program in programs.items()}, 5)
        ratio, detail = (
            found["both"].runs / found["value"].runs,
            f"{1e3 * found['both'].median:.0f} ms",
        )
        yield Row(
            f"Value and gradient of 4,096 games, `jit` of `{name}`",
            ratio,
            " solves",
            None,
            1.5,
            detail,
        )

    rng = np.random.default_rng(1)
    moved = jax.tree.map(lambda leaf: leaf * (1 + 0.01 * rng.choice([-1, 1], leaf.shape)), params)
    steps = gn.solve_batch(COURNOT, _solve(params), moved, in_axes=(0, 0)).stats.factorizations
    work = "Warm start after a 1% change, median"
    yield Row(
        work, np.median(steps), " factorizations", at_most=3, detail=f"mean {steps.mean():.2f}"
    )
