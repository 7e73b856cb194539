"""A certificate that affine constraints cannot hold, by Farkas's lemma.

Where they cannot, the multipliers' steps tend to one (Banjac et al., 2019). Weighted by such a
step, the constraints add up to a single one that is violated all over the bounds.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.scales import Scales
from . import settings


def proves_infeasible(
    kkt: KKT, scales: Scales, step: Float[Array, " m"], other: Array, there: Array
) -> Bool[Array, ""]:
    """`there` holds the constraints' values at `other`, to show whether they are affine.

    A curved one's tangent can hide the way out, as at an obstacle or an inflection.
    """
    problem, precision = kkt.problem, kkt.problem.precision
    weights = problem.violation(step)
    sizes = jnp.abs(weights) * scales.constraints
    weights = jnp.where(sizes >= precision.tol**0.5 * sizes.max(initial=0), weights, 0)
    rounding = precision.tol * (scales.constraints + jnp.abs(there))
    is_affine = jnp.sum(jnp.abs(weights) * (rounding - jnp.abs(kkt.off_tangent(other, there)))) > 0

    slope = kkt.jacobian.transpose().times_b(weights)
    cancels = jnp.abs(slope) <= precision.tol**0.75 * kkt.absolute.transpose().times_b(
        jnp.abs(weights)
    )
    undone = jnp.sum(jnp.abs(slope) * problem.room(kkt.x, -slope), where=~cancels)
    undone += settings.ROUNDING * precision.eps * sizes.sum()
    return is_affine & (2 * undone < jnp.sum(weights * kkt.values.constraints))
