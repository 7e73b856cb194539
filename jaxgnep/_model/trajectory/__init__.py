"""Games over time. Stored solutions look for `Trajectory` and `Rows` in this module."""

from . import lifting as lifting  # These register their parts of a trajectory game.
from . import lowering as lowering
from . import responses as responses
from . import start as start
from .agents import SharedState, Trajectory, TrajectoryPlayer, TrajectoryPopulation
from .game import TrajectoryGame
from .statement import Rows

__all__ = [
    "Rows",
    "SharedState",
    "Trajectory",
    "TrajectoryGame",
    "TrajectoryPlayer",
    "TrajectoryPopulation",
]

Trajectory.__module__ = Rows.__module__ = __name__
