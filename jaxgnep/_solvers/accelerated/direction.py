"""Step 7: the direction from an accepted point, from one factorization in every phase."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.jacobian import Direction
from ..._transforms.control import rarely, select, when_any
from ..complementarity import Equation
from .interior import Interior, Pairs
from .newton import newton_pull, smoothed
from .softening import Softening
from .state import NEWTON, Iteration, Trial
from .system import Damping, bend, bent, least_damping, newton_system

_BENDING = 0.1  # Times the mean product of the interior steps.


def advance(state: Iteration, trial: Trial, is_wanted: Bool[Array, ""]) -> Iteration:
    """A member of a batch for which it is not wanted causes no rare work."""
    exact, scales, safeguard, softening = trial.kkt, state.scales, state.safeguard, state.softening
    softening = softening._replace(is_on=state.is_soft)
    kkt = softening.relaxed(exact, scales, state.restarts.made)
    equation, pull = _equation(state, trial._replace(kkt=kkt))
    least = least_damping(kkt.problem, scales, state.search.direction)
    damping = Damping(pull, least, _to_zero(state, trial))
    system = newton_system(kkt, scales, equation, damping)
    jacobian = kkt.jacobian.ready_for(system.weights)
    extra, is_bent = bend(kkt, jacobian, scales, system, state.search.bent_radius, is_wanted)
    direction, resolve = jacobian.solve(bent(system, scales, extra))

    def for_targets(targets: Pairs) -> Direction:
        equation = state.interior.equation(kkt, scales, targets)
        other = newton_system(kkt, scales, equation, damping)
        return resolve(other.rhs, other.shift)

    def corrected() -> tuple[Interior, Softening, Direction, Array]:
        centring = softening.least_centring(exact, state.interior)
        interior, step, length = state.interior.corrected(
            kkt, scales, direction, for_targets, trial.error, centring
        )
        harder, growth = softening.after(exact, state.interior, step[0], length)
        return interior.credited(growth), harder, step, length

    whole_step = state.interior, softening, direction, jnp.ones_like(least)
    interior, softening, direction, length = rarely(
        state.in_interior & is_wanted, corrected, whole_step
    )
    norm = select(state.in_outer_loop, safeguard.error, jnp.linalg.norm(trial.residual))
    (dx, dy), may_stretch = direction, (state.phase == NEWTON) & ~is_bent.any()
    # Only the smoothing would move a variable that nothing depends on, such as padding.
    is_idle = scales.objective + kkt.absolute.times_b(scales.multipliers) == 0
    dx = jnp.where(is_idle & (state.phase == NEWTON), 0, dx)
    newton = state.newton.striding(kkt.x, dx / scales.lengths, may_stretch)
    search = state.search.along(kkt, jnp.append(newton.stretch * dx, dy), length, norm, is_bent)
    safeguard = safeguard._replace(merit=jnp.linalg.norm(equation.residual))
    state = replace(state, interior=interior, softening=softening, safeguard=safeguard)
    return replace(state, search=search, newton=newton)


def _to_zero(state: Iteration, trial: Trial) -> Float[Array, ""]:
    """This pull bends the equalities, so it must fade as fast as the phase closes its gaps."""
    pull = when_any(
        state.in_interior,
        lambda: _BENDING * state.interior.mean_product(trial.kkt, state.scales),
        trial.error**2,
    )
    return select(state.in_outer_loop, jnp.zeros_like(pull), pull)  # That loop has its anchor.


def _equation(state: Iteration, trial: Trial) -> tuple[Equation, Float[Array, " n+m"]]:
    """The phase's equation, and the damping of each unknown."""
    kkt, scales, safeguard = trial.kkt, state.scales, state.safeguard
    none = jnp.zeros_like(trial.residual)
    mu, force, pull = when_any(
        state.in_outer_loop,
        lambda: (safeguard.mu, safeguard.force(kkt, scales), safeguard.pull),
        (state.newton.mu, none, none + newton_pull(jnp.linalg.norm(trial.residual))),
    )
    return when_any(
        state.in_interior,
        lambda: (state.interior.equation(kkt, scales), state.softening.pull(scales)),
        (smoothed(kkt, scales, mu, force), pull),
    )
