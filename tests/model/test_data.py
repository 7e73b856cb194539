"""Ordinary data work wherever an array does, and what cannot work is named."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import DUOPOLY, MARKET, assert_close
from scipy import sparse

import jaxgnep as gn
from jaxgnep._transforms.threads import enable_x64

ANSWER = [4.5, 3.5]
NEAREST = gn.Game([gn.Player(lambda x, p: jnp.sum((x[0] - p) ** 2))])


@pytest.mark.parametrize("dtype", [float, "Float64", object])
def test_a_series_in_params_and_as_the_start(dtype):
    params = {"cost": pd.Series([4, 5], ["a", "b"], float).astype(dtype), "cap": np.float64(8)}
    solution = gn.solve(DUOPOLY, pd.Series([0.0, 0.0]), params, tol=np.float64(1e-9))
    assert_close(solution.x, ANSWER)


def test_tables_of_games_and_of_starts():
    costs = pd.DataFrame({"a": [4, 4, 4], "b": [5.0, 5.0, 5.0]})
    params = {"cost": costs, "cap": pd.Series([8.0, 7.0, 6.0])}
    starts = pd.DataFrame(np.ones((3, 2)))
    found = gn.solve_batch(DUOPOLY, starts, params, in_axes=(0, 0), chunk_size=np.int64(2))
    assert_close(found.x, [[4.5, 4, 3.5], [3.5, 3, 2.5]])


def test_bounds_and_weights():
    crowd = gn.Population(
        lambda x, i, _: (x[0][i] - 9) ** 2, lower=range(3), upper=pd.Series([1, 9, 9])
    )
    game = gn.Game([crowd], shared_ineq=lambda x, _: x[0].sum() - 14, weights=range(1, 4))
    assert_close(gn.solve(game, [pd.Series(np.zeros(3))]).x, [1, 6, 7])


def test_a_trajectory_player():
    player = gn.TrajectoryPlayer(
        lambda s, u, t, _: s + u,
        lambda s, u, t, _: jnp.sum(s[0] ** 2),
        initial_state=pd.Series([3.0, -3.0]),
        control_bounds=(pd.Series([-1.0, -1.0]), range(1, 3)),
    )
    found = gn.solve(gn.TrajectoryGame([player]), [pd.DataFrame(np.zeros((2, 2)))])
    assert_close(found.x[0].states, [2, -1, 1, 0], 1e-6)


@pytest.mark.usefixtures("usual_promotion")
def test_a_range_is_an_array_and_still_a_range():
    def cost(x, i, p):
        sizes = p["sizes"]
        listed = sum([10, 20, 30, 40][k] for k in sizes) * bool(sizes)
        return (x[0][i] - sizes[i] - jnp.sum(2 * sizes) - listed - sizes.stop) ** 2

    found = gn.solve(gn.Game([gn.Population(cost)]), [range(3)], {"sizes": range(1, 4)})
    assert_close(found.x, np.arange(1, 4) + 12 + 90 + 4)
    assert_close(gn.solve_batch(NEAREST, [0.0], range(3)).x, [0, 1, 2])


def test_fitting_to_a_table():
    game = gn.Game([gn.Player(lambda x, p: jnp.sum((x[0] - p["slopes"] @ p["row"]) ** 2))])
    rows = pd.DataFrame({"u": [1.0, 0.0], "v": [0.0, 1.0]})
    found = gn.fit(
        game,
        pd.Series([0.0]),
        {"slopes": pd.Series([0.0, 0.0])},
        lambda solution, p: (solution.x[0] - p["seen"]) ** 2,
        optax.sgd(1.0),
        steps=np.int64(2),
        data={"row": rows, "seen": pd.Series([2.0, 3.0])},
        upper={"slopes": pd.Series([9.0, 2.5])},
    )
    assert_close(found.params["slopes"], [2, 2.5])


def test_numpy_integers_as_settings():
    solver = gn.AcceleratedALM(max_steps=np.int64(50), restarts=np.int32(0))
    assert_close(gn.solve(DUOPOLY, [0, 0], MARKET, solver=solver).x, ANSWER)
    paper = gn.ALM(rho0=pd.Series([1.0, 2.0]), max_outer_steps=np.int64(50))
    assert_close(gn.solve(DUOPOLY, [0, 0], MARKET, solver=paper).x, ANSWER, 1e-6)


@pytest.mark.parametrize(
    ("leaf", "cause"),
    [
        (pd.DataFrame({"town": ["Ely"], "size": [1.0]}), "must hold only numbers, but holds 'Ely'"),
        (pd.Series([1, None, "x"]), "must hold only numbers, but holds None"),
        (np.array(["2020-01-01"], "datetime64[D]"), "must hold only numbers"),
        ({1, 2}, "is a set, which is neither an array nor hashable"),
        (sparse.csr_array(np.eye(2)), "is a SciPy sparse matrix.*BCOO.from_scipy_sparse"),
        (sparse.coo_matrix(np.eye(2)), "is a SciPy sparse matrix"),
    ],
)
@pytest.mark.parametrize("entry", [gn.solve, gn.solve_batch, gn.verify])
def test_what_cannot_work_is_named(entry, leaf, cause):
    with pytest.raises(TypeError, match=rf"`params\['extra'\]\[1\]` {cause}"):
        entry(DUOPOLY, [0.0, 0.0], MARKET | {"extra": [1.0, leaf]})


LARGE = 5_000_000_000


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize(
    "leaf",
    [
        LARGE,
        np.int64(LARGE),
        np.array([LARGE], np.uint64),
        pd.Series([LARGE]),
        pd.Series([LARGE], dtype="Int64"),
        pd.DataFrame({"people": [LARGE]}),
        range(LARGE, LARGE + 1),
    ],
    ids=repr,
)
def test_an_integer_that_is_too_large_for_32_bits(leaf):
    with enable_x64(False):
        assert_close(gn.solve(NEAREST, [0.0], leaf).x[0] / 5e9, 1.0, 1e-5)


@pytest.mark.usefixtures("usual_promotion")
def test_such_integers_in_a_batch_and_in_bounds():
    column = np.array([LARGE, 2 * LARGE])
    with enable_x64(False):
        assert_close(gn.solve_batch(NEAREST, [0.0], column).x[0] / 5e9, [1, 2], 1e-5)
        for lower in column, lambda _: column, lambda _: [LARGE, 2 * LARGE]:
            game = gn.Game([gn.Player(lambda x, _: x[0].sum(), lower=lower)])
            assert_close(gn.solve(game, [np.zeros(2)]).x[0] / 5e9, [1, 2], 1e-5)


@pytest.mark.usefixtures("usual_promotion")
def test_where_they_cannot_be_converted_they_are_named():
    people = np.array([LARGE])
    reading = gn.Game([gn.Player(lambda x, p: jnp.sum((x[0] - p.people) ** 2))])
    closing = gn.Game([gn.Player(lambda x, _: jnp.sum((x[0] - people) ** 2))])
    converting = gn.Game([gn.Player(lambda x, _: jnp.sum((x[0] - people / 5e9) ** 2))])
    with enable_x64(False):
        with pytest.raises(TypeError, match=r"`params\['id'\]` holds 5000000000.*astype"):
            gn.solve(NEAREST, [0.0], {"id": np.array([LARGE, LARGE + 1])})
        for game, params in (reading, SimpleNamespace(people=people)), (closing, None):
            with pytest.raises(ValueError, match="`people` holds 5000000000.*astype"):
                gn.solve(game, [0.0], params)
        assert_close(gn.solve(converting, [0.0]).x, 1.0, 1e-5)


@pytest.mark.parametrize(
    ("params", "cure"),
    [
        (MARKET | {"cap": np.ones(3)}, "differ in length.*cost.*2.*all games share with None"),
        (MARKET | {"cap": np.ones(2)}, "(?s)objective of player 0.*all games share with None"),
        ([MARKET] * 3, r"list of dicts.*np.stack\(leaves\)"),
        ([{"cost": [4.0, 5.0], "cap": 8.0}] * 3, r"list of dicts.*np.stack\(leaves\)"),
    ],
)
def test_a_misplaced_batch_axis_is_told_its_cure(params, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        gn.solve_batch(DUOPOLY, [0.0, 0.0], params)
