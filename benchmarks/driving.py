"""Trajectory games from a cold start, and in a closed loop."""

import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from crossings import Crossing
from jaxtyping import PyTree
from measure import Row, member

import jaxgnep as gn

_DRAWS = 100
_CIRCLES = {f"{agents} agents": Crossing(agents) for agents in (2, 3, 4, 6, 8)}
_VARIANTS = {
    "unicycles": Crossing(unicycles=True),
    "unequal agents": Crossing(unequal=True),
    "around an obstacle": Crossing(obstacle=True),
}


class Outcome(NamedTuple):
    """Each field has one entry for each draw."""

    success: np.ndarray
    verified: np.ndarray
    detour: np.ndarray  # The mean cost over that with nobody in the way.
    factorizations: np.ndarray

    @property
    def is_sensible(self) -> np.ndarray:
        return self.success & self.verified & (self.detour < 2)


def cross(crossing: Crossing, draws: PyTree) -> Outcome:
    solve, cost = jax.jit(partial(gn.solve, crossing.game)), jax.jit(crossing.mean_cost)
    verify = jax.jit(partial(gn.verify, crossing.game))

    def one(params: PyTree) -> Outcome:
        found = solve(crossing.x0, params)
        alone = gn.solve(crossing.empty, crossing.x0, params)
        detour = cost(found.x, params) / cost(alone.x, params)
        verified = verify(found.x, params).is_equilibrium
        return Outcome(found.success & alone.success, verified, detour, found.stats.factorizations)

    each = [one(member(draws, k)) for k in range(len(draws["metre"]))]
    return Outcome(*map(np.array, zip(*each, strict=True)))


def crossings() -> Iterator[Row]:
    for name, crossing in (_CIRCLES | _VARIANTS).items():
        found = cross(crossing, crossing.draws(_DRAWS))
        detail = (
            f"{found.success.sum()} of {_DRAWS + 1} solved, {found.verified.sum()} verified; cost "
            f"{np.median(found.detour):.2f}× at the median and {found.detour.max():.2f}× at most; "
            f"{np.median(found.factorizations):.0f} and {found.factorizations.max()} factorizations"
            f"; the symmetric one is {'' if found.is_sensible[0] else 'NOT '}sensible"
        )
        least = 98 if name in _CIRCLES else 95
        yield Row(
            f"Circle, {name}", 100 * found.is_sensible.mean(), "% sensible", least, None, detail
        )


class Ticks(NamedTuple):
    success: np.ndarray
    factorizations: np.ndarray
    seconds: np.ndarray


def drive(crossing: Crossing, ticks: int, seed: int = 0, leg: int = 50) -> list[Ticks]:
    """Warm and cold ticks from the same states. After each `leg`, the agents are sent back.

    At each tick a gust changes every velocity by N(0, 0.05²), and so every position.
    """
    params, rng = crossing.params(seed), np.random.default_rng(seed)
    warm, cold = (gn.Planner(crossing.game, crossing.x0, params) for _ in range(2))
    states, move = params["starts"], jax.jit(jax.vmap(crossing.move))
    records: dict[gn.Planner, list] = {cold: [], warm: []}
    cold.step([states])  # It compiles for both.
    for tick in range(ticks):
        now = params | {"goals": params["goals"] * (-1) ** (tick // leg)}
        cold.reset()
        for planner, record in records.items():
            began = time.perf_counter()
            found = jax.block_until_ready(planner.step([states], now))
            seconds = time.perf_counter() - began
            record.append((found.success, found.solution.stats.factorizations, seconds))
        gust = rng.normal(0, 0.05, (crossing.agents, 2))
        states = np.array(move(states, found.controls[0])) + np.hstack([0.1 * gust, gust])
    return [Ticks(*map(np.array, zip(*records[each], strict=True))) for each in (warm, cold)]


def closed_loop() -> Iterator[Row]:
    for name, ticks in zip(("warm", "cold"), drive(Crossing(), 200), strict=True):
        work, milliseconds = ticks.factorizations, 1e3 * ticks.seconds
        detail = (
            f"{work.max()} at worst; {np.median(milliseconds):.1f} ms, and "
            f"{milliseconds.max():.0f} at worst; {ticks.success.sum()} of 200 solved"
        )
        row = partial(Row, f"The median {name} tick", np.median(work), " factorizations")
        yield row(at_most=5 if name == "warm" else None, detail=detail)
