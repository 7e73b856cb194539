"""Generalized Nash equilibrium problems in JAX: compiled, batched and differentiable."""

from ._analysis.sensitivity import Sensitivity, sensitivity
from ._batch.solve import solve_batch
from ._model.game import Game
from ._model.layout import Multipliers
from ._model.players import Player, Population
from ._solution import History, Residuals, Solution, Stats, Status
from ._solve import solve
from ._solvers.accelerated import AcceleratedALM
from ._solvers.alm import ALM

__all__ = [
    "ALM",
    "AcceleratedALM",
    "Game",
    "History",
    "Multipliers",
    "Player",
    "Population",
    "Residuals",
    "Sensitivity",
    "Solution",
    "Stats",
    "Status",
    "sensitivity",
    "solve",
    "solve_batch",
]
