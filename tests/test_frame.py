"""`Solution.to_frame`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close

import jaxgnep as gn


def rows(frame):
    return [tuple(row) for row in frame.round(5).itertuples(index=False)]


def test_one_solve_with_its_multipliers_and_status():
    solution = gn.solve(DUOPOLY, [0, 0], MARKET)
    assert list(solution.to_frame()) == ["player", "name", "index", "value"]
    assert rows(solution.to_frame()) == [(0, "x", 0, 4.5), (1, "x", 0, 3.5)]
    frame = solution.to_frame(multipliers=True, status=True)
    assert rows(frame)[-1] == ("multiplier", None, "shared_ineq", 0, 3.5, "solved")
    assert list(frame["name"][2:-1]) == ["lower", "lower", "upper", "upper"]


def test_a_batch_of_named_players_with_pytrees():
    def cost(x, i, p):
        return jnp.sum((x["homes"]["use"][i] - p * (i + jnp.array([1, 3])).astype(float)) ** 2)

    players = {"farm": gn.Player(lambda x, p: (x["farm"] + p) ** 2), "homes": gn.Population(cost)}
    start = {"farm": 0.0, "homes": {"use": np.zeros((2, 2))}}
    with pytest.warns(RuntimeWarning, match="1 of 3 solves failed"):
        solutions = gn.solve_batch(gn.Game(players), start, np.array([1.0, np.nan, 2.0]))
    frame = solutions.to_frame(status=True)
    assert list(frame.groupby("game")["status"].first()) == ["solved", "not_finite", "solved"]
    assert [row[1:5] for row in rows(frame[frame["game"] == 2])] == [
        ("farm", "x", 0, -2),
        ("homes", "use", (0, 0), 2),
        ("homes", "use", (0, 1), 6),
        ("homes", "use", (1, 0), 4),
        ("homes", "use", (1, 1), 8),
    ]
    assert jax.tree.map(lambda leaf: leaf[:0], solutions).to_frame().empty
    twice = jax.tree.map(lambda leaf: leaf[None], solutions).to_frame()
    assert twice["game"].iloc[-1] == (0, 2)


@pytest.mark.parametrize("variational", [True, False])
def test_a_list_of_shared_constraints_is_not_taken_for_the_players(variational):
    game = gn.Game(
        DUOPOLY.players, shared_ineq=lambda x, p: [x[0] - 1, x[1] - 2], variational=variational
    )
    frame = gn.solve(game, [0, 0], MARKET).to_frame(multipliers=True)
    shared = frame[frame["name"].str.startswith("shared")]
    assert list(shared["player"]) == ([None] * 2 if variational else [0, 0, 1, 1])
    assert_close(shared["value"].to_numpy()[[0, -1]], [12, 10], 1e-6)


def test_trajectories():
    car = gn.TrajectoryPlayer(None, lambda s, u, t, _: (u["car"][0] - 1) ** 2)
    road = gn.SharedState(lambda s, u, t, _: s["road"] + u["car"], initial_state=np.zeros(1))
    game = gn.TrajectoryGame({"car": car, "road": road})
    frame = gn.solve(game, {"car": np.zeros((2, 1))}).to_frame(multipliers=True)
    assert rows(frame.query("player == 'road' and name == 'states'")) == [
        ("strategy", "road", "states", (0, 0), 1),
        ("strategy", "road", "states", (1, 0), 2),
    ]
    assert {"controls", "eq", "lower.controls"} <= set(frame["name"])


def test_without_values_or_without_pandas(monkeypatch):
    solution = gn.solve(DUOPOLY, [0, 0], MARKET)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda solution: solution.to_frame())(solution)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        solution.to_frame()
