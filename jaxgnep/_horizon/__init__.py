"""Playing a trajectory game in closed loop: plan, apply the first control, and plan again."""

from .planner import Planner, Tick
from .rollout import Rollout, receding_horizon
from .shift import shift_plan

__all__ = ["Planner", "Rollout", "Tick", "receding_horizon", "shift_plan"]
