"""How large each variable typically is, read from the game's linearisation at one point.

An equation `a x + b y = c` says that x is about c / a. A variable takes the harmonic mean of what
its equations and its bounds say, so that a loose limit or a negligible coefficient counts for
little. An equation with no constant passes lengths on from one of its variables to the others.

An inequality that holds says only how large a variable may be, and a slope that happens to be near
zero makes that enormous. So it is a variable's sole witness only if no other can be found.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.jacobian import Jacobian
from .._transforms.control import in_any_member, while_loop
from .linearization import KKT, first_known, reciprocal

# A constant must be this many times the terms of the variables that stand on a bound. Otherwise
# it only reflects how near to a logarithm's pole the point happens to be.
_CLEARANCE = 1e3
# A constant that is nearly zero, such as sin(pi), would hand its size down a whole chain. So each
# variable on the way counts with at least this part of the length that its cost suggests.
_LEAST = 1e-3

# What may give a variable its first length. Each is admitted once those before have run dry.
_EQUATIONS, _COSTS, _LIMITS = range(3)


def typical_lengths(kkt: KKT, on_bound: Bool[Array, " n"]) -> Float[Array, " n"]:
    """One for a variable about which neither the game nor the point says anything."""
    problem, precision, x = kkt.problem, kkt.problem.precision, jnp.abs(kkt.x)
    absolute = kkt.absolute.mapped(lambda leaf: jnp.where(leaf < jnp.inf, leaf, 0))
    transposed = absolute.transpose()
    squares = absolute.mapped(jnp.square)
    shortest = jnp.where(on_bound, precision.shortest, 0)

    def terms(lengths: Array, matrix: Jacobian = absolute) -> Array:
        """Of the gradient's equations, the constraints and the bounds."""
        return jnp.concatenate([matrix.times_h(lengths), matrix.times_a(lengths), lengths])

    def harmonic(inverse_sizes: Array) -> Array:
        gradient, constraints, bounds = jnp.split(
            inverse_sizes, [x.size, inverse_sizes.size - x.size]
        )
        lengths = reciprocal(
            transposed.times_h(gradient) + transposed.times_b(constraints) + bounds
        )
        return jnp.where((lengths > shortest) & (lengths < precision.longest), lengths, 0)

    # A constant no larger than the terms of these lengths says nothing.
    noise = precision.tol * x + jnp.where(on_bound, _CLEARANCE * jnp.abs(kkt.gap), 0)
    noise += _LEAST * _by_cost(kkt, x, is_at_rest=jnp.array(False))
    least = terms(noise) + jnp.pad(absolute.times_a(_LEAST * x), x.size)
    constants = _constants(kkt)
    constants = jnp.where((constants > least) & (constants < jnp.inf), constants, 0)

    def inverse_sizes(sizes: Array) -> Array:
        """Of each equation: its constant, or else the `sizes` that it passes on."""
        passes_on = jnp.arange(constants.size) < constants.size - x.size
        return reciprocal(first_known(constants, jnp.where(passes_on & (sizes > 0), sizes, 0)))

    def typical_terms(lengths: Array, least: Array) -> Array:
        """One term of each equation. Their sum would grow at each link of a chain."""
        sizes = terms(lengths)
        one = terms(lengths**2, squares) / sizes
        floor = jnp.where(sizes > 0, terms(least), 0)
        return jnp.maximum(jnp.where(one > 0, jnp.minimum(one, sizes), sizes), floor)

    holds = ~problem.is_equality & (kkt.values.constraints < 0)
    # A gradient's equation is a limit too, unless the variable's own curvature is in it.
    is_limit = jnp.concatenate([jnp.ones(x.size, bool), holds, jnp.zeros(x.size, bool)])
    is_free = absolute.times_b(jnp.abs(kkt.multipliers)) == 0
    has_cost = (kkt.objective_gradient != 0) | is_free
    is_curved = has_cost & (kkt.curvature != 0) & (constants[: x.size] > 0)
    is_at_rest = (x == 0) & is_free

    def spread(known: tuple[Array, Array]) -> tuple[Array, Array]:
        old, witness = known
        by_cost = _by_cost(kkt, old, is_at_rest)
        inverse = inverse_sizes(typical_terms(old, _LEAST * by_cost))
        new, firm = jax.vmap(harmonic)(jnp.stack([inverse, jnp.where(is_limit, 0, inverse)]))
        of_cost = jnp.where(witness == _COSTS, by_cost, 0)
        # A start is taken to be within `tol` of the right size, unless it is as good as zero.
        is_plausible = (x == 0) | on_bound | (by_cost > 0) | (precision.tol * new < x)
        is_firm = ((firm > 0) | is_curved) & is_plausible
        new = jnp.where(is_firm | (witness >= _LIMITS), new, 0)
        lengths = first_known(old, first_known(new, of_cost))
        is_complete = jnp.all((lengths > 0) | problem.is_fixed)
        return lengths, jnp.where(
            is_complete, _LIMITS + 1, witness + jnp.int32(jnp.all(lengths == old))
        )

    first = jnp.where(problem.is_fixed, x, 0), jnp.int32(_EQUATIONS)
    lengths, _ = while_loop(lambda known: in_any_member(known[1] <= _LIMITS), spread, first)
    # So far each variable could fill its equations alone. Now they share them.
    inverse = inverse_sizes(terms(lengths))
    shared = harmonic(terms(lengths) * inverse * inverse)
    lengths = jnp.where((lengths > 0) & ~problem.is_fixed, first_known(shared, lengths), 0)
    itself = jnp.where((x > precision.closest) & (~on_bound | (x > _CLEARANCE * kkt.gap)), x, 1)
    return problem.among_its_like(first_known(lengths, itself))


def _by_cost(
    kkt: KKT, lengths: Float[Array, " n"], is_at_rest: Bool[Array, "*n"]
) -> Float[Array, " n"]:
    """For a variable near zero, the move that costs as much as its player's dearest.

    Unless it rests at zero with no force on it, its curvature may be a multiplier's rounding. Its
    bounds then cap the move, or one does.
    """
    problem, curvature, longest = kkt.problem, jnp.abs(kkt.curvature), kkt.problem.precision.longest
    costs = jnp.where(problem.is_fixed, 0, curvature * lengths + jnp.abs(kkt.objective_gradient))
    dearest = problem.variables.spread(problem.variables.max(costs * lengths))
    found = jnp.sqrt(dearest * reciprocal(curvature))
    bound = jnp.maximum(-problem.lower, problem.upper)
    found = jnp.where(is_at_rest, found, jnp.minimum(found, jnp.where(bound < longest, bound, 1)))
    return jnp.where((jnp.abs(kkt.x) < _LEAST * found) & (found < longest), found, 0)


def _constants(kkt: KKT) -> Float[Array, " 2n+m"]:
    """The sizes of the linearised equations at zero, and that of each variable's farther bound."""
    problem, jacobian = kkt.problem, kkt.jacobian
    parts = [
        kkt.objective_gradient - jacobian.times_h(kkt.x),
        kkt.values.constraints - jacobian.times_a(kkt.x),
        jnp.maximum(-problem.lower, problem.upper),
    ]
    return jnp.abs(jnp.concatenate(parts))
