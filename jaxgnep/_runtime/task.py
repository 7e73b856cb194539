"""The arguments of one solve."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._core.rounding import Smoothing
from .._model.data import as_arrays, with_static_indices
from .._model.game import Game
from .._model.inputs import as_strategies, as_traced, working_dtype
from .._model.layout import Multipliers
from .._solution import Solution
from .._solvers.accelerated import AcceleratedALM
from .._solvers.base import Solver, check_range
from .reading import read


class Task(eqx.Module):
    """The arguments of `solve`, checked, and with every number an array."""

    game: Game
    x0: PyTree
    multipliers: Multipliers | None
    params: PyTree
    solver: Solver
    tol: Any
    is_warm: Bool[Array, ""] | None = None  # By default, whether there are `multipliers`.
    smoothing: Smoothing | None = None
    shows_rounded: bool = eqx.field(default=False, static=True)  # In values too, as `fit` needs.
    history: bool = eqx.field(default=False, static=True)
    log: bool = eqx.field(default=False, static=True)
    lifts: bool = eqx.field(default=True, static=True)  # If not, a solve fails at a kink.
    identity: object = eqx.field(default=None, static=True)  # Of a game that is not recorded.

    @staticmethod
    def of(
        game: Game,
        x0: PyTree,
        params: PyTree,
        solver: Solver | None = None,
        tol: Any = None,
        lifts: bool = True,
        smoothing: Any = None,
    ) -> "Task":
        """Ready to be an argument of a compiled function."""
        task = Task.checked(game, x0, params, solver, tol, lifts=lifts, smoothing=smoothing)
        return read(game, task.with_known_pattern())

    @staticmethod
    def checked(
        game: Game,
        x0: PyTree,
        params: PyTree,
        solver: Solver | None,
        tol: Any,
        batched: bool = False,
        lifts: bool = True,
        smoothing: Any = None,
    ) -> "Task":
        check_game(game)
        solver = _checked(solver)
        check_range(tol, "tol", "positive", lambda value: (value > 0) & (value < np.inf))
        check_smoothing(smoothing)
        x0, multipliers = (x0.x, x0.multipliers) if isinstance(x0, Solution) else (x0, None)
        x0, params = as_arrays(x0, "x0"), as_arrays(params, "params", keep_ranges=True)
        game = as_arrays(game, "game", keep_ranges=True)
        dtype = working_dtype(x0, params)
        game, params, solver, tol = as_traced((game, params, solver, tol), dtype)
        x0 = as_strategies(game, x0, dtype, batched)
        smoothing = None if smoothing is None else Smoothing(as_traced(smoothing, dtype))
        return Task(game, x0, multipliers, params, solver, tol, smoothing=smoothing, lifts=lifts)

    def with_known_pattern(self) -> "Task":
        """The pattern of a sparse game depends on the values of its index arrays."""
        if not self.game.sparse:
            return self
        game, params = with_static_indices((self.game, self.params))
        return replace(self, game=game, params=params)


_DEFAULT = AcceleratedALM()


def check_game(game: Game) -> None:
    if not isinstance(game, Game):
        raise TypeError(f"The first argument must be a Game, not a {type(game).__name__}.")


def check_smoothing(smoothing: Any) -> None:
    wanted = "above 0 and at most 1, as a part of the game's costs, or else None"
    check_range(smoothing, "smoothing", wanted, lambda value: (value > 0) & (value <= 1))


def _checked(solver: Solver | None) -> Solver:
    if not isinstance(solver, Solver | None):
        raise TypeError(f"`solver` must be None or an instance such as ALM(), not {solver!r}.")
    return solver or _DEFAULT
