"""A better strategy, searched for with the default solver and by the objective's values alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.active import ActiveSet, way_down
from .._core.linearization import KKT
from .._core.scales import measured
from .._linalg.extrema import largest
from .._runtime.lowered import Lowered
from .._solution import Status
from .._transforms.control import select
from .context import InContext, Response, Sizes, excused
from .scan import scan
from .starts import draw_within

_NUDGE = 1e-2  # In lengths. No derivative shows that a player can gain at an inflection point.
_SCANNED = 32  # The most variables of a player that are scanned: those whose terms are faintest.
_ROUNDING = 16  # A gain within so many `eps` of the objective is none.


def search_alone(
    alone: Lowered,
    cost: Callable[[Array], Array],
    is_feasible: Array,
    sizes: Sizes,
    tol: Array,
    search: int,
    key: PRNGKeyArray,
) -> Response:
    """Solve from the strategy itself, from either side of it and from random starts, and scan.

    The response's strategy is flat.
    """
    own = alone.start().x
    problem = InContext.at(alone.problem, own, is_feasible, sizes.noise)
    nudge = _NUDGE * sizes.lengths * jnp.cos(jnp.arange(own.size, dtype=own.dtype))
    starts = jnp.stack([own, own + nudge, own - nudge])
    if search:
        starts = jnp.vstack([starts, draw_within(problem, own, sizes.lengths, search, key)])
    # `vmap` compiles longer.
    runs, is_lifted = jax.lax.map(
        lambda x: alone.moved(problem, x, problem.around).search(), starts
    )

    reached = KKT(problem, runs.point.x[0], runs.point.multipliers[0])
    _, scales = measured(reached, runs.point.bound_multipliers[0] != 0)
    is_saddle = jnp.any(way_down(reached, scales, ActiveSet.at(reached, scales).active) != 0)
    is_saddle &= ~is_lifted[0]  # This test would not see the kinks that hold the player.
    # The solver does not count a saddle as solved, but the search has done its job there.
    has_ended = runs.solved | (is_saddle & (runs.residuals.largest <= runs.tol))

    # Near the minimum of x² nothing but x itself gives a scale, so no x but zero would pass. Where
    # the response has zeros, the strategy gets them too, if that is only what solvers leave over.
    is_zero = (reached.x == 0) & (own != 0)
    zeroed = jnp.where(is_zero, 0, own)
    far = jnp.where(is_zero, jnp.sign(own) * jnp.minimum(scales.lengths, 1), own)
    # In one call, so that the objective is compiled once for all of them.
    costs = jax.vmap(cost)(jnp.vstack([own, zeroed, problem.inside(far, 0.0), runs.point.x]))
    (of_own, of_zeroed, of_far), of_runs = costs[:3], jnp.where(runs.solved, costs[3:], jnp.inf)
    is_residue = jnp.abs(of_own - of_zeroed) <= tol * (of_far - of_zeroed)
    base, of_base = select(is_residue, (zeroed, of_zeroed), (own, of_own))
    best, lowest = runs.point.x[jnp.argmin(of_runs)], -largest(-of_runs)

    level = jnp.minimum(of_own, of_base)
    rounding = _ROUNDING * problem.precision.eps * (jnp.abs(level) + sizes.costs.sum())
    allowed = tol * sizes.costs.sum() / jnp.maximum(sizes.counts.sum(), 1)
    allowed += sizes.owed.sum() + rounding
    faintest = jnp.argsort(jnp.where(problem.is_fixed, jnp.inf, sizes.costs))[:_SCANNED]
    positions, values = scan(problem, cost, base, of_base, sizes.lengths, faintest)
    its_own = (tol * sizes.costs + sizes.owed)[faintest] + rounding
    its_own += sizes.noise[faintest] * jnp.abs(positions - base[faintest])
    values = jnp.where(is_feasible & (level - values > its_own), values, jnp.inf)
    k = jnp.argmin(values)
    best = jnp.where(values[k] < lowest, base.at[faintest[k]].set(positions[k]), best)
    lowest = jnp.minimum(lowest, values[k])

    hides_gain = _gains_by_slopes(reached, own, sizes, tol, most=level - of_runs[0] + rounding)

    # A search that ends above a feasible strategy has left its valley, and shows nothing.
    is_lost = is_feasible & (lowest > of_own + allowed)
    return Response(
        strategy=best,
        gain=of_own - lowest,
        is_content=(level - lowest <= allowed) & (values[k] == jnp.inf) & ~hides_gain,
        success=has_ended[:3].all() & ~is_lost & ~jnp.any(runs.status == Status.diverged),
        second_order=has_ended[0] & ~is_saddle,
    )


def _gains_by_slopes(
    reached: KKT, own: Array, sizes: Sizes, tol: Array, most: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether the move from `own` gains, though large terms let the values show only `most`.

    A far origin, or a huge cost that holds a variable at its bound, excuses only its rounding.
    """
    problem, move, slope = reached.problem, reached.x - own, reached.objective_gradient
    rounding = excused(problem, tol)
    is_held = reached.gap + jnp.abs(move) <= rounding * sizes.lengths
    move, slope = (jnp.where(is_held | problem.is_fixed, 0, each) for each in (move, slope))
    before = problem.evaluate(
        problem.inside(own, 0.0), jnp.zeros_like(reached.multipliers)
    ).gradient
    gain = -jnp.sum(move * (before + slope), where=move != 0) / 2  # The trapezoidal rule.
    gain = jnp.minimum(gain, most) - jnp.abs(reached.multipliers) @ reached.violation
    reach = jnp.fmin(sizes.lengths, jnp.abs(slope / reached.curvature))
    unconstrained_gain = (jnp.abs(slope) - jnp.abs(reached.curvature) * reach / 2) @ reach
    allowed = tol * jnp.maximum(unconstrained_gain, 1) + sizes.noise @ jnp.abs(move)
    terms = jnp.abs(slope) @ sizes.lengths + sizes.gradient @ jnp.abs(move)
    return gain > allowed + rounding * terms
