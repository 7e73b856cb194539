"""Step 6: every way from one phase of an attempt to another.

    SURVEY -> START -> NEWTON -> ENTRY -> INTERIOR -> MULTIPLIERS <-> PENALTY
                          ^-------------------------------'

INTERIOR begins soft if NEWTON has met an obstacle, and begins again hard if no way leads round it.

Each phase runs until it is stuck, and the next begins again from the attempt's start. Newton steps
get another chance whenever MULTIPLIERS has cut the error enough. Any phase whose multipliers prove
the constraints inconsistent leads straight to PENALTY.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._transforms.control import select
from .interior import Interior, entry, first_forces
from .obstacles import softened
from .safeguard import Safeguard
from .state import ENTRY, INTERIOR, MULTIPLIERS, NEWTON, PENALTY, Iteration, Trial

_NEAR = 1e-4  # If INTERIOR is stuck below this error, MULTIPLIERS goes on from there.


class _Turn(NamedTuple):
    """Where the attempt goes on if this `applies`, and the fields of the state that change."""

    applies: Bool[Array, ""]
    phase: Array | int
    z: Float[Array, " n+m"]
    changes: dict[str, Any]


def next_phase(state: Iteration, trial: Trial) -> Iteration:
    """Leave the present phase, because it is stuck or else because its work is done."""
    turns = [*_in_safeguard(state, trial), *_to_interior(state, trial), _to_safeguard(state, trial)]
    where, changes = (state.phase, trial.kkt.unknowns), dict[str, Any]()
    for turn in reversed(turns):  # The first that applies wins.
        where = select(turn.applies, (jnp.int32(turn.phase), turn.z), where)
        changes = {
            name: select(
                turn.applies,
                turn.changes.get(name, getattr(state, name)),
                changes.get(name, getattr(state, name)),
            )
            for name in changes | turn.changes
        }
    return replace(state.go_to(trial.kkt.problem, *where), **changes)


def _leads_to_interior(state: Iteration) -> Bool[Array, ""]:
    """Whether interior steps begin, or begin again, if the present phase is stuck."""
    found_no_way = state.is_soft & ~state.softening.has_cleared
    found_no_way |= state.in_interior & state.softening.is_alongside & state.plan.may_cross
    return (state.phase == NEWTON) | found_no_way


def _to_interior(state: Iteration, trial: Trial) -> list[_Turn]:
    kkt, scales, start, old = trial.kkt, trial.scales, state.start, state.softening
    problem, new = kkt.problem, softened(state, trial)
    deep = entry(problem, start.x, new.opening.depth * state.gauge.lengths, start.error)
    forces = jnp.where(old.is_on, old.opening.force, first_forces(problem))
    hard = Interior.begin(kkt, scales, forces)
    softening, interior, multipliers = select(
        old.is_on, old.begin(kkt, scales, hard[0]), (old, *hard)
    )
    enters = _leads_to_interior(state)
    return [
        _Turn(enters, ENTRY, jnp.append(deep, problem.zeros().multipliers), {"softening": new}),
        _Turn(
            (state.phase == ENTRY) & trial.is_usable,
            INTERIOR,
            jnp.append(kkt.x, multipliers),
            {"interior": interior, "softening": softening},
        ),
    ]


def _to_safeguard(state: Iteration, trial: Trial) -> _Turn:
    kkt, start = trial.kkt, state.start
    is_near = trial.is_usable & (state.phase == INTERIOR)
    is_near &= (trial.error < _NEAR) | state.softening.has_cleared
    z = select(is_near, kkt.unknowns, jnp.append(start.x, start.multipliers))
    return _outer(jnp.array(True), Safeguard.begin(kkt.problem, z, state.safeguard.is_gentle))


def _in_safeguard(state: Iteration, trial: Trial) -> list[_Turn]:
    kkt, phase, safeguard, is_stuck = trial.kkt, state.phase, state.safeguard, trial.is_stuck
    is_outer, proven = phase >= MULTIPLIERS, trial.is_usable & state.proves_infeasible(trial)
    hopeless = (phase != PENALTY) & is_stuck & (proven | safeguard.suspects_infeasibility)
    penalised, with_proof = (
        safeguard.penalised(kkt, trial.scales),
        state.restarts.with_proof(proven),
    )
    here = jnp.append(kkt.x, kkt.problem.zeros().multipliers)
    afresh = Safeguard.begin(kkt.problem, here, safeguard.is_gentle)
    retry = {"is_retry": jnp.array(True), "safeguard": safeguard.after_retry()}
    return [
        _outer(hopeless, penalised, PENALTY, restarts=with_proof),
        _outer(is_outer & is_stuck, safeguard.eased(), phase),
        _outer(phase == PENALTY, afresh, may_penalise=jnp.array(False)),  # The violation has gone.
        _Turn(is_outer, NEWTON, kkt.unknowns, retry),
        _outer((phase == NEWTON) & state.is_retry, safeguard),
    ]


def _outer(
    applies: Array, safeguard: Safeguard, phase: Array | int = MULTIPLIERS, **changes: Any
) -> _Turn:
    return _Turn(applies, phase, safeguard.iterate, changes | {"safeguard": safeguard})
