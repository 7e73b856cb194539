"""How large each variable typically is, read from the game's linearisation at one point.

An equation `a x + b y = c` says that x is about c / a. A variable takes the harmonic mean of what
its equations and its bounds say, so that a loose limit or a negligible coefficient counts for
little. An equation with no constant passes lengths on from one of its variables to the others.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._control import bounded_loop, in_any_member
from .linearization import KKT, first_known, reciprocal

# A constant must be this many times the terms of the variables that stand on a bound. Otherwise
# it only reflects how near to a logarithm's pole the point happens to be.
_CLEARANCE = 1e3


def typical_lengths(kkt: KKT, on_bound: Bool[Array, " n"]) -> Float[Array, " n"]:
    """One for a variable about which neither the game nor the point says anything."""
    problem, precision, x = kkt.problem, kkt.problem.precision, jnp.abs(kkt.x)
    absolute = jax.tree.map(lambda leaf: jnp.where(leaf < jnp.inf, leaf, 0), kkt.absolute())
    transposed = absolute.transpose()
    shortest = jnp.where(on_bound, precision.shortest, 0)

    def terms(lengths: Array) -> Array:
        """Of the gradient's equations, the constraints and the bounds."""
        return jnp.concatenate([absolute.times_h(lengths), absolute.times_a(lengths), lengths])

    def harmonic(inverse_sizes: Array) -> Array:
        gradient, constraints, bounds = jnp.split(
            inverse_sizes, [x.size, inverse_sizes.size - x.size]
        )
        lengths = reciprocal(
            transposed.times_h(gradient) + transposed.times_b(constraints) + bounds
        )
        return jnp.where((lengths > shortest) & (lengths < precision.longest), lengths, 0)

    noise = precision.tol * x + jnp.where(on_bound, _CLEARANCE * jnp.abs(kkt.gap), 0)
    constants = _constants(kkt)
    constants = jnp.where((constants > terms(noise)) & (constants < jnp.inf), constants, 0)

    def inverse_sizes(lengths: Array) -> Array:
        passes_on = jnp.arange(constants.size) < constants.size - x.size
        return reciprocal(first_known(constants, jnp.where(passes_on, terms(lengths), 0)))

    def spread(known: tuple[Array, Array]) -> tuple[Array, Array]:
        lengths = first_known(known[0], harmonic(inverse_sizes(known[0])))
        return lengths, jnp.any(lengths != known[0]) & jnp.any((lengths == 0) & ~problem.is_fixed)

    first = jnp.where(problem.is_fixed, x, 0), jnp.array(True)
    lengths, _ = bounded_loop(lambda known: in_any_member(known[1]), spread, first)
    # So far each variable could fill its equations alone. Now they share them.
    inverse = inverse_sizes(lengths)
    shared = harmonic(terms(lengths) * inverse * inverse)
    lengths = jnp.where((lengths > 0) & ~problem.is_fixed, first_known(shared, lengths), 0)
    itself = jnp.where((x > precision.closest) & (~on_bound | (x > _CLEARANCE * kkt.gap)), x, 1)
    return first_known(lengths, itself)


def _constants(kkt: KKT) -> Float[Array, " 2n+m"]:
    """The sizes of the linearised equations at zero, and that of each variable's farther bound."""
    problem, jacobian = kkt.problem, kkt.jacobian
    parts = [
        kkt.objective_gradient - jacobian.times_h(kkt.x),
        kkt.values.constraints - jacobian.times_a(kkt.x),
        jnp.maximum(-problem.lower, problem.upper),
    ]
    return jnp.abs(jnp.concatenate(parts))
