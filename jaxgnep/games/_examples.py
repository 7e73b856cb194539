"""Seeded examples. Each kind has one `Game`, so that a new seed never recompiles."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._model.aggregative import AggregativeGame
from .._model.game import Game
from .._model.players import Population
from .._model.trajectory import TrajectoryGame, TrajectoryPlayer

_DT = 0.1


class Instance(NamedTuple):
    """The arguments of `solve`, in order: `solve(*instance)`.

    Attributes:
        game: The `Game`.
        x0: A start.
        params: Its data.

    Examples:
        >>> game, x0, params = gn.games.charging(10)
        >>> x0[0].shape
        (10, 24)
    """

    game: Game
    x0: PyTree
    params: PyTree


def check_sizes(least: int, **sizes: Any) -> None:
    for name, size in sizes.items():
        if not isinstance(size, int | np.integer) or size < least:
            raise ValueError(f"`{name}` must be an integer of at least {least}, but is {size!r}.")


def _shortfall(x: PyTree, i: Array, p: PyTree) -> Array:
    received = p["gains"][i] * x[0]
    others = jnp.sum(received, axis=0, where=(jnp.arange(len(received)) != i)[:, None])
    return p["rates"][i] - jnp.sum(jnp.log2(1 + received[i] / (p["noise"] + others)))


_POWER = Game([Population(lambda x, i, _: jnp.sum(x[0][i]), ineq=_shortfall, lower=0.0)])


def power_allocation(links: int, channels: int, *, seed: int = 0) -> Instance:
    """A game like A.9: each link uses the least power that gives it its rate, under interference.

    `params` holds `gains[receiver, sender, channel]`, `noise` and `rates`. The rates are those
    that unit power on every channel achieves, so they can all be met at once.

    Args:
        links: The number of players.
        channels: The number of variables of each.
        seed: Draws other data.

    Returns:
        An `Instance`.

    Examples:
        >>> bool(gn.solve(*gn.games.power_allocation(2, 2)).success)
        True
    """
    rng, own = np.random.default_rng(seed), np.eye(links, dtype=bool)[:, :, None]
    gains = rng.exponential(size=(links, links, channels)) * np.where(own, 1, 0.3 / links)
    ratios = np.sum(gains, axis=1, where=own) / (0.3 + np.sum(gains, axis=1, where=~own))
    params = {"gains": gains, "noise": 0.3, "rates": np.log2(1 + ratios).sum(axis=1)}
    return Instance(_POWER, [np.zeros((links, channels))], params)


def _bill(own: Array, total: Array, i: Array, p: PyTree) -> Array:
    price = p["tariff"] + p["slope"] * (p["base"] + total / len(p["need"]))
    return price @ own + p["wear"] * own @ own


_CHARGING = AggregativeGame(
    _bill,
    eq=lambda own, i, p: own.sum() - p["need"][i],
    lower=0.0,
    upper=lambda p: p["rate"][:, None],
    shared_ineq=lambda total, p: total / len(p["need"]) - p["capacity"],
)


def charging(vehicles: int, *, seed: int = 0) -> Instance:
    """Vehicles charge over 24 hours, at a price that rises with the total load.

    `params` holds each vehicle's `need` (kWh) and `rate` limit (kW); the hourly `base` load and
    the hourly `capacity` for charging, both in kW per vehicle; the price's hourly `tariff` and its
    `slope` in the load; and `wear`, a battery's cost per squared kW. The capacity binds at night.

    Args:
        vehicles: The number of players.
        seed: Draws other data.

    Returns:
        An `Instance`.

    Examples:
        >>> bool(gn.solve(*gn.games.charging(3)).success)
        True
    """
    rng, hours = np.random.default_rng(seed), np.arange(24)
    params = {
        "need": rng.uniform(10, 40, vehicles),
        "rate": rng.uniform(2.5, 7, vehicles),
        "base": 4 + 1.5 * np.cos(2 * np.pi * (hours - 17) / 24),
        "capacity": np.full(24, 1.8),
        "tariff": np.full(24, 0.05),
        "slope": 0.03,
        "wear": 0.002,
    }
    return Instance(_CHARGING, [np.zeros((vehicles, 24))], params)


def _apart(states: PyTree, controls: PyTree, t: Array, p: PyTree) -> Array:
    positions, (first, second) = jnp.stack(states)[:, :2], np.triu_indices(len(states), 1)
    return p["gap"] ** 2 - jnp.sum((positions[first] - positions[second]) ** 2, axis=1)


def _car(k: int) -> TrajectoryPlayer:
    def dynamics(state: Array, push: Array, *_: Any) -> Array:
        position, velocity = state[:2], state[2:]
        return jnp.append(position + _DT * velocity + _DT**2 * push / 2, velocity + _DT * push)

    def cost(states: PyTree, controls: PyTree, t: Array, p: PyTree) -> Array:
        px, _, vx, vy = states[k]
        effort = 0.1 * controls[k] @ controls[k]
        return p["weight"] * ((px - p["lanes"][k]) ** 2 + (vx**2 + (vy - 2) ** 2) / 2 + effort)

    return TrajectoryPlayer(
        dynamics,
        cost,
        initial_state=lambda p: p["starts"][k],
        state_bounds=([0, 0, -10, 0], lambda p: [4, p["road"], 10, 10]),
        control_bounds=(-5, 3),
    )


_LANE_CHANGE = TrajectoryGame([_car(0), _car(1)], shared_ineq=_apart)


def lane_change(horizon: int, *, seed: int = 0, level: bool = False) -> Instance:
    """Two cars want one lane and must stay apart: the benchmark of MixedComplementarityProblems.jl.

    `params` holds the `starts` (px, py, vx, vy), the `lanes` that the cars want, the least `gap`,
    the length of the `road` and the `weight` of a stage.

    Args:
        horizon: The number of stages.
        seed: Draws other data.
        level: Whether the cars start side by side.

    Returns:
        An `Instance`.

    Examples:
        >>> bool(gn.solve(*gn.games.lane_change(5)).success)
        True
    """
    rng, positions = np.random.default_rng(seed), np.zeros((2, 2))
    centres, spread = ([[1, 5], [3, 5]], [0.3, 1.5]) if level else ([[1, 5], [3, 10]], [0.3, 3])
    while np.linalg.norm(positions[0] - positions[1]) < 2.2:
        positions = centres + spread * rng.uniform(-1, 1, (2, 2))
    starts = np.append(positions, [[0, 1], [0, 1.75]], axis=1)
    params = {
        "starts": starts,
        "lanes": np.ones(2),
        "gap": 2.0,
        "road": 50.0,
        "weight": 1 / horizon,
    }
    return Instance(_LANE_CHANGE, [np.zeros((horizon, 2))] * 2, params)


def _unicycle(k: int) -> TrajectoryPlayer:
    def dynamics(state: Array, control: Array, *_: Any) -> Array:
        heading, speed = state[2:]
        velocity = speed * jnp.array([jnp.cos(heading), jnp.sin(heading)])
        return state + 2 * _DT * jnp.append(velocity, control)

    def cost(states: PyTree, controls: PyTree, t: Array, p: PyTree) -> Array:
        _, py, heading, speed = states[k]
        goals = 0.3 * (py - p["lanes"][k]) ** 2 + heading**2 + (speed - p["speeds"][k]) ** 2
        return goals + 0.5 * controls[k] @ controls[k]

    return TrajectoryPlayer(
        dynamics, cost, initial_state=lambda p: p["starts"][k], control_bounds=([-1, -3], [1, 2])
    )


_MERGING = TrajectoryGame([_unicycle(k) for k in range(3)], shared_ineq=_apart)


def merging(horizon: int, *, seed: int = 0) -> Instance:
    """Three unicycles merge into one lane, in steps of 0.2 s.

    A state is (px, py, heading, speed), and a control the rates of the last two. `params` holds
    the `starts`, the `lanes` and `speeds` that the players want, and the least `gap`.

    Args:
        horizon: The number of stages.
        seed: Draws other data.

    Returns:
        An `Instance`.

    Examples:
        >>> bool(gn.solve(*gn.games.merging(5)).success)
        True
    """
    starts = np.array([[0, 0, 0, 2], [0.8, 2.2, 0, 2], [-0.8, -2.2, 0, 2]])
    starts[:, :2] += np.random.default_rng(seed).uniform(-0.2, 0.2, (3, 2))
    params = {"starts": starts, "lanes": np.zeros(3), "speeds": np.array([2, 2.3, 1.8]), "gap": 1.5}
    return Instance(_MERGING, [np.zeros((horizon, 2))] * 3, params)
