"""Step 7: the direction from an accepted point, from one factorization in every phase."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._control import select, when_any
from ..._linalg.jacobian import Direction
from ..complementarity import Equation
from .interior import Interior, Pairs
from .newton import damping, smoothed
from .state import Iteration, Trial
from .system import bend, bent, newton_system


def advance(state: Iteration, trial: Trial) -> Iteration:
    kkt, scales, safeguard = trial.kkt, state.scales, state.safeguard
    equation, pull = _equation(state, trial)
    error = select(state.in_outer_loop, 0 * trial.error, trial.error)  # Its pull is an anchor's.
    system = newton_system(kkt, scales, equation, pull, error)
    extra, is_bent = bend(kkt, scales, system, state.search.bent_radius)
    direction, resolve = kkt.jacobian.solve(bent(system, scales, extra))

    def for_targets(targets: Pairs) -> Direction:
        equation = state.interior.equation(kkt, scales, targets)
        other = newton_system(kkt, scales, equation, pull, error)
        return resolve(other.rhs, other.shift)

    def corrected() -> tuple[Interior, Direction, Array]:
        return state.interior.corrected(kkt, direction, for_targets, trial.error)

    whole_step = state.interior, direction, jnp.ones_like(error)
    interior, direction, length = when_any(state.in_interior, corrected, whole_step)
    norm = select(state.in_outer_loop, safeguard.error, jnp.linalg.norm(trial.residual))
    search = state.search.along(kkt, jnp.append(*direction), length, norm, is_bent)
    if state.plan.is_whole:
        safeguard = safeguard._replace(merit=jnp.linalg.norm(equation.residual))
    return replace(state, search=search, interior=interior, safeguard=safeguard)


def _equation(state: Iteration, trial: Trial) -> tuple[Equation, Float[Array, " n+m"]]:
    """The phase's equation, and the damping of each unknown."""
    kkt, scales, safeguard = trial.kkt, state.scales, state.safeguard
    none = jnp.zeros_like(trial.residual)
    mu, force, pull = when_any(
        state.in_outer_loop,
        lambda: (safeguard.mu, safeguard.force(kkt, scales), safeguard.pull),
        (state.newton.mu, none, none + damping(jnp.linalg.norm(trial.residual))),
    )
    return when_any(
        state.in_interior,
        lambda: (state.interior.equation(kkt, scales), none),
        (smoothed(kkt, scales, mu, force), pull),
    )
