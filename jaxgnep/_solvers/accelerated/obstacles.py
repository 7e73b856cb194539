"""When an attempt turns from Newton steps to soft ones, and how those begin."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._transforms.control import when_any
from .softening import Softening, meets_obstacle, presses, touches
from .state import NEWTON, Iteration, Trial


def _would_soften(state: Iteration, trial: Trial) -> Bool[Array, ""]:
    """Every other attempt keeps the obstacles hard, in case there is no way round them."""
    may = (state.phase == NEWTON) & ~state.is_retry & (state.restarts.made % 2 == 0)
    return may & meets_obstacle(trial.kkt, trial.scales, state.start.x, state.start.constraints)


def is_blocked(state: Iteration, trial: Trial) -> Bool[Array, ""]:
    """Whether the players head for a deadlock, or for a side that they must keep off."""
    if not trial.kkt.multipliers.size:
        return jnp.array(False)
    if not state.plan.may_cross:
        strays = (state.search.is_bent | state.newton.has_faltered) & (state.phase == NEWTON)
        return when_any(strays, lambda: _would_soften(state, trial), jnp.array(False))
    is_alongside = state.in_interior & state.softening.is_alongside
    could_slide = state.search.is_bent & (state.phase == NEWTON)
    return when_any(
        could_slide | is_alongside,
        lambda: (
            (_would_soften(state, trial) | is_alongside)
            & presses(trial.kkt, trial.scales, state.start.multipliers)
        ),
        jnp.array(False),
    )


def softened(state: Iteration, trial: Trial) -> Softening:
    """For the interior steps that follow this phase. A warm start first keeps to its sides."""
    problem, is_on = trial.kkt.problem, _would_soften(state, trial)
    if not state.plan.may_cross:
        return Softening.of(problem, is_on, is_alongside=is_on)
    is_warm = is_on & touches(problem, trial.scales, state.start.multipliers)
    return Softening.of(problem, is_on | state.softening.is_alongside, is_alongside=is_warm)
