"""The models of `jaxgnep applied`, and the figures that sum up each one's equilibrium."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from ..games import Instance, electricity_market, logit_pricing, road_traffic


class Showcase(NamedTuple):
    """`generate` takes a `seed`. `figures` takes a solution's `x[0]` and the `params`."""

    title: str
    generate: Callable[..., Instance]
    figures: Callable[[PyTree, PyTree], dict[str, str]]


def _traffic(flows: Float[np.ndarray, "origins links"], p: PyTree) -> dict[str, str]:
    volume, trips = flows.sum(axis=0), p["supply"].clip(min=0).sum()
    load = volume / p["capacity"]
    delay = p["free_time"] * p["b"] * load**4
    mean_time, mean_delay = volume @ (p["free_time"] + delay) / trips, volume @ delay / trips
    return {
        "trips": f"{trips:,.0f} vehicles an hour",
        "mean trip": f"{mean_time:.1f} minutes, of which {mean_delay:.1f} are lost to congestion",
        "links over capacity": f"{np.sum(load > 1)} of {load.size}, the worst at {load.max():.0%}",
    }


def _electricity(x: PyTree, p: PyTree) -> dict[str, str]:
    sales = x["sales"].sum(axis=0)
    prices = p["choke_price"] - p["price_drop"] * sales / p["load"]
    injections = np.bincount(p["bus"].ravel(), x["output"].ravel(), sales.size) - sales
    full = np.isclose(np.abs(p["ptdf"] @ injections), p["limit"])
    return {
        "output": f"{x['output'].sum():,.0f} MW, from plants of {p['size'].sum():,.0f} MW",
        "prices": f"{prices.min():.2f} to {prices.max():.2f} $/MWh",
        "lines at their limit": f"{full.sum()} of {full.size}",
    }


def _pricing(prices: Float[np.ndarray, "firms products"], p: PyTree) -> dict[str, str]:
    appeal = np.exp(p["base"] + prices[:, :, None] * p["alpha"])
    shares, markups = appeal / (1 + appeal.sum(axis=(0, 1))) @ p["weight"], prices - p["cost"]
    return {
        "prices": f"${prices.min():,.0f} to ${prices.max():,.0f}",
        "mean markup": f"${np.average(markups, weights=shares):,.0f} a car",
        "buyers": f"{shares.sum():.0%} of the market",
    }


SHOWCASES = {
    "traffic": Showcase(
        "commuters from 4 origins cross a town of 16 junctions", partial(road_traffic, 4), _traffic
    ),
    "electricity": Showcase(
        "4 firms sell power on a grid of 14 buses", partial(electricity_market, 14), _electricity
    ),
    "pricing": Showcase("5 firms price 4 cars each", partial(logit_pricing, 5, 4), _pricing),
}
