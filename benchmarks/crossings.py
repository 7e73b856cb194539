"""Agents that cross each other's way, as motion planners state them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import jaxgnep as gn

_DURATION, _GAP, _PUSH, _ARRIVAL = 5.0, 0.5, 2.0, 50.0


@dataclass(frozen=True)
class Crossing:
    """Agents rest on a circle of radius 2, and each wants to rest at the opposite point.

    A point mass has a position, a velocity and an acceleration. A unicycle has a position, a
    heading and a speed, and steers the rates of the last two. Lengths are in units of `1 / metre`,
    and costs in units of `1 / price`.
    """

    agents: int = 4
    horizon: int = 25
    unicycles: bool = False
    unequal: bool = False  # In size, strength and thrift.
    obstacle: bool = False  # A disc in the middle.
    rows: bool = False  # Two rows face each other, in place of the circle.

    @property
    def x0(self) -> PyTree:
        return [np.zeros((self.agents, self.horizon, 2))]

    def params(self, seed: int | None, metre: float = 1.0, price: float = 1.0) -> PyTree:
        """Without a `seed` the agents stand exactly evenly."""
        count, rng = self.agents, np.random.default_rng(seed or 0)
        angles = 2 * np.pi * np.arange(count) / count
        places = 2 * np.column_stack([np.cos(angles), np.sin(angles)])
        if self.rows:
            across = 0.8 * (np.arange(count) // 2 - (count - 1) // 2 / 2)
            places = np.column_stack([2 * (-1.0) ** np.arange(count), across])
        noisy = places + (seed is not None) * rng.normal(0, 0.05, places.shape)
        headings = np.arctan2(-places[:, 1], -places[:, 0]) * self.unicycles
        size, push, thrift = (
            rng.uniform(0.6, 1.5, (3, count)) if self.unequal else np.ones((3, count))
        )
        return {
            "starts": np.column_stack([metre * noisy, headings, np.zeros(count)]),
            "goals": -metre * places,
            "radii": metre * size * _GAP / 2,
            "push": np.sqrt(push)[:, None, None] * _PUSH * self._control_units(metre),
            "thrift": thrift**3,
            "obstacle": metre * 0.6,
            "metre": metre,
            "price": price,
        }

    def draws(self, count: int, **units: float) -> PyTree:
        """The exactly even one, and then `count` noisy ones, stacked."""
        each = [self.params(seed, **units) for seed in (None, *range(count))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    @cached_property
    def game(self) -> gn.TrajectoryGame:
        return gn.TrajectoryGame([self._crowd(self.obstacle)], shared_ineq=self._apart)

    @cached_property
    def empty(self) -> gn.TrajectoryGame:
        """With nobody in the way."""
        return gn.TrajectoryGame([self._crowd(self.obstacle)])

    def mean_cost(self, x: PyTree, params: PyTree) -> Array:
        cost, params = self.game.players[0].objective, jax.tree.map(jnp.asarray, params)
        costs = jax.vmap(lambda i: cost(x, i, params))(jnp.arange(self.agents))
        return costs.mean() / params["price"]

    def move(self, state: Array, control: Array) -> Array:
        dt = _DURATION / self.horizon
        if self.unicycles:
            velocity = state[3] * jnp.array([jnp.cos(state[2]), jnp.sin(state[2])])
            return state + dt * jnp.append(velocity, control)
        return state + dt * jnp.append(state[2:] + dt * control / 2, control)

    def _control_units(self, metre: Any) -> Array:
        return (np if np.isscalar(metre) else jnp).array([1.0 if self.unicycles else metre, metre])

    def _crowd(self, obstacle: bool) -> gn.TrajectoryPopulation:
        def effort(states: PyTree, controls: PyTree, t: Array, i: Array, p: PyTree) -> Array:
            squares = (controls[0][i] / self._control_units(p["metre"])) ** 2
            return p["price"] * p["thrift"][i] * squares.sum() * 25 / self.horizon

        def arrival(states: PyTree, i: Array, p: PyTree) -> Array:
            state = states[0][i]
            miss = jnp.append(state[:2] - p["goals"][i], state[2 + self.unicycles :])
            return p["price"] * _ARRIVAL * jnp.sum((miss / p["metre"]) ** 2)

        def outside(states: PyTree, controls: PyTree, t: Array, i: Array, p: PyTree) -> Array:
            return (p["obstacle"] + p["radii"][i]) ** 2 - jnp.sum(states[0][i, :2] ** 2)

        return gn.TrajectoryPopulation(
            lambda state, control, t, i, p: self.move(state, control),
            effort,
            terminal_cost=arrival,
            ineq=outside if obstacle else None,
            initial_state=lambda p: p["starts"],
            control_bounds=(lambda p: -p["push"], lambda p: p["push"]),
        )

    def _apart(self, states: PyTree, controls: PyTree, t: Array, p: PyTree) -> Array:
        places, (first, second) = states[0][:, :2], np.triu_indices(self.agents, 1)
        gaps = p["radii"][first] + p["radii"][second]
        return gaps**2 - jnp.sum((places[first] - places[second]) ** 2, axis=1)
