"""A solve as a stored program of `jax.export`."""

import jax
import jax.export
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close, run_python
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxgnep as gn

LOADING = """
import os, pathlib, jax, numpy as np, jaxgnep as gn
jax.config.update("jax_enable_x64", True)
program = jax.export.deserialize(bytearray(pathlib.Path(os.environ["STORED"]).read_bytes()))
solution = program.call(np.float64(0.5))
assert isinstance(solution, gn.Solution) and isinstance(solution.x[0], gn.Trajectory)
print(solution.status == gn.Status.solved, np.round(solution.x[0].states.ravel(), 5))
print(solution.multipliers.eq[0]._fields, solution.history.length > 0)
"""


@pytest.mark.slow
def test_a_trajectory_s_solution_comes_back_in_another_process(tmp_path):
    cart = gn.TrajectoryPlayer(
        lambda s, u, t, p: s + u,
        lambda s, u, t, p: u[0][0] ** 2,
        initial_state=np.zeros(1),
        terminal_eq=lambda s, goal: s[0] - goal,
    )
    game = gn.TrajectoryGame([cart])
    program = jax.jit(lambda goal: gn.solve(game, [np.zeros((2, 1))], goal, history=True))
    (tmp_path / "solve").write_bytes(jax.export.export(program)(np.float64(1)).serialize())
    printed = run_python(LOADING, STORED=str(tmp_path / "solve")).communicate()[0]
    assert printed == "True [0.25 0.5 ]\n('dynamics', 'stage', 'terminal') True\n"


def test_a_solution_as_an_argument_keeps_its_structure():
    game = gn.Game(DUOPOLY.players, shared_ineq=DUOPOLY.shared_ineq, variational=False)
    solution = gn.solve(game, [0, 0], MARKET)
    stored = jax.export.export(jax.jit(lambda same: same))(solution).serialize()
    found = jax.export.deserialize(stored).call(solution)
    assert jax.tree.structure(found) == jax.tree.structure(solution)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.parametrize("is_exported_so", [False, True])
def test_on_sharded_input(kind, is_batch, is_exported_so):
    game = gn.Game([gn.Player(lambda x, goals: ((x[0] - goals) ** 2).sum())])
    program = jax.jit(lambda goals: (gn.solve_batch if is_batch else gn.solve)(game, [0], goals).x)
    goals = np.array([4.0, 5.0])
    rows = NamedSharding(jax.make_mesh((2,), ("rows",), (kind,)), PartitionSpec("rows"))
    sharded = jax.device_put(goals, rows)
    exported = jax.export.export(program)(sharded if is_exported_so else goals)
    assert_close(exported.call(sharded), goals if is_batch else 4.5)
    found = jax.export.deserialize(exported.serialize()).call(sharded)
    assert_close(found, goals if is_batch else 4.5)
