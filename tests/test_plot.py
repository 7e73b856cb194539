"""What each plot draws, against closed forms."""

import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close, duopoly_outputs
from matplotlib.figure import Figure

import jaxgnep as gn
from jaxgnep import plot


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    assert axes.get_xlabel() and axes.get_ylabel()


def test_convergence(ax):
    solution = gn.solve(DUOPOLY, [0, 0], MARKET, history=True)
    assert plot.convergence(solution, ax=ax) is ax
    assert_close(ax.lines[1].get_ydata()[0], solution.history.residuals.optimality[0])
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(gn.solve(DUOPOLY, [0, 0], MARKET))


def test_best_responses(ax):
    plot.best_responses(DUOPOLY, [0, 0], MARKET | {"cap": 12.0}, limits=((0, 10), (0, 9)), ax=ax)
    own, other = ax.lines[0].get_data()
    assert_close(own, np.minimum((16 - other) / 2, 12 - other), 0.03)
    other, own = ax.lines[1].get_data()
    assert_close(own, np.minimum((15 - other) / 2, 12 - other), 0.03)
    with pytest.raises(ValueError, match="two variables"):
        plot.best_responses(DUOPOLY, [[0, 0], 0], MARKET, limits=((0, 1), (0, 1)))


def test_basins(ax):
    wells = gn.Game([gn.Population(lambda x, i, _: (x[0][i] ** 2 - 1) ** 2)])
    plot.basins(wells, [[0, 0]], limits=((-2, 2), (-2, 2)), resolution=8, ax=ax)
    assert_close(np.abs(ax.lines[0].get_xydata()), np.ones((4, 2)))
    assert len(set(ax.collections[0].get_array()[::7, ::7].ravel())) == 4


def test_sweep_leaves_a_gap_where_a_solve_fails(ax):
    plot.sweep(DUOPOLY, [0, 0], lambda cap: MARKET | {"cap": cap}, [-1, 8, 20], ax=ax)
    failed, *solved = ax.lines[0].get_ydata()
    assert np.isnan(failed)
    assert_close(solved, [duopoly_outputs(MARKET | {"cap": cap})[0] for cap in (8, 20)])


def test_trajectories(ax):
    states = np.arange(12.0).reshape(4, 3)
    plot.trajectories({"car": gn.Trajectory(states, states)}, entries=(2, 0), ax=ax)
    assert_close(ax.lines[0].get_xydata(), states[:, [2, 0]])
