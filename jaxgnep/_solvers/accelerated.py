"""The default solver: attempts from the user's start and, if need be, from others."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._control import select
from .._kkt import Sizes
from .._problem import Point, Problem
from .._solution import Status
from .attempt import Attempt, step
from .base import Method, Record, Solver, State, check_count

_GOLDEN = 0.6180339887498949


class _State(State):
    attempt: Attempt
    at_start: Sizes
    start: Float[Array, " n"]
    restarts: Int[Array, ""]


class AcceleratedALM(Solver):
    """The default solver: smoothed primal-dual Newton steps, safeguarded by the paper's method.

    It scales the game itself, and never evaluates a function outside the bounds.

    Args:
        max_steps: The most points to try, over all starts.
        restarts: How often to begin again: from another start after a failure, or downhill
            from a KKT point at which a player sits at a saddle or a maximum.
    """

    max_steps: int = eqx.field(default=1000, static=True, kw_only=True)
    restarts: int = eqx.field(default=4, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count(self.max_steps, "max_steps", 1)
        check_count(self.restarts, "restarts", 0)

    def _method(self, problem: Problem, layout: Any) -> "_Method":
        return _Method(self.max_steps, self.restarts)


class _Method(Method):
    max_steps: int = eqx.field(static=True)
    restarts: int = eqx.field(static=True)

    @property
    def iterates(self) -> int:
        return self.max_steps

    def init(self, problem: Problem, start: Point, warm: bool, record: Record) -> _State:
        x = problem.inside(start.x, 0.0) if warm else _well_inside(problem, start.x)
        z = jnp.concatenate([x, start.multipliers])
        sizes = Sizes.unknown(problem)
        return _State(record, Attempt.begin(problem, z, jnp.array(False)), sizes, x, jnp.int32(0))

    def advance(self, problem: Problem, state: _State, steps: Int[Array, ""] | int) -> _State:
        used = state.record.stats.inner_steps
        limit = used + jnp.minimum(steps, self.max_steps - used)

        def goes_on(state: _State) -> Bool[Array, ""]:
            return ~state.record.done & (state.record.stats.inner_steps < limit)

        def one_pass(state: _State) -> _State:
            attempt, record, at_start = step(problem, state.attempt, state.record, state.at_start)
            return self._after(
                problem, _State(record, attempt, at_start, state.start, state.restarts)
            )

        return jax.lax.while_loop(goes_on, one_pass, state)

    def _after(self, problem: Problem, state: _State) -> _State:
        """End the solve, or begin again, if the attempt is over."""
        attempt, record, restarts = state.attempt, state.record, state.restarts
        at_saddle = jnp.any(attempt.way_down != 0)
        failed = attempt.is_over & (attempt.ending != Status.solved)
        # A verdict of infeasibility is local, but one that is found twice is seldom wrong.
        confirmed = (attempt.ending == Status.infeasible) & (restarts >= 2)
        again = (at_saddle | (failed & ~confirmed)) & (restarts < self.restarts)
        exhausted = record.stats.inner_steps >= self.max_steps
        record = record.explain(failed, attempt.ending)
        record = replace(record, done=(attempt.is_over & ~again) | exhausted)

        downhill = _downhill(problem, record.point.x, attempt.way_down, restarts)
        x = jnp.where(at_saddle, downhill, _elsewhere(problem, state.start, restarts))
        multipliers = jnp.where(at_saddle, record.point.multipliers, 0)
        fresh = Attempt.begin(problem, jnp.append(_well_inside(problem, x), multipliers), at_saddle)
        attempt = select(again, fresh, attempt)
        return replace(state, record=record, attempt=attempt, restarts=restarts + again)


def _well_inside(problem: Problem, x: Float[Array, " n"]) -> Float[Array, " n"]:
    """Move what lies on or outside its bounds a hundredth of the way in."""
    nearest = jnp.clip(x, problem.lower, problem.upper)
    width = jnp.minimum(jnp.maximum(jnp.abs(nearest), 1), problem.upper - problem.lower)
    on_bound = (nearest == problem.lower) | (nearest == problem.upper)
    return problem.inside(nearest, jnp.where(on_bound, 1e-2 * width, 0))


def _downhill(problem: Problem, x: Array, direction: Array, restarts: Array) -> Array:
    """Each player goes the way in which its bounds leave more room; ties take turns."""
    variables = problem.variables
    move = 0.1 * jnp.where(restarts % 2 == 0, direction, -direction)
    move *= variables.spread(variables.max(jnp.maximum(jnp.abs(x), 1) * jnp.abs(direction)))
    forth, back = (jnp.clip(way, problem.lower - x, problem.upper - x) for way in (move, -move))
    return x + jnp.where(variables.spread(variables.sum(back**2 - forth**2) > 0), back, forth)


def _elsewhere(problem: Problem, start: Array, restarts: Array) -> Float[Array, " n"]:
    """A point of a fixed irregular sequence, by turns near the origin and as far out as `start`."""
    index = jnp.arange(1, start.size + 1, dtype=start.dtype)
    fraction = (_GOLDEN * (restarts + 1).astype(start.dtype) * index**1.5) % 1
    centre = jnp.clip(0, problem.lower, problem.upper)
    radius = jnp.where(restarts % 2 == 0, 1, 3 + 2 * jnp.abs(start - centre))
    low = jnp.maximum(problem.lower, centre - radius)
    return low + fraction * (jnp.minimum(problem.upper, centre + radius) - low)
