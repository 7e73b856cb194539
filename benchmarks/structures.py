"""Trajectory, aggregative and linear-quadratic games."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import sparse_peers
from flat import FlatGame, judge
from measure import Row, in_new_process, member, once, peak_gigabytes, race, repeated, stack

import jaxgnep as gn

_KILOWATTS = 1e-6


def lane_changes() -> Iterator[Row]:
    for horizon, count in (10, 1000), (30, 300), (50, 300):
        for level in (False, True):
            games = [gn.games.lane_change(horizon, seed=k, level=level) for k in range(count)]
            solve = partial(
                gn.solve_batch, *games[0][:2], stack([g.params for g in games]), tol=1e-6
            )
            found = race({0: solve}, rounds=1)[0]
            work = f"Lane change, T = {horizon}, {'level' if level else 'staggered'} starts"
            each = 1e3 * found.runs / count
            detail = f"{count} games, {np.median(each):.2f} ms each"
            yield Row(work, 100 * found.result.success.mean(), "% solved", 98, None, detail)
            if horizon == 10:
                yield Row(work, each, " ms a game", at_most=1)


def _compiled(game: gn.Game, *arguments: object) -> jax.stages.Compiled:
    return jax.jit(partial(gn.solve, game)).lower(*arguments).compile()


def horizons() -> Iterator[Row]:
    for horizon in (20, 200, 2000):
        game, x0, params = gn.games.lane_change(horizon)
        params["road"] = np.inf  # At 50, a long horizon is mostly spent parked at its end.
        program, compiling = once(partial(_compiled, game, x0, params))
        solution, _, seconds = race({0: partial(program, x0, params)}, 1)[0]
        steps, outcome = solution.stats.factorizations, solution.message.split(":")[0].lower()
        detail = f"compiled in {compiling:.1f} s, {steps} steps, {outcome}"
        yield Row(
            f"Lane change, T = {horizon:,}", 1e3 * seconds / steps, " ms a step", detail=detail
        )


def charging() -> Iterator[Row]:
    """PIQP runs with its defaults, and for the fewest iterations that give `_KILOWATTS`."""
    instance = gn.games.charging(10_000)
    by_piqp = partial(sparse_peers.by_piqp, sparse_peers.charging_program(instance.params))
    solve = partial(gn.solve, *instance, throw=True)
    x = np.ravel(solve().x[0])

    def difference(found: np.ndarray) -> float:
        return np.abs(x - found[: x.size]).max()

    closer = (by_piqp(iterations=count) for count in range(10, 250))
    rivals = {f"within {_KILOWATTS:g} kW": next(f for f in closer if difference(f()) <= _KILOWATTS)}
    found = race({"ours": solve, **rivals, "at its defaults": by_piqp()}, rounds=2)
    ours = found.pop("ours")
    for name, theirs in found.items():
        detail = (
            f"{ours.median:.3g} s and {ours.result.stats.factorizations} factorizations; PIQP "
            f"{theirs.median:.3g} s. They differ by {difference(theirs.result):.1g} kW"
        )
        ratio = theirs.runs / ours.runs
        least = 1.3 if name in rivals else None
        yield Row(f"10,000 vehicles, against PIQP {name}", ratio, "× faster", least, None, detail)
    few, many = repeated(
        lambda: np.array([in_new_process(__file__, count) for count in (10_000, 100_000)])
    )
    (fewer, _, _), (seconds, steps, gigabytes) = np.median([few, many], axis=2)
    detail = f"{seconds:.3g} s and {steps:.0f} factorizations, against {fewer:.2g} s"
    yield Row("100,000 vehicles, against 10,000", many[0] / few[0], "× the time", None, 12, detail)
    yield Row("100,000 vehicles, the process's peak", gigabytes, " GB", at_most=2.5)


def monotone(rng: np.random.Generator, n: int, players: int) -> gn.games.LinearQuadratic:
    root, skew = rng.normal(size=(2, n, n)) / np.sqrt(n)
    between = np.kron(1 - np.eye(players), np.ones((n // players,) * 2))
    matrix = root @ root.T + 0.5 * np.eye(n) + (skew - skew.T) * between
    rows, limits = rng.normal(size=(n // 4, n)), rng.uniform(0.1, 1, n // 4)
    return gn.games.LinearQuadratic(matrix, rng.normal(size=n), rows, limits, lower=-1.0, upper=1.0)


def linear_quadratic() -> Iterator[Row]:
    for n, count in (20, 512), (200, 32):
        yield _against_daqp(n, count, players=4)


def _against_daqp(n: int, count: int, players: int) -> Row:
    from nashopt import GNEP_LQ

    rng, sizes, ones = np.random.default_rng(0), [n // players] * players, np.ones(n)
    each = [monotone(rng, n, players) for _ in range(count)]

    def theirs(p: gn.games.LinearQuadratic) -> GNEP_LQ:
        costs = []
        for own in np.eye(players, dtype=bool).repeat(n // players, axis=1):
            rows = p.Q * own[:, None]
            costs.append(rows + rows.T - rows * own)
        options = {"lb": -ones, "ub": ones, "A": p.A, "b": p.b}
        return GNEP_LQ(sizes, costs, [p.c] * players, **options, variational=True, solver="dr_daqp")

    game, params = gn.games.linear_quadratic(sizes), stack(each)
    with contextlib.redirect_stdout(io.StringIO()):
        built = list(map(theirs, each))
        runs = {
            "ours": lambda: np.hstack(
                gn.solve_batch(game, np.zeros((players, sizes[0])), params).x
            ),
            "theirs": lambda: [p.solve(solver_options={"primal_tol": 1e-9}).x for p in built],
        }
        found = race(runs, 3)
    whole = FlatGame([n], [], lambda x, p, _=None: p.A @ x - p.b, -ones, ones, ones)
    residual = judge(whole, lambda x, p: p.Q @ x + p.c)
    ours, peer = (
        f"{1e3 * t.median / count:.3g} ms a game, "
        f"{sum(not residual(t.result[k], member(params, k)) <= 1e-8 for k in range(count))} failed"
        for t in found.values()
    )
    cores = len(os.sched_getaffinity(0))
    ratio = found["theirs"].runs / (cores * found["ours"].runs)
    detail = f"On {cores} cores {ours}; `dr_daqp` on one {peer}"
    work = f"{count} games of {n} variables, core for core"
    return Row(work, ratio, "× faster", 2 if n == 20 else 1, None, detail)


if __name__ == "__main__":  # A process of its own, for the peak of its memory.
    jax.config.update("jax_enable_x64", True)
    game, x0, params = gn.games.charging(int(sys.argv[1]))
    solve = partial(gn.solve, game, x0, params)
    jax.block_until_ready(solve())
    solution, seconds = once(solve)
    assert solution.success and solution.multipliers.shared_ineq.max() > 1
    print(seconds, solution.stats.factorizations, peak_gigabytes())
