"""Ready-made games. Each takes its data as `params`, so it can be batched and differentiated."""

from ._arrays import LinearQuadratic, finite, linear_quadratic
from ._examples import Instance, charging, lane_change, merging, power_allocation

__all__ = [
    "Instance",
    "LinearQuadratic",
    "charging",
    "finite",
    "lane_change",
    "linear_quadratic",
    "merging",
    "power_allocation",
]
