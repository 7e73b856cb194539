"""Step 3: accept or reject a trial point, and tell its phase how the step went."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.linearization import KKT
from ..._core.residuals import natural_residual
from ..._core.scales import Scales
from ..._transforms.control import select, when_any
from .infeasibility import have_outgrown
from .interior import loses_sight
from .obstacles import is_blocked
from .safeguard import Safeguard
from .search import overreaches
from .state import ENTRY, NEWTON, PENALTY, Iteration, Trial

# Halvings of one step in the outer loop, after which an easier subproblem is the better remedy.
_MOST_GUARDED_REJECTIONS = 2


def judge(
    state: Iteration, kkt: KKT, scales: Scales, is_usable: Bool[Array, ""]
) -> tuple[Iteration, Trial]:
    """Any usable point is accepted unless it overreaches. The outer loop asks for more."""
    search, old, in_newton = state.search, state.scales, state.phase == NEWTON
    move, residual = search.move(kkt, old.lengths), natural_residual(kkt, scales)
    fall = jnp.where(search.is_fresh, 0, jnp.linalg.norm(natural_residual(kkt, old)) / search.error)
    overreached = is_usable & overreaches(move, old, scales, ~in_newton | (fall < 1))
    overreached &= ~(search.is_fresh | state.in_interior)  # Those steps must be taken whole.
    accepted = is_usable & ~overreached

    newton = state.newton.after(residual, fall, search.is_bent, kkt.problem.precision.tol)
    state = replace(state, scales=scales, newton=select(accepted & in_newton, newton, state.newton))
    stuck = (in_newton & state.newton.is_stuck) | (~accepted & search.is_exhausted)
    is_through = state.phase == ENTRY
    trial = Trial(kkt, scales, residual, fall, is_usable, accepted, accepted, stuck, is_through)
    trial = trial._replace(is_stuck=stuck | is_blocked(state, trial))
    state, trial = _with_safeguard(state, _in_interior(state, trial, old), old)
    search = select(trial.is_accepted, search.after(move), search.shortened(move, overreached))
    return replace(state, search=search, scales=select(trial.is_renewed, state.scales, old)), trial


def _in_interior(state: Iteration, trial: Trial, old: Scales) -> Trial:
    is_fresh = state.search.is_fresh
    is_lost = loses_sight(trial.scales, old) & ~is_fresh
    is_lost &= ~state.softening.is_on  # Its steps leave out terms that hard ones have.
    stuck = trial.is_stuck | (state.in_interior & (state.interior.is_stuck | is_lost))
    stuck |= (state.phase > NEWTON) & is_fresh & ~trial.is_usable
    return trial._replace(is_stuck=stuck)


def _with_safeguard(state: Iteration, trial: Trial, old: Scales) -> tuple[Iteration, Trial]:
    # Multipliers that cannot make the constraints hold would grow until they overflow.
    may_prove = trial.is_usable & ~state.in_outer_loop & have_outgrown(trial.kkt, state.gauge)
    stuck = trial.is_stuck | when_any(
        may_prove & ~state.record.done, lambda: state.proves_infeasible(trial), jnp.array(False)
    )
    outcome = _Outcome(trial.is_accepted, trial.is_renewed, stuck, trial.is_through)
    safeguard, scales, outcome = when_any(
        state.in_outer_loop & ~state.record.done,
        lambda: _in_outer_loop(state, trial._replace(is_stuck=stuck), old),
        (state.safeguard, trial.scales, outcome),
    )
    state = replace(state, safeguard=safeguard, scales=scales)
    return state, trial._replace(**outcome._asdict())


class _Outcome(NamedTuple):
    """The fields of a `Trial` that a later phase decides."""

    is_accepted: Bool[Array, ""]
    is_renewed: Bool[Array, ""]
    is_stuck: Bool[Array, ""]
    is_through: Bool[Array, ""]


def _in_outer_loop(
    state: Iteration, trial: Trial, frozen: Scales
) -> tuple[Safeguard, Scales, _Outcome]:
    """A step must lower the subproblem's merit, unless it was bent to go downhill."""
    kkt, scales, search, old = trial.kkt, trial.scales, state.search, state.safeguard
    merit = jnp.linalg.norm(old.equation(kkt, frozen).residual)
    accepted = trial.is_accepted & (search.is_fresh | search.is_bent | (merit < old.merit))
    renewed = accepted & (search.is_fresh | old.is_solved(merit))
    solved = select(search.is_fresh, old, old.after_success(kkt, state.gauge, scales))
    its_scales = solved.in_its_scales(kkt, scales)
    new = select(renewed, solved.aim(kkt, its_scales), old).after_pass(accepted, renewed)
    fails = jnp.where(accepted, new.is_too_slow, search.rejections >= _MOST_GUARDED_REJECTIONS)
    has_relapsed = new.has_relapsed(kkt, scales) & ~state.restarts.is_proven
    through = jnp.where(state.phase == PENALTY, has_relapsed, new.is_near)
    return (
        new,
        its_scales,
        _Outcome(
            is_accepted=accepted,
            is_renewed=renewed,
            is_stuck=trial.is_stuck | fails | new.suspects_infeasibility,
            is_through=through & renewed & ~search.is_fresh,
        ),
    )
