"""The KKT conditions as one smooth equation in (x, multipliers), and its Newton step."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt import KKT, Scales
from .._linalg.jacobian import NewtonSystem


class Equation(NamedTuple):
    """A residual, and its slopes in the unknown and in the function that it is paired with."""

    residual: Float[Array, " n+m"]
    by_unknown: Float[Array, " n+m"]
    by_function: Float[Array, " n+m"]


class Subproblem(NamedTuple):
    """The scaled KKT conditions, smoothed by `mu` and pulled towards `anchor`.

    A `pull` of 1/rho on the multipliers makes this the augmented Lagrangian subproblem with
    u = `anchor`: at `mu` = 0 its second half reads multipliers = max(u + rho g, 0). A pull on
    `x` is a proximal term. With no pull these are the game's own conditions.
    """

    scales: Scales
    anchor: Float[Array, " n+m"]
    pull: Float[Array, " n+m"]
    mu: Float[Array, ""]

    def natural_residual(self, kkt: KKT) -> Float[Array, " n+m"]:
        below, above, function = self._pairs(kkt)
        return jnp.clip(function, -above, below)

    def equation(self, kkt: KKT) -> Equation:
        below, above, function = self._pairs(kkt)
        return between(below, above if kkt.problem.has_upper else None, function, self.mu)

    def newton_step(
        self, kkt: KKT, equation: Equation, damping: Float[Array, " n+m"]
    ) -> Float[Array, " n+m"]:
        """Damping makes the multipliers' block diagonal invertible, which leaves `n` unknowns."""
        n, scales = kkt.x.size, self.scales
        residual, by_unknown, by_function = equation
        diagonal = by_unknown + by_function * damping
        ratio = scales.multipliers / diagonal[n:]
        weights, shift = ratio * by_function[n:] / scales.constraints, -ratio * residual[n:]
        scale = by_function[:n] / scales.gradient
        system = NewtonSystem(scale, diagonal[:n], -residual[:n], weights, shift)
        return jnp.concatenate(kkt.jacobian.solve(system))

    def _pairs(self, kkt: KKT) -> tuple[Array, Array, Array]:
        """The unknowns' distances to their bounds, and the functions that they are paired with."""
        problem, scales = kkt.problem, self.scales
        units = jnp.concatenate([jnp.ones_like(kkt.x), scales.multipliers])
        offset = (jnp.concatenate([kkt.x, kkt.multipliers]) - self.anchor) / units
        functions = [kkt.gradient / scales.gradient, -kkt.values.constraints / scales.constraints]
        multipliers = jnp.where(problem.is_equality, jnp.inf, kkt.multipliers / scales.multipliers)
        return (
            jnp.concatenate([kkt.x - problem.lower, multipliers]),
            jnp.concatenate([problem.upper - kkt.x, jnp.full_like(multipliers, jnp.inf)]),
            jnp.concatenate(functions) + self.pull * offset,
        )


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
    # Near a solution the plain formula subtracts nearly equal numbers.
    value = jnp.where(a + b > 0, 2 * (a * b - mu) / (a + b + root), a + b - root)
    return Equation(
        jnp.where(absent, b, value),
        jnp.where(absent, 0, jnp.maximum(1 - a / root, 0)),
        jnp.where(absent, 1, jnp.maximum(1 - b / root, 0)),
    )
