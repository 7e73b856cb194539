"""Step 6: every way from one phase of an attempt to another.

    SURVEY -> START -> NEWTON -> ENTRY -> INTERIOR -> MULTIPLIERS <-> PENALTY
                          ^-------------------------------'

INTERIOR begins soft if NEWTON has met an obstacle, and begins again hard if no way leads round it.

Each phase runs until it is stuck, and the next begins again from the attempt's start. Newton steps
get another chance whenever MULTIPLIERS has cut the error enough. Any phase whose multipliers prove
the constraints inconsistent leads straight to PENALTY.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from ..._control import select
from .interior import Interior, entry
from .obstacles import softened
from .safeguard import Safeguard
from .state import ENTRY, INTERIOR, MULTIPLIERS, NEWTON, PENALTY, Iteration, Trial

_NEAR = 1e-4  # If INTERIOR is stuck below this error, MULTIPLIERS goes on from there.


def next_phase(state: Iteration, trial: Trial) -> Iteration:
    """Leave the present phase, because it is stuck or else because its work is done."""
    kkt, scales, is_usable, is_stuck = trial.kkt, trial.scales, trial.is_usable, trial.is_stuck
    problem, phase, start, safeguard = kkt.problem, state.phase, state.start, state.safeguard
    no_multipliers = problem.zeros().multipliers

    def outer_loop(safeguard: Safeguard, phase: Array | int = MULTIPLIERS) -> Iteration:
        return replace(state.go_to(problem, phase, safeguard.iterate), safeguard=safeguard)

    def afresh(x: Array, multipliers: Array) -> Iteration:
        z = jnp.append(x, multipliers)
        return outer_loop(Safeguard.begin(problem, z, safeguard.is_gentle))

    soft = softened(state, trial)
    deep = entry(problem, start.x, soft.opening.depth * state.gauge.lengths, start.error)
    enter = state.go_to(problem, ENTRY, jnp.append(deep, no_multipliers))
    enter = replace(enter, softening=soft)
    softening, interior, multipliers = select(
        state.softening.is_on,
        state.softening.begin(kkt, scales),
        (state.softening, *Interior.begin(kkt, scales)),
    )
    entered = state.go_to(problem, INTERIOR, jnp.append(kkt.x, multipliers))
    is_near = (
        is_usable & (phase == INTERIOR) & ((trial.error < _NEAR) | state.softening.has_cleared)
    )
    retry = state.go_to(problem, NEWTON, kkt.unknowns)

    found_no_way = state.is_soft & ~state.softening.has_cleared
    found_no_way |= state.in_interior & state.softening.is_alongside & state.plan.may_cross

    is_outer = phase >= MULTIPLIERS
    proven = is_usable & state.proves_infeasible(trial)
    hopeless = (phase != PENALTY) & is_stuck & (proven | safeguard.suspects_infeasibility)
    penalised = outer_loop(safeguard.penalised(kkt, scales), PENALTY)
    relapsed = replace(afresh(kkt.x, no_multipliers), may_penalise=jnp.array(False))
    rules = [  # The first that applies.
        (hopeless, replace(penalised, restarts=state.restarts.with_proof(proven))),
        (is_outer & is_stuck, outer_loop(safeguard.eased(), phase)),
        (phase == PENALTY, relapsed),  # The violation has gone.
        (is_outer, replace(retry, is_retry=jnp.array(True), safeguard=safeguard.after_retry())),
        ((phase == NEWTON) & state.is_retry, outer_loop(safeguard)),
        ((phase == NEWTON) | found_no_way, enter),
        ((phase == ENTRY) & is_usable, replace(entered, interior=interior, softening=softening)),
    ]
    chosen = afresh(*select(is_near, (kkt.x, kkt.multipliers), (start.x, start.multipliers)))
    for applies, outcome in reversed(rules):
        chosen = select(applies, outcome, chosen)
    return chosen
