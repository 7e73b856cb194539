"""Each mistake gets an error at once, which names the player and the cause."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET

import jaxgnep as gn


def square(x, _):
    return jnp.sum(x["bob"] ** 2)


def solve(objective=square, start=(1.0, 2.0), kind=gn.Player, solver=None, **player):
    players = {"ann": gn.Player(lambda x, _: x["ann"] ** 2), "bob": kind(objective, **player)}
    return gn.solve(gn.Game(players), {"ann": 0.0, "bob": list(start)}, solver=solver)


BOB = {
    "must return a scalar": {"objective": lambda x, _: x["bob"] ** 2},
    "returned None": {"objective": lambda x, _: None},
    r"function of \(x, params\)": {"objective": lambda x: x},
    r"function of \(x, i, params\)": {"kind": gn.Population},
    r"function of \(params\)": {"lower": lambda x, p: 0},
    "NumPy": {"objective": lambda x, _: np.sum(np.exp(x["bob"]))},
    "math": {"objective": lambda x, _: math.exp(x["bob"][0])},
    "jnp.where": {"ineq": lambda x, _: x["bob"][0] if x["ann"] > 0 else 0},
    "boolean": {"ineq": lambda x, _: x["bob"] <= 1},
    "KeyError": {"eq": lambda x, _: x["carl"]},
    "lower > upper": {"lower": [0, 2], "upper": 1},
    "NaN": {"lower": np.nan},
    "broadcast": {"upper": np.ones(3)},
    "empty": {"start": ()},
    "real arrays": {"start": ("a", "b")},
    "positive": {"solver": lambda: gn.ALM(rho0={"ann": 1, "bob": -1})},
    "takes one number": {"solver": lambda: gn.ALM(tau={"ann": 0.1, "bob": [0.1, 0.2]})},
}


@pytest.mark.parametrize("cause", BOB)
def test_the_error_names_the_player(cause):
    options = dict(BOB[cause])
    with pytest.raises((TypeError, ValueError), match=cause) as error:
        solve(solver=options.pop("solver", lambda: None)(), **options)
    assert "'bob'" in str(error.value)


def duopoly(x0=(0.0, 0.0), **options):
    return gn.solve(DUOPOLY, x0, MARKET, **options)


OTHERS = {
    "3 entries, but the game has 2 players": lambda: duopoly([0, 0, 0]),
    "one entry for each": lambda: duopoly(0.0),
    "at least one player": lambda: gn.Game([]),
    "list, tuple or dict": lambda: gn.Game(gn.Player(square)),
    "Wrap an objective": lambda: gn.Game([square]),
    "must be a Game": lambda: gn.solve([gn.Player(square)], [0.0]),
    "`weights` must be positive": lambda: gn.Game(DUOPOLY.players, weights=[1, 0]),
    "Drop one": lambda: gn.Game(DUOPOLY.players, weights=[1, 2], variational=False),
    "`tol` must be positive": lambda: duopoly(tol=0),
    "`tol` must be a number": lambda: duopoly(tol="small"),
    "an instance such as": lambda: duopoly(solver=gn.ALM),
    "`tau` must be in": lambda: gn.ALM(tau=1),
    "`gamma` must be above 1": lambda: gn.ALM(gamma=[2, 1]),
    "`u_max` must be at least 0": lambda: gn.ALM(u_max=-1),
    "`keep` must be": lambda: gn.ALM(keep="shared"),
    "`keep` must return": lambda: duopoly(solver=gn.ALM(keep=lambda c: c.shared_eq)),
    "`max_steps` must be an integer": lambda: gn.AcceleratedALM(max_steps=0.5),
    "other constraints": lambda: gn.solve(gn.Game(DUOPOLY.players), duopoly(), MARKET),
}


@pytest.mark.parametrize("cause", OTHERS)
def test_the_error_names_the_cause(cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        OTHERS[cause]()
