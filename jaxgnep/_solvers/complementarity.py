"""Complementarity conditions as equations, by the Fischer-Burmeister function."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Equation(NamedTuple):
    """A residual, and its slopes in the unknown and in the function that it is paired with."""

    residual: Float[Array, " n+m"]
    by_unknown: Float[Array, " n+m"]
    by_function: Float[Array, " n+m"]


def between(below: Array, above: Array | None, function: Array, mu: Array | float) -> Equation:
    """Zero where `function` vanishes or presses the unknown against one of its two bounds.

    `below` and `above` are the unknown's distances to them.
    """
    if above is None:
        return _fischer_burmeister(below, function, mu)
    inner = _fischer_burmeister(above, -function, mu)
    outer = _fischer_burmeister(below, -inner.residual, mu)
    fixed = (below == 0) & (above == 0)
    return Equation(
        jnp.where(fixed, 0, outer.residual),
        jnp.where(fixed, 1, outer.by_unknown + outer.by_function * inner.by_unknown),
        jnp.where(fixed, 0, outer.by_function * inner.by_function),
    )


def _fischer_burmeister(a: Array, b: Array, mu: Array | float) -> Equation:
    """a + b - sqrt(a² + b² + 2 mu), zero where a, b >= 0 and ab = mu. It is `b` for a huge `a`."""
    info = jnp.finfo(b.dtype)
    absent = a > float(info.max) ** 0.45
    mu = jnp.maximum(mu, float(info.tiny) ** 0.75)
    root = jnp.sqrt(a * a + b * b + 2 * mu)
    # Near a solution the plain formulas subtract nearly equal numbers.
    value = jnp.where(a + b > 0, 2 * (a * b - mu) / (a + b + root), a + b - root)

    def slope(own: Array, other: Array) -> Array:
        return jnp.where(own > 0, (other * other + 2 * mu) / (root + own), root - own) / root

    return Equation(
        jnp.where(absent, b, value),
        jnp.where(absent, 0, slope(a, b)),
        jnp.where(absent, 1, slope(b, a)),
    )
