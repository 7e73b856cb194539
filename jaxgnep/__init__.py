"""Generalized Nash equilibrium problems in JAX: compiled, batched and differentiable."""

from . import games
from ._analysis.diagnose import diagnose
from ._analysis.feasibility import ErrorBound, error_bound, feasibility_game
from ._analysis.monotonicity import Monotonicity, monotonicity
from ._analysis.multistart import Equilibria, find_equilibria
from ._analysis.qualifications import Qualification, Qualifications, constraint_qualifications
from ._analysis.sensitivity import Sensitivity, sensitivity
from ._analysis.starts import random_starts
from ._analysis.verify import BestResponse, Verification, best_response, verify
from ._feedback import Feedback, feedback_gains
from ._horizon import Planner, Rollout, Tick, receding_horizon, shift_plan
from ._learning.design.design import Design, design
from ._learning.fit import Fit, fit
from ._learning.layer import EquilibriumLayer
from ._model.aggregative import AggregativeGame
from ._model.game import Game
from ._model.layout import Multipliers
from ._model.players import Operator, Owners, Player, Population
from ._model.trajectory import Rows as _Rows
from ._model.trajectory import (
    SharedState,
    Trajectory,
    TrajectoryGame,
    TrajectoryPlayer,
    TrajectoryPopulation,
)
from ._native.explanation import Lowering, lowerings
from ._runtime import exporting as _exporting
from ._runtime.batch.solve import solve_batch
from ._runtime.solve import solve
from ._solution import History, Residuals, Solution, Stats, Status
from ._solvers.accelerated import AcceleratedALM
from ._solvers.alm import ALM

_exporting.register_statuses()
_exporting.register(Solution, Multipliers, Residuals, Stats, History, Trajectory, _Rows, Rollout)
_exporting.register(Design)
_exporting.register(BestResponse, ErrorBound, Feedback, Monotonicity, Sensitivity, Verification)

__all__ = [
    "ALM",
    "AcceleratedALM",
    "AggregativeGame",
    "BestResponse",
    "Design",
    "Equilibria",
    "EquilibriumLayer",
    "ErrorBound",
    "Feedback",
    "Fit",
    "Game",
    "History",
    "Lowering",
    "Monotonicity",
    "Multipliers",
    "Operator",
    "Owners",
    "Planner",
    "Player",
    "Population",
    "Qualification",
    "Qualifications",
    "Residuals",
    "Rollout",
    "Sensitivity",
    "SharedState",
    "Solution",
    "Stats",
    "Status",
    "Tick",
    "Trajectory",
    "TrajectoryGame",
    "TrajectoryPlayer",
    "TrajectoryPopulation",
    "Verification",
    "best_response",
    "constraint_qualifications",
    "design",
    "diagnose",
    "error_bound",
    "feasibility_game",
    "feedback_gains",
    "find_equilibria",
    "fit",
    "games",
    "lowerings",
    "monotonicity",
    "random_starts",
    "receding_horizon",
    "sensitivity",
    "shift_plan",
    "solve",
    "solve_batch",
    "verify",
]
