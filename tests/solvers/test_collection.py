"""Both solvers on the published games, each of which is compiled once for all its tests."""

from functools import cache

import jax
import numpy as np
import pytest
from helpers import LARGE, SMALL, assert_close, flat, load
from oracle import scipy_judge

import jaxgnep as gn
from jaxgnep import collection

pytestmark = pytest.mark.slow
# Tests that share compiled programs run in one process.
with_default, with_alm = map(pytest.mark.xdist_group, ("default", "alm"))

UNIQUE = {
    "A.1": [0.3] + [0.069436] * 9,
    "A.4": [1] * 7,
    "A.5": [0, 0.202899, 0, 0, 0.072464, 0.025362, 0],
    "A.7": [1] * 11 + [1.842697] + [1] * 8,
    "A.12": [16 / 3] * 2,
    "A.14": [0.09] * 10,
    "A.15": [46.661622, 32.154030, 15.003129, 22.107190, 12.339587, 12.339587],
}
REACHED_BY_THE_PAPER = {
    "A.3": [-0.380463, -0.122671, -0.993221, 0.390344, 1.163841, 0.050395, 0.017579],
    "A.6": [1, 2.31516, 1, 1.31516, 1, 1, 1.09714],
}
PRICES = {
    "A.10a": [0.196980, 0.465914, 0.337105],
    "A.10b": [0.174108, 0.166359, 0.188557, 0.282103, 0.188873],
    "A.10c": [0, 0.366371, 0.202679, 0.094291, 0.182216, 0.154443],
    "A.10d": [0.111016, 0.089429, 0.093921],
    "A.10e": [0.092219, 0.076952, 0.080532],
}
VARIATIONAL = {
    "A.11": [0.75, 0.25],
    "A.13": [21.144796, 16.027853, 2.725963],
    "A.16a": [10.403848, 13.035883, 15.407391, 17.381550, 18.771328],
    "A.16b": [14.050086, 17.798385, 20.907190, 23.111434, 24.132906],
    "A.16c": [23.588691, 28.684323, 32.021505, 33.287265, 32.418216],
    "A.16d": [35.785332, 40.748958, 42.802482, 41.966383, 38.696845],
    "A.17": [0, 11, 8],
}

example = cache(load)


@cache
def default(name):
    return jax.jit(lambda x0: gn.solve(example(name).game, x0))


@cache
def judge(name):
    return scipy_judge(example(name).game)


@cache
def alm_runs(name):
    """For each run, its solution at each `u_max`."""
    solve = jax.jit(lambda x0, u: gn.solve(example(name).game, x0, solver=gn.ALM(u_max=u)))
    limits = [1e6] if name in LARGE else [0.0, 10.0, 1e2, 1e4, 1e6]
    return [(run, [solve(run.x0, u) for u in limits]) for run in example(name).runs]


def assert_equilibrium(name, solution):
    violation, gain = judge(name)(solution.x)
    assert violation <= 1e-8 and gain <= 1e-6


def assert_published(name, solution):
    if name in UNIQUE:
        assert_close(solution.x, np.array(UNIQUE[name], float), 1e-6)
    if name in PRICES:
        assert_close(solution.x[2][: len(PRICES[name])], PRICES[name], 1e-6)
    if name == "A.8":
        t = solution.x[0]
        assert 1 / 2 - 1e-7 <= t <= 2 / 3 + 1e-7
        assert_close(solution.x, [t, 1 - t, 1.5 * t])


@with_default
@pytest.mark.parametrize("name", collection.NAMES)
def test_default_solves_every_run(name):
    for run in example(name).runs:
        solution = default(name)(run.x0)
        assert solution.success and solution.residuals.largest <= 1e-8
        assert_equilibrium(name, solution)
        assert_published(name, solution)
        assert not name.startswith("A.10") or solution.stats.factorizations <= 60


@with_default
def test_default_takes_at_most_450_factorizations():
    runs = [default(name)(run.x0) for name in collection.NAMES for run in example(name).runs]
    assert len(runs) == 44
    assert sum(solution.stats.factorizations for solution in runs) <= 450


@with_default
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_default_solves_99_percent_of_random_starts_and_never_falsely(seed):
    rng, solved = np.random.default_rng(seed), 0
    for name in SMALL:
        for _ in range(20):
            x0 = [rng.uniform(0, 10, np.shape(entry)) for entry in example(name).runs[0].x0]
            solution = default(name)(x0)
            if solution.success:
                assert_equilibrium(name, solution)
                solved += 1
    assert solved >= 0.99 * 440


@with_alm
@pytest.mark.parametrize("name", collection.NAMES)
def test_alm_solves_what_the_paper_solves(name):
    for run, solutions in alm_runs(name):
        solution = solutions[-1]
        assert bool(solution.success) == (run.published_outer is not None)
        if solution.success:
            assert_equilibrium(name, solution)
            assert_published(name, solution)
        if name in REACHED_BY_THE_PAPER:
            assert_close(solution.x, np.array(REACHED_BY_THE_PAPER[name], float), 1e-5)


@with_alm
def test_alm_has_the_papers_outer_counts():
    runs = [pair for name in collection.NAMES for pair in alm_runs(name)]
    assert sum(int(s[-1].stats.outer_steps) == run.published_outer for run, s in runs) >= 36


@with_alm
def test_alm_fails_as_the_paper_does_with_a_small_u_max():
    """The paper has 29, 18, 10, 1, 1 on all 44 runs; the four large ones are left out here."""
    runs = [solutions for name in SMALL for _, solutions in alm_runs(name)]
    failures = np.sum([[not solution.success for solution in run] for run in runs], axis=0)
    missing = np.array([29, 18, 10, 1, 1]) - failures
    assert np.all((missing[:3] >= 0) & (missing[:3] <= 4)) and not missing[3:].any()


@pytest.mark.parametrize("name", [*VARIATIONAL, "A.18"])
def test_published_variational_equilibria(name):
    game = load(name, variational=True)
    solvers = [None, gn.ALM()] if name in ("A.13", "A.17") else [None]
    for solver in solvers:
        x = gn.solve(game.game, game.runs[0].x0, solver=solver).x
        if name == "A.18":
            assert_close(x[0].sum(axis=1), [[70.406207, 39.609484, 39.984309]] * 2, 1e-6)
        else:
            assert_close(flat(x), np.array(VARIATIONAL[name], float), 1e-6)


def test_the_judge_rejects_what_is_no_equilibrium():
    assert judge("A.11")([np.array(0.2), np.array(0.2)])[1] > 0.1
    assert judge("A.11")([np.array(1.0), np.array(0.5)])[0] == 0.5
