"""Games with known answers, and checks that owe nothing to the solver."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgnep as gn
from jaxgnep import collection
from jaxgnep._native.choice import ruled_out

ROOT = Path(__file__).parents[1]
TABLES = ROOT.parent / "shared" / "collection" / "tables.json"
REAL = ROOT.parent / "shared" / "real"
LARGE = ("A.10b", "A.10c", "A.10d", "A.10e")
SMALL = tuple(name for name in collection.NAMES if name not in LARGE)

both_solvers = pytest.mark.parametrize("solver", [None, gn.ALM()], ids=["default", "alm"])
needs_native_code = pytest.mark.skipif(bool(ruled_out()), reason=str(ruled_out()))


def load(name, **options):
    try:
        return collection.load(name, tables=TABLES if TABLES.exists() else None, **options)
    except collection.MissingTables as reason:
        pytest.skip(str(reason))


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)] or [[]])


def member(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def assert_close(actual, expected, atol=1e-7):
    np.testing.assert_allclose(flat(actual), flat(expected), rtol=0, atol=atol, equal_nan=False)


def solved(game, x0, params=None):
    return gn.solve(game, x0, params, throw=True)


def solved_instances(family, count=25, dtype=np.float64):
    game, draw = family
    rng = np.random.default_rng(0)
    for _ in range(count):
        x0, params = draw(rng)
        yield (
            solved(game, *jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (x0, params))),
            params,
        )


def _firm(i):
    return gn.Player(lambda x, p: x[i] * (p["cost"][i] - 20 + x[0] + x[1]), lower=0.0)


DUOPOLY = gn.Game([_firm(0), _firm(1)], shared_ineq=lambda x, p: x[0] + x[1] - p["cap"])
MARKET = {"cost": np.array([4.0, 5.0]), "cap": 8.0}


def duopoly_outputs(params):
    """The closed form, where both firms produce."""
    cost = jnp.asarray(params["cost"])
    total = jnp.minimum((40 - cost.sum()) / 3, params["cap"])
    return total / 2 + (cost[::-1] - cost) / 2


@contextmanager
def compilations():
    """A list that gains an entry for each program compiled."""
    seen, listening = [], True

    def listen(event, duration, **_):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening = False


def run_python(program, *arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")} | environment
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
