"""A task whose arrays partly have a leading axis over the members of a batch."""

from dataclasses import dataclass, field, replace
from itertools import compress, islice, repeat
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._model.data import as_arrays, with_static_indices
from ..._model.game import Game
from ..._solution import Solution
from ..._solvers.base import Solver
from ..reading import read
from ..task import Task

_NAMED = 12  # The most arrays that a message lists.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Leaves:
    """Some leaves of a task, with `None` for the rest. A list is far quicker to go through."""

    leaves: list[Any]
    structure: Any = field(metadata={"static": True})

    def with_rest(self, rest: "Leaves") -> Task:
        return jax.tree.unflatten(self.structure, eqx.combine(self.leaves, rest.leaves))

    def lifting(self) -> "Leaves":
        """Of the same task, which goes on at a kink."""
        task = jax.tree.unflatten(self.structure, range(len(self.leaves)))
        return Leaves(self.leaves, jax.tree.structure(replace(task, lifts=True)))


def split(
    game: Game,
    x0: PyTree,
    params: PyTree,
    in_axes: Any,
    solver: Solver | None,
    tol: Any,
    smoothing: Any = None,
) -> tuple[Leaves, Leaves, int]:
    """The batched arrays, the rest, and the batch's size."""
    if not (isinstance(in_axes, tuple | list) and len(in_axes) == 2 and in_axes[0] in (0, None)):
        raise ValueError(
            f"`in_axes` must be a pair, 0 or None for `x0` and then for `params`, not {in_axes!r}."
        )
    starts = in_axes[0] == 0
    task = Task.checked(
        game,
        by_player(x0) if starts else x0,
        params,
        solver,
        tol,
        starts,
        lifts=False,
        smoothing=smoothing,
    )
    leaves, structure = jax.tree.flatten(task)
    counts = [part.num_leaves for part in structure.children()]  # type: ignore[attr-defined]
    marks = [False] * counts[0] + [starts] * (counts[1] + counts[2])  # The game, and the start.
    marks += jax.tree.leaves(_batched_leaves(in_axes[1], task.params))
    marks += [False] * (len(leaves) - len(marks))
    task = jax.tree.unflatten(structure, map(_as_given, leaves, marks, repeat(game.sparse)))
    lengths = _Lengths(task, marks)
    if len(sizes := set(lengths.values)) != 1:
        raise ValueError(lengths.complaint())
    try:
        leaves, structure = jax.tree.flatten(read(game, task, marks))
    except (TypeError, ValueError) as error:
        error.args = (f"{error}\n{lengths.advice()}",)
        raise
    marks = [False] * (len(leaves) - len(marks) + counts[0]) + marks[counts[0] :]
    batched = [leaf if mark else None for leaf, mark in zip(leaves, marks, strict=True)]
    common = [None if mark else leaf for leaf, mark in zip(leaves, marks, strict=True)]
    return Leaves(batched, structure), Leaves(common, structure), sizes.pop()


def _as_given(leaf: Any, is_batched: bool, is_sparse: bool) -> Any:
    """A sparse game's pattern depends on the values of its common index arrays."""
    if is_batched:
        return np.asarray(leaf) if isinstance(leaf, range) else leaf
    return with_static_indices(leaf) if is_sparse else leaf


class _Lengths:
    """Those of the batch axes, and what to tell a user who may have misplaced one."""

    def __init__(self, task: Task, marks: list[bool]) -> None:
        self._task, self._marks = task, marks
        self.values = list(map(len, compress(jax.tree.leaves(task), marks)))

    def complaint(self) -> str:
        if self.values:
            return f"The leading axes differ in length. {self.advice()}"
        return f"Nothing has a batch axis. {self._stacking()}" + (
            "Make what varies an array, in a dict, a NamedTuple or an Equinox module: a list of "
            "numbers is a pytree of scalars. To batch over starts, pass in_axes=(0, None)."
        )

    def advice(self) -> str:
        paths = compress(jax.tree.leaves_with_path(self._task), self._marks)
        names = (jax.tree_util.keystr(path)[1:] for path, _ in paths)
        return self._stacking() + (
            f"These first axes are taken to run over the games: "
            f"{dict(islice(zip(names, self.values, strict=True), _NAMED))}. Mark the arrays that "
            'all games share with None in `in_axes`, as in (None, {"cost": 0, "grid": None}).'
        )

    def _stacking(self) -> str:
        params = self._task.params
        kinds = set(map(jax.tree.structure, params)) if type(params) in (list, tuple) else set()
        if len(kinds) != 1 or jax.tree_util.treedef_is_leaf(kinds.pop()):
            return ""
        return (
            f"`params` is a {type(params).__name__} of {type(params[0]).__name__}s. If each is one "
            "game's, stack them: jax.tree.map(lambda *leaves: np.stack(leaves), *params). "
        )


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
