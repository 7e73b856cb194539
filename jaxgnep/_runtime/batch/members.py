"""A task whose arrays partly have a leading axis over the members of a batch."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._model.data import as_arrays
from ..._model.game import Game
from ..._solution import Solution
from ..._solvers.base import Solver
from ..task import Task


def split(
    game: Game, x0: PyTree, params: PyTree, in_axes: Any, solver: Solver | None, tol: Any
) -> tuple[Task, Task, int]:
    """The batched arrays, the rest, and the batch's size. `eqx.combine` joins the first two."""
    if not (isinstance(in_axes, tuple | list) and len(in_axes) == 2 and in_axes[0] in (0, None)):
        raise ValueError(
            f"`in_axes` must be a pair, 0 or None for `x0` and then for `params`, not {in_axes!r}."
        )
    starts = in_axes[0] == 0
    task = Task.checked(game, by_player(x0) if starts else x0, params, solver, tol, batched=starts)
    marks = replace(
        jax.tree.map(lambda _: False, task),
        x0=starts,
        multipliers=starts,
        params=_batched_leaves(in_axes[1], task.params),
    )
    batched, common = eqx.partition(task, marks)
    batched = as_arrays(batched, "")  # A range along the batch.
    sizes = {}
    for path, leaf in jax.tree.leaves_with_path(batched):
        sizes[jax.tree_util.keystr(path)[1:]] = len(leaf)
    if not sizes:
        raise ValueError(
            "Nothing has a batch axis. Make what varies an array: a list of numbers is a pytree "
            "of scalars. To batch over starts, pass in_axes=(0, None)."
        )
    if len(set(sizes.values())) > 1:
        raise ValueError(
            f"The leading axes differ in length: {sizes}. "
            "Mark the arrays that all games share with None in `in_axes`."
        )
    return batched, common.with_known_pattern(), sizes.popitem()[1]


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
