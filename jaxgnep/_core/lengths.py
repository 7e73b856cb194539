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
    absolute = jax.tree.map(lambda leaf: jnp.where(leaf < jnp.inf, leaf, 0), kkt.absolute)
    transposed = absolute.transpose()
    squares = jax.tree.map(jnp.square, absolute)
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
    noise += _LEAST * _by_cost(kkt, x, jnp.array(True))
    constants = _constants(kkt)
    of_rows = jnp.pad(absolute.times_a(_LEAST * x), x.size)
    constants = jnp.where(
        (constants > terms(noise) + of_rows) & (constants < jnp.inf), constants, 0
    )

    def inverse_sizes(lengths: Array, least: Array | None = None) -> Array:
        sizes = terms(lengths)
        passes_on = (jnp.arange(constants.size) < constants.size - x.size) & (sizes > 0)
        if least is not None:
            typical = (
                jnp.concatenate(
                    [squares.times_h(lengths**2), squares.times_a(lengths**2), lengths**2]
                )
                / sizes
            )
            sizes = jnp.where(typical > 0, jnp.minimum(typical, sizes), sizes)
            sizes = jnp.maximum(sizes, terms(least))
        return reciprocal(first_known(constants, jnp.where(passes_on, sizes, 0)))

    holds = ~problem.is_equality & (kkt.values.constraints < 0)
    is_limit = jnp.concatenate([jnp.ones(x.size, bool), holds, jnp.zeros(x.size, bool)])
    has_cost = (kkt.objective_gradient != 0) | (absolute.times_b(jnp.abs(kkt.multipliers)) == 0)
    is_curved = has_cost & (kkt.curvature != 0) & (constants[: x.size] > 0)

    def spread(known: tuple[Array, Array]) -> tuple[Array, Array]:
        old, witness = known
        by_cost = _by_cost(kkt, old)
        inverse = inverse_sizes(old, _LEAST * by_cost)
        new, firm = jax.vmap(harmonic)(jnp.stack([inverse, jnp.where(is_limit, 0, inverse)]))
        of_cost = jnp.where(witness == _COSTS, by_cost, 0)
        is_plausible = (x == 0) | on_bound | (by_cost > 0) | (precision.tol * new < x)
        new = jnp.where((((firm > 0) | is_curved) & is_plausible) | (witness >= _LIMITS), new, 0)
        lengths = first_known(old, first_known(new, of_cost))
        is_complete = jnp.all((lengths > 0) | problem.is_fixed)
        return lengths, jnp.where(
            is_complete, _LIMITS + 1, witness + jnp.int32(jnp.all(lengths == old))
        )

    first = jnp.where(problem.is_fixed, x, 0), jnp.int32(_EQUATIONS)
    lengths, _ = while_loop(lambda known: in_any_member(known[1] <= _LIMITS), spread, first)
    # So far each variable could fill its equations alone. Now they share them.
    inverse = inverse_sizes(lengths)
    shared = harmonic(terms(lengths) * inverse * inverse)
    lengths = jnp.where((lengths > 0) & ~problem.is_fixed, first_known(shared, lengths), 0)
    itself = jnp.where((x > precision.closest) & (~on_bound | (x > _CLEARANCE * kkt.gap)), x, 1)
    return problem.among_its_like(first_known(lengths, itself))


def _by_cost(kkt: KKT, lengths: Float[Array, " n"], capped=jnp.array(False)) -> Float[Array, " n"]:
    """For a variable that rests at zero, the move that costs as much as its player's dearest."""
    problem, curvature = kkt.problem, jnp.abs(kkt.curvature)
    costs = jnp.where(problem.is_fixed, 0, curvature * lengths + jnp.abs(kkt.objective_gradient))
    dearest = problem.variables.spread(problem.variables.max(costs * lengths))
    found = jnp.sqrt(dearest * reciprocal(curvature))
    bound = jnp.maximum(-problem.lower, problem.upper)
    bound = jnp.where(bound < problem.precision.longest, bound, 1)
    found = jnp.where(
        (kkt.x == 0) & ~capped & (kkt.absolute.times_b(jnp.abs(kkt.multipliers)) == 0),
        found,
        jnp.minimum(found, bound),
    )
    return jnp.where(
        (jnp.abs(kkt.x) < _LEAST * found) & (found < problem.precision.longest), found, 0
    )


def _constants(kkt: KKT) -> Float[Array, " 2n+m"]:
    """The sizes of the linearised equations at zero, and that of each variable's farther bound."""
    problem, jacobian = kkt.problem, kkt.jacobian
    parts = [
        kkt.objective_gradient - jacobian.times_h(kkt.x),
        kkt.values.constraints - jacobian.times_a(kkt.x),
        jnp.maximum(-problem.lower, problem.upper),
    ]
    return jnp.abs(jnp.concatenate(parts))
