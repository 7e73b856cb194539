"""Reading from large multipliers that the constraints cannot hold.

Weighted by their multipliers, the constraints add up to a single one. If its tangent is violated
all over the bounds, then convex constraints have no common point (Farkas's lemma).
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.scales import Gauge, Scales
from ..._linalg.jacobian import Jacobian

_REACH = 10  # A slope that cancels to within `tol` counts over so many lengths, not for ever.
_ROUNDING = 0.1  # A weighted violation below this part of `tol` proves nothing.
_MARGIN = 0.5  # The most that a move may undo of the weighted violation.


def have_outgrown(kkt: KKT, gauge: Gauge) -> Bool[Array, ""]:
    """The cheap test: whether a multiplier has grown so much that a proof may succeed."""
    return jnp.any(jnp.abs(kkt.multipliers) * kkt.problem.precision.tol**0.5 > gauge.multipliers)


def no_player_can_comply(kkt: KKT, gauge: Gauge, scales: Scales) -> Bool[Array, ""]:
    """Each moves alone and minds its own constraints, so the others may yet give way."""
    # Once the multipliers have outgrown the objectives, the curvature is the constraints'.
    is_curved = have_outgrown(kkt, gauge) & (kkt.curvature > 0)
    return _cannot_undo(kkt, gauge, scales, kkt.jacobian, jnp.where(is_curved, kkt.curvature, 0))


def proves_infeasible(
    kkt: KKT, gauge: Gauge, scales: Scales, other: Float[Array, " n"], there: Float[Array, " m"]
) -> Bool[Array, ""]:
    """Not even all players together can comply, and the constraints are affine as far as `other`.

    `there` holds their values at that point. A curved one's tangent can hide the way out, as at
    an obstacle or an inflection.
    """
    weights, precision = jnp.abs(_growing(kkt, gauge)), kkt.problem.precision
    rounding = precision.tol * (scales.constraints + jnp.abs(there))
    affine = jnp.sum(weights * (rounding - jnp.abs(kkt.off_tangent(other, there)))) > 0
    moderate = jnp.all(weights < precision.far * gauge.multipliers)  # Or a penalty would overflow.
    return affine & moderate & _cannot_undo(kkt, gauge, scales, kkt.jacobian.transpose(), 0.0)


def _cannot_undo(
    kkt: KKT, gauge: Gauge, scales: Scales, slopes: Jacobian, curvature: Array | float
) -> Bool[Array, ""]:
    """The `B` of `slopes` holds the gradients along which a violation might be undone."""
    problem, tol, weights = kkt.problem, kkt.problem.precision.tol, _growing(kkt, gauge)
    slope = slopes.times_b(weights)
    terms = kkt.absolute.transpose().times_b(jnp.abs(weights)) + scales.objective
    room = problem.room(kkt.x, -slope)
    room = jnp.where(
        jnp.abs(slope) <= tol * terms, jnp.minimum(room, _REACH * scales.lengths), room
    )
    room = jnp.fmin(room, _REACH * jnp.abs(slope) / curvature)
    undone = jnp.sum(jnp.abs(slope) * room, where=slope != 0)
    rounding = _ROUNDING * tol * jnp.sum(jnp.abs(weights) * scales.constraints)
    return undone + rounding < _MARGIN * jnp.sum(weights * kkt.values.constraints)


def _growing(kkt: KKT, gauge: Gauge) -> Float[Array, " m"]:
    """The multipliers, without those that merely balance an objective and so have not grown."""
    growth = jnp.abs(kkt.multipliers) / gauge.multipliers
    grown = growth >= kkt.problem.precision.tol**0.5 * growth.max(initial=0)
    return jnp.where(grown, kkt.multipliers, 0)
