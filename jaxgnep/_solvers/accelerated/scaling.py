"""Step 2: the scales at a trial point. The first pass also surveys the start."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.linearization import KKT
from ..._core.residuals import natural_residual
from ..._core.scales import Scales, is_finite
from ..._transforms.control import rarely, select
from .search import underflows
from .start import survey
from .state import MULTIPLIERS, NEWTON, START, SURVEY, Iteration, Start


def measure(state: Iteration, kkt: KKT) -> tuple[Iteration, Scales, Bool[Array, ""]]:
    """The scales, and whether the point can be used. A start that the survey moves cannot."""
    search, unchanged = state.search, (state.gauge.lengths, kkt.x)
    surveys = (state.phase == SURVEY) & ~state.record.done
    lengths, x = rarely(surveys, lambda: survey(kkt, state.warm), unchanged)
    gauge = state.gauge._replace(lengths=lengths)
    has_moved = (state.phase == SURVEY) & jnp.any(x != kkt.x)
    scales = Scales.at(kkt, gauge)
    is_usable = is_finite(kkt, scales) & ~has_moved
    is_usable &= search.is_fresh | ~underflows(kkt.problem, state.scales, scales)

    begins = (state.phase <= START) & is_usable
    first = jnp.where(state.safeguard.is_gentle, MULTIPLIERS, NEWTON)
    origin = jnp.where(has_moved, jnp.append(x, kkt.multipliers), search.origin)
    state = replace(
        state,
        phase=jnp.where(begins, first, jnp.where(has_moved, START, state.phase)),
        gauge=select(begins, gauge.completed(scales), gauge),
        search=search._replace(origin=origin),
    )
    error = jnp.abs(natural_residual(kkt, scales)).max()
    here = Start(kkt.x, kkt.multipliers, kkt.values.constraints, error)
    return replace(state, start=select(begins, here, state.start)), scales, is_usable
