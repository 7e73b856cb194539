"""`design` beside Ipopt on Sioux Falls, and beside NashOpt on small problems."""

import contextlib
import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import public_models as models
from jaxtyping import Array, PyTree
from leaders import PROBLEMS, Bilevel
from measure import Row, race
from toll_peer import tolls_by_ipopt

import jaxgnep as gn

_TOLLED, _REVENUE = 10, 2e5  # The most loaded links, and the cap in vehicle minutes.
# NashOpt's leader has only bounds.
_SMALL = "Stackelberg", "DeSilva", "Falk and Liu", "Bard", "Clark and Westerberg"


def _volume(solution: gn.Solution) -> Array:
    return solution.x[0].sum(axis=0)


def _total_time(solution: gn.Solution, p: PyTree) -> Array:
    volume = _volume(solution)
    return volume @ (p["free_time"] * (1 + p["b"] * (volume / p["capacity"]) ** 4))


def _above_the_cap(solution: gn.Solution, p: PyTree) -> Array:
    return _volume(solution) @ p["toll"] - _REVENUE


def tolls(folder: Path | None) -> Iterator[Row]:
    if folder is None:
        return
    game, x0, p = models.sioux_falls(folder, fleets=False, sparse=True).instance
    frozen = {name: name != "toll" for name in p}
    design = partial(gn.design, game, x0, p, _total_time, lower=0.0, frozen=frozen, search=0)

    optimum = _total_time(gn.solve(game, x0, p | {"b": 5 * p["b"]}, throw=True), p)
    (found,) = race({"ours": design}, rounds=1).values()
    assert found.result.success
    detail = f"{found.median:.2g} s, and {found.first:.0f} s at the first call"
    excess = 100 * (found.result.value / optimum - 1)
    yield Row("Tolls on all links", excess, "% above the system optimum", None, 0.1, detail)

    load = _volume(gn.solve(game, x0, p, throw=True)) / p["capacity"]
    tolled = np.isin(np.arange(load.size), np.argsort(-load)[:_TOLLED])
    ours = partial(design, ineq=_above_the_cap, upper={"toll": np.where(tolled, np.inf, 0)})
    timed = race({"ours": ours, "Ipopt": tolls_by_ipopt(p, tolled, _REVENUE)}, rounds=1)
    assert timed["ours"].result.success

    def judged(toll: np.ndarray) -> str:
        """At the drivers' exact equilibrium."""
        solution = gn.solve(game, x0, p | {"toll": toll}, throw=True)
        return f"{_total_time(solution, p):,.0f}, revenue {_volume(solution) @ toll:,.0f}"

    detail = (
        f"{timed['ours'].median:.2g} s ({timed['ours'].first:.0f} s at the first call), total time "
        f"{judged(timed['ours'].result.params['toll'])}; Ipopt {timed['Ipopt'].median:.2g} s, "
        f"{judged(timed['Ipopt'].result)}"
    )
    ratio = timed["Ipopt"].runs / timed["ours"].runs
    yield Row("Ten tolls and a cap on revenue", ratio, "× faster", 1, None, detail)


def against_nashopt() -> Iterator[Row]:
    for name in _SMALL:
        problem = PROBLEMS[name]
        timed = race({"ours": problem.design, "NashOpt": _by_nashopt(problem)}, rounds=1)
        ours, theirs = timed.values()
        detail = (
            f"{1e3 * ours.median:.2g} ms ({ours.first:.0f} s at the first call), error "
            f"{abs(ours.result.value - problem.best):.0e}; NashOpt {theirs.median:.2g} s, error "
            f"{abs(theirs.result - problem.best):.0e}"
        )
        yield Row(name, theirs.runs / ours.runs, "× faster", None, None, detail)


def _by_nashopt(problem: Bilevel) -> Callable[[], float]:
    """The best value from as many first guesses as we try."""
    from nashopt import ParametricGNEP

    (player,), y0, first = problem.game.players, problem.y0, np.asarray(problem.params, float)

    def flat(function: Callable) -> Callable:
        return lambda y, x: function([y.reshape(y0.shape)], x.reshape(first.shape))

    def bound(value: float | None, default: float, like: np.ndarray) -> np.ndarray:
        return np.full(like.size, default if value is None else value)

    rows = player.ineq([jnp.asarray(y0)], first).size if player.ineq else None
    low = bound(problem.options.get("lower"), -np.inf, first)
    high = bound(problem.options.get("upper"), np.inf, first)
    guesses = [first.ravel()]
    if count := problem.options.get("guesses"):
        guesses += list(np.linspace(low, high, count + 1)[1:-1])
    with contextlib.redirect_stdout(io.StringIO()):
        game = ParametricGNEP(
            [y0.size],
            [flat(player.objective)],
            g=player.ineq and flat(player.ineq),
            ng=rows,
            lb=bound(player.lower, -np.inf, y0),
            ub=bound(player.upper, np.inf, y0),
            npar=first.size,
        )
    objective = flat(lambda y, x: problem.objective(y[0], x))

    def solve() -> float:
        runs = (game.solve(objective, low, high, p0, maxiter=1000, verbose=False) for p0 in guesses)
        return min(float(run.J) for run in runs)

    return solve
