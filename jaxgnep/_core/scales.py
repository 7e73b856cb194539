"""The size of every unknown and every equation at a point. Dividing by them removes the units."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .lengths import typical_lengths
from .linearization import KKT, first_known, reciprocal
from .problem import Problem

# A length shrinks once its curvature would change the gradient by this many times its size at the
# start. That follows an entropy down to 1e-11, and mends a length that a flat start exaggerated.
_STEEPEST = 10.0
_NOTICEABLE = 0.1  # A multiplier's scale moves some variable's gradient by this part of its own.
_ROUNDING = 100  # A constraint with no slope that is within so many `eps` of zero is zero.


class Gauge(NamedTuple):
    """The sizes at the start of a solve, which still serve where a point's own terms vanish."""

    lengths: Float[Array, " n"]
    gradient: Float[Array, " n"]  # Infinite until the start has been evaluated.
    multipliers: Float[Array, " m"]  # Likewise.
    objective: Float[Array, " n"]  # Likewise.

    @staticmethod
    def of(problem: Problem, lengths: Float[Array, " n"]) -> "Gauge":
        x, multipliers, _ = problem.zeros()
        return Gauge(lengths, x + jnp.inf, multipliers + jnp.inf, x + jnp.inf)

    def completed(self, scales: "Scales") -> "Gauge":
        """With what is not yet known taken from `scales`."""
        pairs = zip(self[1:], (scales.gradient, scales.multipliers, scales.objective), strict=True)
        return Gauge(self.lengths, *(jnp.where(old < jnp.inf, old, new) for old, new in pairs))


class Scales(NamedTuple):
    """All are positive, except that `objective` is zero for a variable with no cost."""

    lengths: Float[Array, " n"]  # A large move of each variable.
    multipliers: Float[Array, " m"]  # A multiplier that would hold its own against the objectives.
    gradient: Float[Array, " n"]  # The terms of each entry, with unknowns of those two sizes.
    constraints: Float[Array, " m"]  # Likewise.
    objective: Float[Array, " n"]  # The part of `gradient` that is not the multipliers'.

    @staticmethod
    def at(kkt: KKT, gauge: Gauge) -> "Scales":
        problem, absolute, x = kkt.problem, kkt.absolute, jnp.abs(kkt.x)
        precision = problem.precision
        steep = jnp.where(kkt.curvature > 0, _STEEPEST * gauge.gradient / kkt.curvature, jnp.inf)
        steep += precision.closest / precision.eps  # So that the nearest iterate counts as zero.
        lengths = jnp.minimum(jnp.maximum(x, gauge.lengths), steep)
        lengths = jnp.maximum(lengths, jnp.minimum(x, kkt.gap))
        # A player with no objective has only its constraints' curvature. That fades with its
        # multipliers, which would then never look small.
        slope, forces = jnp.abs(kkt.objective_gradient), absolute.times_b(jnp.abs(kkt.multipliers))
        is_indifferent = problem.variables.spread(
            have_none(problem, gauge.objective + slope) & ~have_none(problem, forces)
        )
        objective = jnp.where(is_indifferent, 0, absolute.times_h(lengths) + slope)
        constraints = absolute.times_a(jnp.where(problem.is_fixed, x, lengths))
        constraints = first_known(constraints, _size_without_slope(kkt))

        # A multiplier times its constraint is a cost: the mean of those of the variables in it.
        # A variable with no cost of its own, such as a state, feels its player's and the forces.
        of_players, of_rows = mean_costs(problem, objective * lengths)
        work = problem.variables.spread(problem.variables.mean(slope * lengths))
        if problem.is_bystander is not None:  # Its forces may be no more than rounding.
            is_indifferent |= problem.is_bystander
        work = jnp.where(is_indifferent, of_players, work)
        # A bound takes up the forces on a variable that is near it.
        forces *= jnp.clip(kkt.gap / lengths, 0, 1)
        felt = jnp.maximum(objective + forces, jnp.where(slope == 0, work / lengths, 0))
        moves, owners = jnp.where(problem.is_fixed, 0, lengths), absolute.transpose()
        # So a variable that a huge cost holds at its bound sets no multiplier's scale.
        moves = jnp.minimum(moves, kkt.gap + precision.eps * lengths)
        reach = owners.times_a(moves)
        costs = first_known(owners.times_a(felt * moves * moves) * reciprocal(reach), of_rows)
        multipliers = jnp.maximum(costs / first_known(reach, constraints), jnp.abs(kkt.multipliers))
        gradient = first_known(objective + absolute.times_b(multipliers), of_players / lengths)
        # A constraint whose own variables cost next to nothing must still match their other forces.
        noticed = reciprocal(owners.times_a(jnp.where(problem.is_fixed, 0, 1 / gradient)))
        multipliers = jnp.maximum(multipliers, _NOTICEABLE * noticed)
        return Scales(lengths, multipliers, gradient, constraints, objective)

    @property
    def unknowns(self) -> Float[Array, " n+m"]:
        return jnp.concatenate([self.lengths, self.multipliers])

    @property
    def equations(self) -> Float[Array, " n+m"]:
        return jnp.concatenate([self.gradient, self.constraints])

    @property
    def balance(self) -> Float[Array, " n"]:
        """The factor on a Hessian's rows and columns that brings its entries to about one."""
        return jnp.sqrt(self.lengths) / jnp.sqrt(self.gradient)


def is_finite(kkt: KKT, scales: Scales) -> Bool[Array, ""]:
    """Whether the values and the Jacobian are, which the sums in `scales` show at little cost."""
    slopes = kkt.absolute.times_a(scales.lengths)
    return jnp.isfinite(scales.objective.sum() + jnp.sum(slopes + kkt.values.constraints))


def measured(kkt: KKT, on_bound: Bool[Array, " n"] | bool = False) -> tuple[Gauge, Scales]:
    """The sizes at a point that comes with no history."""
    on_bound |= kkt.gap <= kkt.problem.least_gap(kkt.x)
    gauge = Gauge.of(kkt.problem, typical_lengths(kkt, on_bound))
    scales = Scales.at(kkt, gauge)
    return gauge.completed(scales), scales


def have_none(problem: Problem, sizes: Float[Array, " n"]) -> Bool[Array, " players"]:
    """Which players' `sizes` are all zero."""
    return problem.variables.sum(sizes) == 0


def mean_costs(
    problem: Problem, costs: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """Each player's mean of `costs`, over its variables and over its constraints.

    A player with no objective has no unit of its own, and borrows the largest.
    """
    if problem.is_bystander is not None:
        costs = jnp.where(problem.is_bystander, 0, costs)
    means = problem.variables.mean(costs)
    players = slice(means.size - problem.auxiliary)  # A kink's condition is no cost.
    means = first_known(means, first_known(means[players].max(), 1.0))
    shared = jnp.mean((means * problem.weights)[players], keepdims=True)
    return problem.variables.spread(means), problem.rows.spread(jnp.concatenate([means, shared]))


def _size_without_slope(kkt: KKT) -> Float[Array, " m"]:
    value = jnp.abs(kkt.values.constraints)
    return jnp.where(value > _ROUNDING * kkt.problem.precision.eps, value, 1)
