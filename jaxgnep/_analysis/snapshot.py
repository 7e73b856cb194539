"""A game's constraints at a point, as NumPy arrays with names."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._core.residuals import constraint_sizes
from .._core.scales import measured
from .._model.game import Game, keys
from .._model.layout import Layout
from .._runtime.compiler import compiled
from .._runtime.lowered import Lowered
from .._runtime.task import Task

SHARED = -1


@dataclass(frozen=True)
class Snapshot:
    """The rows are the constraints, then the lower bounds, then the upper bounds."""

    players: list[Any]  # A player's key, or (key, member) for one of several.
    names: list[str]  # Of each row: where its multiplier is in `Multipliers`.
    is_copy: Bool[np.ndarray, " rows"]  # Of a shared constraint that an earlier player has too.
    tol: float
    values: Float[np.ndarray, " rows"]
    gradients: Float[np.ndarray, "points rows n"]  # At the point, then at samples near it.
    is_equality: Bool[np.ndarray, " rows"]
    row_owner: Int[np.ndarray, " rows"]  # A position in `players`, or SHARED.
    variable_owner: Int[np.ndarray, " n"]
    is_fixed: Bool[np.ndarray, " n"]
    lengths: Float[np.ndarray, " n"]  # A large move of each variable.
    tolerances: Float[np.ndarray, " rows"]  # A value within this of zero is zero.

    @staticmethod
    def of(
        game: Game, x: PyTree, params: PyTree, samples: int | None = 0, radius: float = 0
    ) -> "Snapshot":
        """With `samples=None` there are no `gradients`, which are a dense matrix."""
        arrays, tol, layout = _measure(Task.of(game, x, params), samples, radius)
        players: list[Any] = []
        for key, members in zip(keys(game.players), layout.members, strict=True):
            players += [key] if members is None else [(key, i) for i in range(members)]
        return Snapshot(
            players, _names(layout), _copies(layout, len(arrays[0])), tol, *jax.device_get(arrays)
        )

    @property
    def excess(self) -> Float[np.ndarray, " rows"]:
        """Positive where a constraint fails."""
        return np.where(self.is_equality, np.abs(self.values), self.values)

    def rows_of(self, player: int) -> Bool[np.ndarray, " rows"]:
        return (self.row_owner == player) | (self.row_owner == SHARED)


@compiled
def _measure(task: Task, samples: int | None, radius: float) -> tuple[Any, float, Layout]:
    lowered = Lowered(replace(task, multipliers=None))
    problem, kkt = lowered.problem, lowered.kkt()
    x, tol, (_, scales) = kkt.x, problem.precision.verify_tol, measured(kkt)
    lengths = scales.lengths

    def rows(x: Any) -> Any:
        return jnp.concatenate([problem.constraints(x), problem.lower - x, x - problem.upper])

    def gradients(samples: int) -> Any:
        problem.dense_limit.check(kkt.multipliers.size + 2 * x.size, x.size, x.dtype)
        moves = jax.random.uniform(jax.random.key(0), (samples, x.size), x.dtype, -radius, radius)
        low, high = jnp.minimum(problem.lower, x), jnp.maximum(problem.upper, x)
        near = jax.vmap(lambda move: jnp.clip(x + move * lengths, low, high))(moves)
        return jnp.where(problem.is_fixed, 0, jax.vmap(jax.jacfwd(rows))(jnp.vstack([x, near])))

    owner, variables = problem.rows.index(), problem.variables.index()
    arrays = (
        rows(x),
        None if samples is None else gradients(samples),
        jnp.append(problem.is_equality, jnp.zeros(2 * x.size, bool)),
        jnp.hstack(
            [jnp.where(owner == problem.variables.groups, SHARED, owner), variables, variables]
        ),
        variables,
        problem.is_fixed,
        lengths,
        tol * jnp.hstack([constraint_sizes(kkt, scales, 1.0), lengths, lengths]),
    )
    return arrays, tol, lowered.layout


def _copies(layout: Layout, rows: int) -> Bool[np.ndarray, " rows"]:
    """With `variational=False`, every player's rows end with its own set of the shared ones."""
    is_copy, start = np.zeros(rows, bool), 0
    for packing in layout.constraints[:-1]:
        positions = start + np.arange(packing.count * packing.size)
        for leaf in jax.tree.leaves(packing.unpack(positions)[2:]):
            is_copy[leaf] = True
        start += positions.size
    is_copy[: layout.constraints[0].size] = False
    return is_copy


def _names(layout: Layout) -> list[str]:
    names = {}
    for path, positions in jax.tree.leaves_with_path(layout.positions()):
        for index, position in np.ndenumerate(positions):
            names[position] = jax.tree_util.keystr(path)[1:] + (str(list(index)) if index else "")
    return [names[position] for position in sorted(names)]
