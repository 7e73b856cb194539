"""Batches of A.16 games: against the peers, and against the solver itself."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import peers
from flat import flatten, judge
from measure import Row, member, race
from workloads import COURNOT, markets, start

import jaxgnep as gn

_SIZE = 4096
_TARGETS = {"vmapped Optimistix LM": 15, "a loop of SciPy hybr": 70, "vmapped Optimistix Newton": 1}


def _solve(params: dict, dtype: type = np.float64) -> gn.Solution:
    return gn.solve_batch(COURNOT, start(dtype), params)


def against_peers() -> Iterator[Row]:
    params, game = markets(_SIZE), flatten(COURNOT, start())
    each = [member(host, k) for host in [jax.device_get(params)] for k in range(_SIZE)]
    residual = judge(game)
    plain = jax.jit(jax.vmap(lambda p: gn.solve(COURNOT, start(), p).x[0]))
    runs = {
        ("ours", "solve_batch"): lambda: _solve(params).x[0],
        ("ours", "vmap"): partial(plain, params),
    }
    for method, name in ("lm", "vmapped Optimistix LM"), ("newton", "vmapped Optimistix Newton"):
        for setting, solve in peers.optimistix(game, each[0], method).items():
            runs[name, setting] = partial(jax.jit(jax.vmap(solve)), params)
    timings = race(runs)
    loops = peers.scipy_hybr(game, each[0])
    loops = {("a loop of SciPy hybr", k): lambda f=f: list(map(f, each)) for k, f in loops.items()}
    timings |= race(loops, rounds=1)

    def failures(key: tuple[str, str]) -> int:
        pairs = zip(np.asarray(timings[key].result), each, strict=True)
        return sum(not residual(*pair) <= 1e-8 for pair in pairs)

    failed = {key: failures(key) for key in timings}

    def detail(key: tuple[str, str]) -> str:
        timing = timings[key]
        speed = f"{1e3 * timing.best:.0f} ms, {failed[key]} failed"
        return f"{key[1]}: {speed}, first call {timing.first:.1f} s"

    ours, vmapped = ("ours", "solve_batch"), ("ours", "vmap")
    yield Row("4,096 games", 1e6 * timings[ours].best / _SIZE, " µs a game", detail=detail(ours))
    yield Row(
        "The same under plain `vmap`",
        1e6 * timings[vmapped].best / _SIZE,
        " µs a game",
        detail=detail(vmapped),
    )
    yield Row("Failed games", failed[ours], "", at_most=0)
    for name, target in _TARGETS.items():
        # A peer may fail one game in a thousand, if that makes it faster.
        settings = [key for key in timings if key[0] == name]
        best = min(settings, key=lambda key: (max(failed[key], _SIZE // 1000), timings[key].best))
        ratio = timings[best].best / timings[ours].best
        yield Row(f"Batch, against {name}", ratio, "× faster", at_least=target, detail=detail(best))


def scaling() -> Iterator[Row]:
    batches = {
        "small": markets(_SIZE),
        "small, infeasible": markets(_SIZE, infeasible=0.01),
        "clean": markets(100_000),
        "infeasible": markets(100_000, infeasible=0.01),
        "million": markets(1_000_000),
    }
    runs = {name: partial(_solve, params) for name, params in batches.items()}
    found = race(runs | {"single": partial(_solve, markets(100_000, np.float32), np.float32)}, 3)
    seconds = {name: timing.best for name, timing in found.items()}

    def solved(name: str) -> str:
        return f"{seconds[name]:.3g} s, {100 * found[name].result.success.mean():.6g}% solved"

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
        found = race({key: partial(program, params) for key, program in programs.items()}, 15)
        ratio, detail = (
            found["both"].best / found["value"].best,
            f"{1e3 * found['both'].best:.0f} ms",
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
