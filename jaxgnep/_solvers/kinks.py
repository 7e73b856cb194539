"""Solving on kinks: a lifted problem, and a test of the concave ones on each of their sides.

On a concave kink the weights can balance a gradient that either side would let a player go down.
Yet it may coincide with a convex one that outweighs it, as in p max(x, 0) - q max(-x, 0). So its
weights are fixed at one side, and then at the other, and the problem is solved again. A solution
stays where it is both times (Pang, Razaviyayn and Alvarado, 2017).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.lifted import LiftedProblem
from .._core.linearization import KKT
from .._core.problem import Point, Problem
from .._core.scales import measured
from .._solution import Stats, Status
from .._stall import Stall, with_cause
from .._transforms.control import Condition, in_any_member, rarely, select, while_loop
from .accelerated.start import irregular
from .base import Method, Record
from .loop import iterate

_ROUNDS = 16
_ANOTHER_SIDE = 0.05  # Weights that differ by more than this do not belong to one side of a kink.


class Outcome(NamedTuple):
    record: Record
    is_fixed: Bool[Array, " k"]  # The weights that were fixed when it was found.


class _Round(NamedTuple):
    last: Outcome
    start: Point
    is_fixed: Bool[Array, " k"]
    number: Int[Array, ""]
    confirmed: Int[Array, ""]  # Sides on which the same weights have stayed on their kinks.
    is_wanted: Bool[Array, ""]


def off_the_kinks(problem: Problem, record: Record) -> Record:
    """A solution of the functions as they are written does not count if it lies on a kink.

    Autodiff has picked a slope there, which says nothing of the other side or of the derivative.
    """
    assert problem.kinks is not None
    (x, _, bounds), precision = record.point, problem.precision
    is_free = (bounds == 0) & ~problem.is_fixed
    nudge = _direction(x) * (8 * precision.rounding * jnp.abs(x) + precision.closest)
    ends = [problem.inside(jnp.where(is_free, x + sign * nudge, x), 0.0) for sign in (1, -1)]
    here, there = jax.vmap(problem.kinks.pieces)(jnp.stack(ends))
    return _stalled(record, record.solved & jnp.any(abs(here - there) > _ANOTHER_SIDE), Stall.KINK)


def on_the_kinks(
    lifted: LiftedProblem,
    method: Method,
    begun: Record,
    warm: Condition | bool,
    as_seen: Callable[[LiftedProblem], Problem],
) -> Outcome:
    """`begun` has the start as it was written, and the work so far. The method has the rest."""
    blank = replace(begun, point=lifted.lift(begun.point))
    none = jnp.zeros_like(lifted.is_weight)

    def advance(now: _Round) -> _Round:
        before = now.last.record
        left = method.iterates - before.stats.inner_steps
        record = replace(
            blank,
            point=now.start,
            stats=jax.tree.map(jnp.zeros_like, before.stats),
            history=before.history,
            done=~now.is_wanted,
        )
        problem = as_seen(lifted.fixing(now.is_fixed, now.start.x))
        record = iterate(problem, method, record, warm | (now.number > 0), most=left)
        record = replace(record, stats=_added(before.stats, record.stats))
        return select(now.is_wanted, _next_round(lifted, method, now, record), now)

    zero = jnp.int32(0)
    first = _Round(Outcome(blank, none), blank.point, none, zero, zero, ~begun.done)
    return while_loop(lambda now: in_any_member(now.is_wanted), advance, first).last


def _next_round(lifted: LiftedProblem, method: Method, now: _Round, record: Record) -> _Round:
    z, multipliers, _ = record.point
    (x, weights), none = lifted.split(z), jnp.zeros_like(now.is_fixed)
    is_concave = lifted.is_concave(z, multipliers) | now.is_fixed

    def probe() -> tuple[Array, Array, Array]:
        sides = _on_either_side(lifted, record)
        differs = is_concave[None] & (jnp.abs(sides - weights[None]) > _ANOTHER_SIDE)
        return differs.any(axis=0), differs.all(axis=0), sides[now.number % 2]

    may_go_on = now.is_wanted & (record.solved | (now.number == 0))
    in_doubt, is_wrong, side = rarely(may_go_on & is_concave.any(), probe, (none, none, weights))
    has_stayed = jnp.all(in_doubt == now.is_fixed) & ~is_wrong.any()
    confirmed = jnp.where(has_stayed, now.confirmed + 1, 0)
    # Where the first solve has failed, fixing every concave kink leaves a problem with none.
    in_doubt = jnp.where(record.solved, in_doubt, is_concave)
    is_final = (confirmed == 2) | ~(in_doubt | now.is_fixed).any()
    is_wanted = may_go_on & ~is_final & (now.number < _ROUNDS)
    is_wanted &= record.stats.inner_steps < method.iterates
    record = _stalled(record, record.solved & ~is_final, Stall.SADDLE)
    start = record.point._replace(x=jnp.append(x, jnp.where(in_doubt, side, weights)))
    last = Outcome(record, now.is_fixed)
    return _Round(last, start, in_doubt, now.number + 1, confirmed, is_wanted)


def _on_either_side(lifted: LiftedProblem, record: Record) -> Float[Array, "2 k"]:
    """The weights a little further away than the solution's error."""
    z, multipliers, bounds = record.point
    lengths = measured(KKT(lifted, z, multipliers), bounds != 0)[1].lengths
    nudge = _direction(z) * lengths * jnp.maximum(record.tol, lifted.precision.tol) ** 0.75
    ends = jnp.stack([lifted.inside(z + sign * nudge, 0.0) for sign in (1, -1)])
    return jax.vmap(lambda end: lifted.sides(lifted.split(end)[0]))(ends)


def _direction(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """One that no kink lies along."""
    return (1 + 3 * irregular(x, 0)) / 4


def _added(first: Stats, second: Stats) -> Stats:
    counts = jax.tree.map(jnp.add, first, second)
    return replace(counts, rho_max=second.rho_max)


def _stalled(record: Record, condition: Condition, cause: int) -> Record:
    rho_max = with_cause(record.stats.rho_max, jnp.where(condition, jnp.int32(cause), 0))
    status = Status.where(condition, Status.stalled, record.status)
    return replace(record, status=status, stats=replace(record.stats, rho_max=rho_max))
