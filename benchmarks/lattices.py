"""Seeded models on a square lattice, as large as one likes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import jaxgnep as gn


def _town_loss(x: PyTree, i: Array, p: PyTree) -> Array:
    supply = jnp.zeros_like(p["demand"]).at[p["markets"]].add(x[0])
    prices = 150 - 100 * supply / p["demand"]
    return (p["cost"][i] - prices[p["markets"][i]]) @ x[0][i]


def market(side: int, sparse: bool = True) -> gn.games.Instance:
    """Each town's firm sells at home and in the four towns around it, in tonnes and dollars."""
    rng, towns = np.random.default_rng(0), np.arange(side**2)
    around = np.pad(towns.reshape(side, side), 1, constant_values=-1)
    shifts = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
    markets = np.stack([np.roll(around, s, (0, 1))[1:-1, 1:-1].ravel() for s in shifts], axis=1)
    freight = rng.uniform(2, 30, markets.shape) * (np.arange(5) > 0)
    params = {
        "markets": np.maximum(markets, 0),
        "has_road": markets >= 0,
        "demand": rng.lognormal(7, 1, towns.size),
        "capacity": rng.lognormal(7, 1, towns.size),
        "cost": rng.uniform(10, 60, (towns.size, 1)) + freight,
    }
    firms = gn.Population(
        _town_loss,
        ineq=lambda x, i, p: x[0][i].sum() - p["capacity"][i],
        lower=0.0,
        upper=lambda p: jnp.where(p["has_road"], jnp.inf, 0),
    )
    return gn.games.Instance(gn.Game([firms], sparse=sparse), [np.zeros(markets.shape)], params)


def market_gap(p: PyTree, x: PyTree) -> float:
    """A bound on what the firms could gain, as a part of their revenue: their costs are convex."""
    sales, markets = np.asarray(x[0]), p["markets"]
    slopes = (100 / p["demand"])[markets]
    prices = 150 - slopes * np.bincount(markets.ravel(), sales.ravel())[markets]
    margins = np.where(p["has_road"], prices - slopes * sales - p["cost"], 0)
    gains = p["capacity"] * margins.max(axis=1, initial=0) - np.sum(margins * sales, axis=1)
    return np.abs(gains).sum() / np.sum(prices * sales)


def _membrane_force(x: PyTree, p: PyTree) -> Array:
    height, spacing = jnp.pad(x[0], 1), 1 / (len(x[0]) + 1)
    around = height[2:, 1:-1] + height[:-2, 1:-1] + height[1:-1, 2:] + height[1:-1, :-2]
    return (4 * x[0] - around) / spacing**2 - p["force"]


def obstacle(side: int, sparse: bool = True) -> gn.games.Instance:
    """A loaded membrane between two obstacles, which is Dembo and Tulowitzki's problem B."""
    points = np.arange(1, side + 1) / (side + 1)
    wave = np.outer(np.sin(9.2 * points), np.sin(9.3 * points))
    params = {"floor": wave**3, "ceiling": wave**2 + 0.02, "force": 1.0}
    membrane = gn.Operator(
        _membrane_force, lower=lambda p: p["floor"], upper=lambda p: p["ceiling"]
    )
    return gn.games.Instance(gn.Game([membrane], sparse=sparse), [np.zeros(wave.shape)], params)


def obstacle_residual(p: PyTree, x: PyTree) -> float:
    """How far a height is from where its neighbours and the obstacles would put it."""
    height = np.asarray(x[0])
    free = height - np.asarray(_membrane_force(x, p)) / (4 * (len(height) + 1) ** 2)
    return np.abs(np.clip(free, p["floor"], p["ceiling"]) - height).max()
