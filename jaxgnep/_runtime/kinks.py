"""What the entry points do about kinks, outside any transformation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from .._model.game import Game
from .._model.recording import Recorded
from .._solution import is_concrete
from .compiler import compiled
from .lowered import Lowered
from .task import Task

T = TypeVar("T")

_MOST_REMARKS = 3


def lifting_if_needed(run: Callable[[Task], T], task: Task, holds: Callable[[T], Any]) -> T:
    """So that a game whose kinks do no harm never waits for its lifted problem to compile."""
    found = run(task)
    if task.lifts or all_hold(holds(found)) or not _has_kinks(task):
        return found
    return run(replace(task, lifts=True))


def all_hold(flags: Any) -> bool:
    return is_concrete(flags) and bool(np.asarray(flags).all())


def remarks_on(game: Game) -> str:
    """For a game that has been read, the corners that no auxiliary variable can stand for."""
    leaves = jax.tree.leaves(game, is_leaf=lambda node: isinstance(node, Recorded))
    found = [each for f in leaves if isinstance(f, Recorded) for each in f.unweighted_kinks()]
    return "".join(f"\n{each}" for each in list(dict.fromkeys(found))[:_MOST_REMARKS])


@compiled
def _has_kinks(task: Task) -> bool:
    return Lowered(task).has_kinks
