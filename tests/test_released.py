"""What was released keeps working: its names, its arguments and what users stored with it.

The files in `released/` were written by commit 390c00b, and those in `released/48d4327/` by that
commit, from the functions below and from `stored.py`. They are never written again.
"""

import dataclasses
import inspect
import json
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import stored as picklable
from helpers import DUOPOLY, MARKET, assert_close

import jaxgnep as gn
from jaxgnep import collection, plot

RELEASED = Path(__file__).parent / "released"
each_release = pytest.mark.parametrize(
    "folder", [RELEASED, RELEASED / "48d4327"], ids=["390c00b", "48d4327"]
)
STATUSES = ["solved", "step_limit", "stalled", "infeasible", "diverged", "not_finite"]


def public_surface():
    """Each public name's arguments and attributes."""
    plots = ["basins", "best_responses", "convergence", "sweep", "trajectories"]
    surface = {}
    for module in gn, gn.games, collection, plot:
        for name in getattr(module, "__all__", plots):
            value, arguments, attributes = getattr(module, name), [], []
            if inspect.isclass(value):
                attributes = dir(value)
                if dataclasses.is_dataclass(value):
                    attributes += [field.name for field in dataclasses.fields(value)]
            if callable(value) and name not in ("Status", "MissingTables"):
                function = value.__init__ if dataclasses.is_dataclass(value) else value
                arguments = [
                    [p.name, p.kind.name, p.default is not p.empty]
                    for p in inspect.signature(function).parameters.values()
                ]
            surface[f"{module.__name__}.{name}"] = {
                "arguments": arguments,
                "attributes": sorted({each for each in attributes if not each.startswith("_")}),
            }
    return surface


def solution(params, history):
    return gn.solve(DUOPOLY, [0.0, 0.0], params, history=history)


def layer(cost):
    return gn.EquilibriumLayer(DUOPOLY, [0.0, 0.0], {"cost": jax.numpy.array(cost)})


@each_release
def test_every_name_argument_and_attribute_is_still_there(folder):
    now = public_surface()
    for name, then in json.loads((folder / "surface.json").read_text()).items():
        assert set(then["attributes"]) <= set(now[name]["attributes"]), name
        arguments = now[name]["arguments"]
        positional = [each for each in then["arguments"] if each[1] != "KEYWORD_ONLY"]
        assert arguments[: len(positional)] == positional, name
        for each in then["arguments"]:  # One that was required may have gained a default.
            assert each in arguments or [*each[:2], True] in arguments, name
        assert all(each[2] for each in arguments if each not in then["arguments"]), name


def cart():
    player = gn.TrajectoryPlayer(
        lambda s, u, t, p: s + u,
        lambda s, u, t, p: (s[0][0] - p) ** 2 + u[0][0] ** 2,
        initial_state=np.zeros(1),
        control_bounds=(-1.0, 0.5),
    )
    return gn.TrajectoryGame([player]), [np.zeros((2, 1))], np.array(2.0)


@each_release
def test_a_stored_trajectory_and_its_layer_open(folder):
    stored = pickle.loads((folder / "trajectory.pickle").read_bytes())
    assert isinstance(stored.x[0], gn.Trajectory)
    assert_close(stored.x, [0.5, 1, 0.5, 0.5], 1e-6)
    like = gn.EquilibriumLayer(*cart()[:2], jax.numpy.array(0.0))
    assert eqx.tree_deserialise_leaves(folder / "trajectory_layer.eqx", like).params == 2


def test_each_status_keeps_its_number():
    assert [int(*jax.tree.leaves(getattr(gn.Status, name))) for name in STATUSES] == [*range(6)]


def assert_is_the_duopoly(stored):
    assert stored.success and stored.status == gn.Status.solved and "Solved" in stored.message
    assert_close([stored.x, stored.multipliers.shared_ineq], [4.5, 3.5, 3.5])
    assert gn.solve(DUOPOLY, stored, MARKET).stats.factorizations <= 1


@pytest.mark.parametrize("history", [False, True])
@each_release
def test_a_serialised_solution_opens(folder, history):
    like = solution(MARKET | {"cap": 5.0}, history)
    stored = eqx.tree_deserialise_leaves(folder / f"solution{'_history' * history}.eqx", like)
    assert_is_the_duopoly(stored)
    assert not history or np.isfinite(stored.history.rho).sum() == int(stored.history.length) > 1


@each_release
def test_a_pickled_solution_opens(folder):
    assert_is_the_duopoly(pickle.loads((folder / "solution.pickle").read_bytes()))


@each_release
def test_a_serialised_layer_opens(folder):
    stored = eqx.tree_deserialise_leaves(folder / "layer.eqx", layer([0.0, 0.0]))
    assert_close(stored({"cap": 8.0}).x, [4.5, 3.5])


def unpickled(name):
    return pickle.loads((RELEASED / "48d4327" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("kind", picklable.GAMES)
def test_a_pickled_game_opens(kind):
    _, x0, answer = picklable.GAMES[kind]
    assert_close(gn.solve(unpickled("games")[kind], x0, 2.0, throw=True).x, answer, 1e-6)


def test_pickled_solvers_open():
    default, paper = unpickled("solvers")
    assert (default.max_steps, default.restarts, paper.u_max, paper.keep) == (77, 1, 1e3, "bounds")
    for solver in default, paper:
        assert_close(gn.solve(DUOPOLY, [0.0, 0.0], MARKET, solver=solver).x, [4.5, 3.5])


def test_a_pickled_layer_opens():
    assert_close(unpickled("layer")(0.5).x, [1.0, 1.0])
