"""Why a solve stalled.

A stored `Solution` must keep its leaves, and its `Status` its number. So the cause travels in the
last bits of `stats.rho_max`, which for the default solver is otherwise a power of two.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


class Stall:
    """Of several causes that a solve has met, the last in this order is the one to tell."""

    UNKNOWN, NEARLY_SOLVED, KINK, NO_MULTIPLIERS, SADDLE = range(5)


_MESSAGES = {
    Stall.NEARLY_SOLVED: (
        "Stalled at a point that is nearly solved: its residuals are small, but no step brings "
        "them down to `tol` and keeps them there. Try float64, or a looser `tol`."
    ),
    Stall.KINK: (
        "Stalled at a kink: a derivative jumps, or turns too sharply to follow. The default solver "
        "takes the kinks of abs, maximum, minimum, clip, relu, max and norm, so use those. "
        "In the place of a solve that is nested in an objective, use `design`."
    ),
    Stall.NO_MULTIPLIERS: (
        "Stalled at a point with no multipliers: they grow without bound, as the gradients of the "
        "active constraints vanish or cancel. That happens at a cusp, and where a product of two "
        "variables must be zero. The point may or may not be an equilibrium: call `verify`."
    ),
    Stall.SADDLE: (
        "Stalled at a saddle: a player could still go downhill from each KKT point that was found. "
        "Try another start or more `restarts`, and check that an equilibrium exists."
    ),
}


def with_cause(rho_max: Float[Array, ""], cause: Int[Array, ""]) -> Float[Array, ""]:
    return rho_max * (1 + cause.astype(rho_max.dtype) * jnp.finfo(rho_max.dtype).eps)


def cause_of(rho_max: Float[Array, ""]) -> int:
    mantissa, _ = np.frexp(np.asarray(rho_max))
    return ((2 * mantissa - 1) / np.finfo(mantissa.dtype).eps).item()


def explain_stall(rho_max: Float[Array, ""]) -> str | None:
    return _MESSAGES.get(cause_of(rho_max))
