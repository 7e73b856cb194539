"""Where a solve begins, and where it begins again."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.lengths import typical_lengths
from ..._core.linearization import KKT
from ..._core.problem import Problem
from . import settings

_GOLDEN = (5**0.5 - 1) / 2


class WarmStart(NamedTuple):
    is_warm: Bool[Array, ""]  # A loop of solves can share one program with its cold first.
    was_held: Bool[Array, " n"]  # By its bounds.


def first_point(kkt: KKT, warm: WarmStart | None) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The typical lengths, and the start moved off its bounds.

    `kkt` is at the start itself, or as near to it as the bounds allow. In a warm start, the
    variables that still press against their bounds stay there.
    """
    problem, x = kkt.problem, kkt.x
    on_bound = leaves = kkt.gap <= 2 * problem.least_gap(x)
    if warm is not None:
        on_bound |= warm.was_held & (kkt.gap < jnp.inf)
        terms = kkt.absolute.times_h(jnp.abs(x)) + jnp.abs(kkt.objective_gradient)
        presses = problem.room(x, -kkt.gradient) <= kkt.gap
        stays = jnp.isfinite(terms) & (
            presses | (jnp.abs(kkt.gradient) <= settings.NEGLIGIBLE * terms)
        )
        leaves = on_bound & ~(warm.is_warm & stays)
    lengths = typical_lengths(kkt, on_bound)
    return lengths, off_the_bounds(problem, x, lengths, leaves)


def off_the_bounds(
    problem: Problem, x: Array, lengths: Array, leaves: Bool[Array, " n"] | bool
) -> Float[Array, " n"]:
    push = settings.PUSH * jnp.minimum(lengths, problem.upper - problem.lower)
    return problem.inside(x, jnp.where(leaves, push, 0))


def downhill(
    kkt: KKT, way: Float[Array, " n"], lengths: Array, start: Array, restarts: Int[Array, ""]
) -> Float[Array, " n"]:
    """Each player moves along `way` or against it, whichever its bounds leave more room for.

    If they leave the same, it moves towards its start, and at the next restart away from it.
    """
    problem, variables, way = kkt.problem, kkt.problem.variables, way / lengths
    largest = variables.spread(variables.max(jnp.abs(way)))
    homeward = variables.spread(variables.sum(way * (start - kkt.x) / lengths) >= 0)
    distance = settings.PUSH * settings.WIDENING ** restarts.astype(way.dtype)
    move = distance * way / jnp.where(largest > 0, largest, 1)
    move = jnp.where(homeward == (restarts % 2 == 0), move, -move)
    low, high = ((bound - kkt.x) / lengths for bound in (problem.lower, problem.upper))
    forth, back = jnp.clip(move, low, high), jnp.clip(-move, low, high)
    move = jnp.where(variables.spread(variables.sum(back**2 - forth**2) > 0), back, forth)
    return problem.inside(kkt.x + lengths * move, 0.0)


def elsewhere(
    problem: Problem, lengths: Array, start: Array, restarts: Array
) -> Float[Array, " n"]:
    """A point of a fixed irregular sequence, by turns near the origin and as far out as `start`."""
    centre, fraction = origin(problem), irregular(start, restarts)
    wide = settings.WIDENING * lengths + 2 * jnp.abs(start - centre)
    radius = jnp.where(restarts % 2 == 0, lengths, wide)
    low, high = (
        jnp.maximum(problem.lower, centre - radius),
        jnp.minimum(problem.upper, centre + radius),
    )
    return problem.inside(low + fraction * (high - low), 0.0)


def irregular(x: Float[Array, " n"], restarts: Int[Array, ""] | int) -> Float[Array, " n"]:
    """A fraction for each variable, with no pattern that a game's symmetry could share."""
    index = jnp.arange(1, x.size + 1, dtype=x.dtype)
    sequence = _GOLDEN * jnp.asarray(restarts + 1, x.dtype) * index**1.5
    return sequence - jnp.floor(sequence)


def origin(problem: Problem) -> Float[Array, " n"]:
    """The point within the bounds that is nearest to zero."""
    return jnp.clip(0, problem.lower, problem.upper)
