"""A task whose arrays partly have a leading axis over the members of a batch."""

from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._model.data import as_arrays, with_static_indices
from ..._model.game import Game
from ..._solution import Solution
from ..._solvers.base import Solver
from ..task import Task


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Leaves:
    """Some leaves of a task, with `None` for the rest. A list is far quicker to go through."""

    leaves: list[Any]
    structure: Any = field(metadata={"static": True})

    def with_rest(self, rest: "Leaves") -> Task:
        return jax.tree.unflatten(self.structure, eqx.combine(self.leaves, rest.leaves))


def split(
    game: Game, x0: PyTree, params: PyTree, in_axes: Any, solver: Solver | None, tol: Any
) -> tuple[Leaves, Leaves, int]:
    """The batched arrays, the rest, and the batch's size."""
    if not (isinstance(in_axes, tuple | list) and len(in_axes) == 2 and in_axes[0] in (0, None)):
        raise ValueError(
            f"`in_axes` must be a pair, 0 or None for `x0` and then for `params`, not {in_axes!r}."
        )
    starts = in_axes[0] == 0
    task = Task.checked(game, by_player(x0) if starts else x0, params, solver, tol, batched=starts)
    leaves, structure = jax.tree.flatten(task)
    counts = [part.num_leaves for part in structure.children()]  # type: ignore[attr-defined]
    marks = [False] * counts[0] + [starts] * (counts[1] + counts[2])  # The game, and the start.
    marks += jax.tree.leaves(_batched_leaves(in_axes[1], task.params))
    marks += [False] * (len(leaves) - len(marks))
    batched, common = eqx.partition(leaves, marks)
    batched = as_arrays(batched, "")  # A range along the batch.
    if not (sizes := {len(leaf) for leaf in batched if leaf is not None}):
        raise ValueError(
            "Nothing has a batch axis. Make what varies an array: a list of numbers is a pytree "
            "of scalars. To batch over starts, pass in_axes=(0, None)."
        )
    if len(sizes) > 1:
        named = jax.tree.leaves_with_path(jax.tree.unflatten(structure, batched))
        lengths = {jax.tree_util.keystr(path)[1:]: len(leaf) for path, leaf in named}
        raise ValueError(
            f"The leading axes differ in length: {lengths}. "
            "Mark the arrays that all games share with None in `in_axes`."
        )
    if task.game.sparse:  # Its pattern depends on the values of its index arrays.
        common = with_static_indices(common)
    return Leaves(batched, structure), Leaves(common, structure), sizes.pop()


def by_player(starts: PyTree) -> PyTree:
    """One array with a row for each start stands for the list of its columns."""
    starts = as_arrays(starts, "x0")
    if isinstance(starts, Solution) or getattr(starts, "ndim", 0) < 2:
        return starts
    return list(starts.swapaxes(0, 1))


def _batched_leaves(axes: Any, params: PyTree) -> PyTree:
    def mark(axis: Any, subtree: PyTree) -> PyTree:
        if axis not in (0, None):
            raise ValueError(f"the batch axis must be 0 or None, not {axis!r}")
        return jax.tree.map(lambda leaf: axis == 0 and np.ndim(leaf) > 0, subtree)

    try:
        return jax.tree.map(mark, axes, params, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(f"`in_axes` does not fit `params`: {error}") from None
