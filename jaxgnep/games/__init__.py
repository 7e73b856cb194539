"""Ready-made games. Each takes its data as `params`, so it can be batched and differentiated."""

from ._applied import electricity_market, logit_pricing, road_traffic
from ._arrays import LinearQuadratic, linear_quadratic
from ._examples import Instance, charging, lane_change, merging, power_allocation
from ._finite import finite

__all__ = [
    "Instance",
    "LinearQuadratic",
    "charging",
    "electricity_market",
    "finite",
    "lane_change",
    "linear_quadratic",
    "logit_pricing",
    "merging",
    "power_allocation",
    "road_traffic",
]
