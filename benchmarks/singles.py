"""One game at a time: A.11 to A.18 against the peers, and A.10e against the paper's method."""

from collections.abc import Iterator
from functools import partial

import jax
import measure
import numpy as np
import peers
from flat import flatten, judge
from measure import Row, once, race
from report import PAGE
from scipy.stats import gmean

import jaxgnep as gn
from jaxgnep import collection

NAMES = collection.NAMES[collection.NAMES.index("A.11") :]
_CALLS_IN_A_TURN = {"in a loop": 3, "after other work": 1}  # The latter finds the caches cold.


def _seconds(name: str) -> dict[str, dict[str, np.ndarray]]:
    """Each solver's times in its best setting, in each mode. A failure takes forever."""
    example = collection.load(name, variational=True)
    x0 = jax.device_put(example.runs[0].x0)
    game = flatten(example.game, x0)
    residual, nashopt = judge(game), peers.nashopt(game)
    runs = {
        ("jaxgnep", ""): partial(jax.jit(lambda x0: gn.solve(example.game, x0).x), x0),
        ("jaxgnep without jit", ""): lambda: gn.solve(example.game, x0).x,
    }
    for method, peer in ("lm", "Optimistix LM"), ("newton", "Optimistix Newton"):
        for setting, solve in peers.optimistix(game, None, method, tols=(1e-9,)).items():
            runs[peer, setting] = partial(jax.jit(solve), None)
    runs |= {("SciPy hybr", k): partial(f, None) for k, f in peers.scipy_hybr(game, None).items()}
    timings = {mode: race(runs, 20, calls) for mode, calls in _CALLS_IN_A_TURN.items()}
    # NashOpt cannot be called twice without compiling. It warms its functions up by itself.
    theirs = []
    for method in None, "lm":
        calls = [nashopt(method) for _ in range(2 * measure.RUNS)]
        times = np.array([each.stats.elapsed_time - each.stats.jax_jit_time for each in calls])
        theirs.append(("NashOpt", calls[0].x, times.reshape(-1, 2).min(axis=1)))

    def best(ours: dict) -> dict[str, np.ndarray]:
        seconds: dict[str, np.ndarray] = {}
        for solver, x, times in [(key[0], t.result, t.runs) for key, t in ours.items()] + theirs:
            accurate = residual(np.concatenate([np.ravel(part) for part in x]), None) <= 1e-8
            seconds[solver] = np.minimum(
                seconds.get(solver, np.inf), np.where(accurate, times, np.inf)
            )
        return seconds

    return {mode: best(found) for mode, found in timings.items()}


def against_peers() -> Iterator[Row]:
    by_game = [_seconds(name) for name in NAMES]
    for mode, solvers in by_game[0].items():
        seconds = {solver: np.array([game[mode][solver] for game in by_game]) for solver in solvers}
        if mode == "in a loop":
            _draw_profiles({solver: np.median(t, axis=1) for solver, t in seconds.items()})
        yield from _ratios(f"One compiled solve {mode}", seconds)


def _ratios(work: str, seconds: dict[str, np.ndarray]) -> Iterator[Row]:
    for solver, times in seconds.items():
        solved = np.isfinite(times[:, 0])
        mean = np.median(gmean(times[solved]))
        detail = f"{1e3 * mean:.3g} ms, {solved.sum()} of {solved.size} solved"
        if solver == "jaxgnep":
            yield Row(f"{work}, A.11 to A.18", 1e3 * gmean(times), " ms", detail=detail)
        else:
            ratio = gmean(times[solved] / seconds["jaxgnep"][solved])
            target = {"NashOpt": 30, "Optimistix LM": 1, "Optimistix Newton": 1}.get(solver)
            yield Row(f"{work}, against {solver}", ratio, "× faster", target, None, detail)


def _draw_profiles(seconds: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    ax = Figure(figsize=(6.5, 4), layout="constrained").subplots()
    factors, best = np.geomspace(1, 1000, 400), np.min(list(seconds.values()), axis=0)
    for solver, times in seconds.items():
        ax.semilogx(factors, np.mean(times / best <= factors[:, None], axis=1), label=solver)
    ax.set(
        xlabel="time, as a multiple of the fastest solver's", ylabel="share of A.11 to A.18 solved"
    )
    ax.legend(loc="lower right", fontsize="small")
    ax.figure.savefig(PAGE.parent / "images" / "profiles.png", dpi=110)


def large() -> Iterator[Row]:
    example = collection.load("A.10e")
    x0 = jax.device_put(example.runs[0].x0)
    n = sum(leaf.size for leaf in x0)
    default, paper = (
        jax.jit(partial(gn.solve, example.game, solver=solver)).lower(x0).compile()
        for solver in (None, gn.ALM())
    )
    matrix = jax.device_put(np.random.default_rng(0).normal(size=(n, n)))
    found = race(
        {"solve": partial(default, x0), "lu": partial(jax.jit(jax.lax.linalg.lu), matrix)}, 3
    )
    slow, seconds = once(partial(paper, x0))
    solve, lu = found["solve"], found["lu"].runs
    assert slow.success and solve.result.success
    detail = f"{solve.median:.2f} s against {seconds:.0f} s"
    yield Row("A.10e, default against `ALM()`", seconds / solve.runs, "× faster", 50, None, detail)
    step = solve.runs / int(solve.result.stats.factorizations)
    detail = f"{1e3 * np.median(step):.1f} ms against {1e3 * np.median(lu):.1f} ms"
    yield Row("A.10e, time per step against one bare LU", step / lu, "×", None, 2, detail)
