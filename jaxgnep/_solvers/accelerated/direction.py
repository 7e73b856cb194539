"""The direction from an accepted point, which takes one factorization in every method."""

import jax.numpy as jnp

from ..._linalg.jacobian import Direction
from ..._linalg.partition import tail
from ..._transforms.control import Condition, rarely, when_any
from . import settings
from .attempt import INTERIOR, MULTIPLIERS, NEWTON, Attempt
from .inertia import correction
from .interior import Pairs
from .newton import first_length
from .search import Origin, Trial, longest_dual_step
from .system import least_regularisation, newton_system


def with_direction(attempt: Attempt, trial: Trial, is_wanted: Condition) -> Attempt:
    """A member of a batch for which it is not wanted causes no rare work."""
    kkt, scales, n, interior = trial.kkt, trial.scales, trial.kkt.x.size, attempt.interior
    is_interior = attempt.stage == INTERIOR
    subproblem, decay = when_any(
        (attempt.stage >= MULTIPLIERS) & is_wanted,
        lambda: (attempt.multipliers.subproblem(trial), jnp.zeros_like(trial.error)),
        (attempt.newton.subproblem(trial), trial.error**2),
    )
    smoothed = subproblem.equation(kkt, scales)
    equation, regularisation, decay = when_any(
        is_interior & is_wanted,
        lambda: (
            interior.equation(kkt, scales),
            jnp.broadcast_to(interior.proximal, kkt.unknowns.shape),
            settings.BARRIER_LAG * interior.barrier(kkt, scales),
        ),
        (smoothed, subproblem.regularisation, decay),
    )
    least = least_regularisation(kkt.problem, scales, attempt.search.direction)
    least /= attempt.multipliers.excess(kkt.problem)
    primal, dual = regularisation[:n], jnp.maximum(tail(regularisation, n), least)
    regularisation = jnp.append(primal, dual)

    system = newton_system(kkt, scales, equation, regularisation, decay)
    jacobian = kkt.jacobian.ready_for(system.weights)
    inertia = correction(kkt, jacobian, scales, system, is_wanted)
    direction, resolve = jacobian.solve(inertia.applied_to(system, scales))

    def for_targets(targets: Pairs) -> Direction:
        equation = interior.equation(kkt, scales, targets)
        other = newton_system(kkt, scales, equation, regularisation, decay)
        return resolve(other.rhs, other.shift)

    length = first_length(trial, attempt.search, direction[0])
    length = jnp.where(attempt.stage == NEWTON, length, 1)
    length = jnp.minimum(length, longest_dual_step(trial, direction[1]))
    stepped, (dx, dy), length = rarely(
        is_interior & is_wanted,
        lambda: interior.corrected(kkt, scales, direction, for_targets, trial.error),
        (interior, direction, length),
    )
    # Only the smoothing would move a variable that nothing depends on, such as padding.
    is_idle = scales.objective + kkt.absolute.times_b(scales.multipliers) == 0
    dx = jnp.where(is_idle & ~is_interior, 0, dx)

    solved = subproblem._replace(regularisation=jnp.append(primal + inertia.regularisation, dual))
    residual, merit = smoothed.residual, jnp.linalg.norm(smoothed.residual)
    origin = Origin(kkt.unknowns, kkt.functions, scales, trial.error, solved, residual, merit)
    search = attempt.search.along(origin, jnp.append(dx, dy), length, inertia.is_needed)
    return attempt._replace(search=search, interior=stepped)
