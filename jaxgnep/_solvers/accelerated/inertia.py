"""Inertia correction, so that every player goes downhill (Nocedal and Wright, 2006, §3.4, §19.3).

A game's matrix is not symmetric, but each player's own block of it is, and that is what is tested.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.scales import Scales
from ..._linalg.jacobian import Jacobian, NewtonSystem
from ..._transforms.control import retrying, usually
from . import settings


class Correction(NamedTuple):
    """The regularisation that makes every player's own model convex."""

    regularisation: Float[Array, " n"]
    is_needed: Bool[Array, ""]

    def applied_to(self, system: NewtonSystem, scales: Scales) -> NewtonSystem:
        extra = system.scale * scales.gradient * self.regularisation
        return system._replace(diagonal=system.diagonal + extra)


def correction(
    kkt: KKT, jacobian: Jacobian, scales: Scales, system: NewtonSystem, is_wanted: Bool[Array, ""]
) -> Correction:
    """For each player whose model, with its bounds and constraints, is not convex.

    First each of its variables gets the curvature at which it alone would move by `RADIUS`. If
    that is not enough, all of them are shifted by more and more.
    """
    variables, precision = kkt.problem.variables, kkt.problem.precision
    balance = kkt.problem.where_minimising(scales.balance)

    def search(may_fail: Bool[Array, ""]) -> Correction:
        slope = jnp.maximum(system.scale * scales.gradient, precision.eps**2)
        diagonal = jnp.minimum(system.diagonal / slope, precision.far) + precision.flat
        curvature = kkt.curvature * balance * balance + diagonal
        wanted = jnp.abs(system.rhs) / (slope * settings.RADIUS)
        wanted = jnp.maximum(wanted, -settings.NEGLIGIBLE * curvature)
        alone = jnp.clip(wanted - curvature, 0, precision.far)

        def fails(extra: Array) -> Bool[Array, " n"]:
            definite = jacobian.is_definite(variables, balance, system.weights, diagonal + extra)
            return variables.spread(~definite)

        if variables.are_single:
            failed = fails(jnp.zeros_like(alone))
            return Correction(jnp.where(failed, alone, 0), failed.any())

        def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            has_failed, shift, _ = carry
            failed = fails(jnp.where(has_failed, alone + shift, 0))
            failed &= may_fail & (shift < precision.stiffness)
            grown = jnp.maximum(settings.GROWTH * shift, settings.FIRST_SHIFT)
            return has_failed | failed, jnp.where(has_failed & failed, grown, shift), failed.any()

        first = jnp.zeros(alone.shape, bool), jnp.zeros_like(alone), may_fail
        has_failed, shift, _ = retrying(lambda carry: carry[2], retry, first)
        # A shift that is only just enough would leave the matrix nearly singular.
        return Correction(jnp.where(has_failed, alone + 2 * shift, 0), has_failed.any())

    if variables.are_single:
        return search(is_wanted)
    may_fail = is_wanted & ~jacobian.is_dominant(variables, balance)
    none = Correction(jnp.zeros_like(balance), jnp.array(False))
    return usually(may_fail, lambda: search(may_fail), none)
