"""The iteration from one start: the state of its methods, and the judging of a trial point."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.scales import Gauge, Scales
from ..._linalg.partition import tail
from ..._transforms.control import Condition, select, when_any
from . import settings
from .infeasibility import proves_infeasible
from .interior import Interior
from .multipliers import Multipliers
from .newton import Newton
from .obstacles import Obstacles
from .progress import Progress
from .search import Search, Trial
from .stopping import has_outgrown, is_feasible

# The stages, in the order in which they are tried.
NEWTON = 0
CENTRING = 1  # Passes with no factorization, which find the first point of INTERIOR.
INTERIOR = 2
MULTIPLIERS = 3
FEASIBILITY = 4  # The least scaled violation, so that the verdict does not depend on the units.
LEAST_VIOLATION = 5  # Then that in the user's units, for the point that is returned.


class Start(NamedTuple):
    x: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    constraints: Float[Array, " m"]


class Attempt(NamedTuple):
    stage: Int[Array, ""]
    start: Start
    search: Search
    progress: Progress
    newton: Newton
    interior: Interior
    multipliers: Multipliers
    obstacles: Obstacles
    has_proof: Bool[Array, ""]  # That the constraints are inconsistent.

    @staticmethod
    def at(
        problem: Problem,
        x: Float[Array, " n"],
        multipliers: Float[Array, " m"],
        descends: Condition | bool,
        may_cross: Condition | bool,
    ) -> "Attempt":
        """Newton steps are drawn to a saddle as much as to a minimum, so a descent skips them."""
        no, rows = jnp.array(False), jnp.zeros_like(multipliers)
        return Attempt(
            stage=jnp.where(descends, jnp.int32(MULTIPLIERS), NEWTON),
            start=Start(x, multipliers, rows),
            search=Search.at(problem, jnp.append(x, multipliers)),
            progress=Progress.none(x.dtype),
            newton=Newton.begin(x.dtype),
            interior=Interior.unused(problem),
            multipliers=Multipliers.begin(problem),
            obstacles=Obstacles(jnp.asarray(may_cross), no, no, rows),
            has_proof=no,
        )

    def trial(self, kkt: KKT, scales: Scales, is_finite: Condition, is_live: Condition) -> Trial:
        multipliers = self.multipliers
        scales = when_any(multipliers.is_pure, lambda: multipliers.scaled(kkt, scales), scales)
        enough = jnp.where(self.stage < MULTIPLIERS, self.search.reference, 0)
        return self.search.trial(kkt, scales, is_finite, jnp.where(is_live, enough, jnp.inf))

    def accepts(self, trial: Trial) -> Condition:
        """An interior-point step is taken whole, since its slacks have already moved."""
        search = self.search
        reference = jnp.where(self.stage == NEWTON, search.reference, search.origin.merit)
        decreases = search.accepts(trial, reference) | self.multipliers.takes_any_step
        return trial.is_usable & ((self.stage == INTERIOR) | (decreases & ~trial.overreaches))

    def after(
        self, trial: Trial, is_accepted: Condition, gauge: Gauge, is_live: Condition
    ) -> tuple["Attempt", Condition]:
        """Tell the present method how its step went, and hear whether its stage is over."""
        kkt, search = trial.kkt, self.search
        newton, gives_up = self.newton.after(trial, search)
        obstacles = self.obstacles.after(trial, search)
        of_newton = self._replace(newton=newton, obstacles=obstacles)
        new, error, is_over = when_any(
            (self.stage != NEWTON) & is_live,
            lambda: self._after_fallback(trial, gauge),
            (of_newton, trial.error, gives_up | obstacles.was_jumped),
        )
        progress = self._progress(trial, error, gauge)
        patience = jnp.where(self.stage < MULTIPLIERS, settings.PATIENCE, settings.LONG_PATIENCE)
        is_over = jnp.where(is_accepted, is_over | (progress.idle >= patience), search.is_exhausted)

        begins = search.is_first & ((self.stage == NEWTON) | (self.stage == MULTIPLIERS))
        start = select(begins, Start(kkt.x, kkt.multipliers, kkt.values.constraints), self.start)
        new = new._replace(start=start, progress=progress)
        new = select(is_accepted, new, self._replace(search=search.shortened(trial)))

        is_suspect = is_over | has_outgrown(kkt, gauge)
        step = tail(search.direction, kkt.x.size)
        proves = when_any(
            is_accepted & is_live & (self.stage < FEASIBILITY) & is_suspect,
            lambda: proves_infeasible(
                kkt, trial.scales, step, self.start.x, self.start.constraints
            ),
            jnp.array(False),
        )
        return new._replace(has_proof=self.has_proof | proves), is_over | proves

    def shows_feasible(self, kkt: KKT, scales: Scales) -> Condition:
        """A violation whose slope vanishes with it is also measured by what it was at the start."""
        precision = kkt.problem.precision
        faded = precision.rounding * jnp.abs(self.start.constraints)
        faded = jnp.minimum(faded, precision.tol**0.5 * scales.constraints)
        return jnp.all(kkt.violation <= jnp.maximum(precision.rounding * scales.constraints, faded))

    def diverges(self, trial: Trial, gauge: Gauge) -> Condition:
        problem, x = trial.kkt.problem, trial.kkt.x
        is_far = jnp.abs(x) > problem.precision.far * gauge.lengths
        is_far &= problem.room(x, x) == jnp.inf
        return (self.stage == MULTIPLIERS) & trial.is_usable & is_far.any()

    def is_deadlocked(self, trial: Trial) -> Condition:
        """Whether a method that keeps to the obstacles' tangents is about to end in a deadlock.

        A deadlock at the start itself does not count, so that an answer can serve as a start.
        """
        barrier = self.interior.barrier(trial.kkt, trial.scales)
        is_hard = (self.stage == INTERIOR) | (
            (self.stage == MULTIPLIERS) & ~self.multipliers.is_soft
        )
        unsettled = jnp.where(self.stage == INTERIOR, barrier, trial.error)
        has_left = jnp.abs(trial.kkt.x - self.start.x) > settings.PUSH * trial.scales.lengths
        return is_hard & has_left.any() & self.obstacles.deadlock(trial, unsettled)

    def _after_fallback(self, trial: Trial, gauge: Gauge) -> tuple["Attempt", Array, Condition]:
        """With the error by which the method measures its progress, and whether it is over."""
        kkt, search = trial.kkt, self.search
        is_deadlocked = self.is_deadlocked(trial)
        # On the central path the error may rise, and the products must fall.
        left = jnp.maximum(self.interior.left, 1e-8 * trial.error)
        flatness = jnp.minimum(self.multipliers.flatness, settings.FLATNESS * trial.error)
        stepped = self._replace(
            interior=self.interior.after(search.length, trial.move),
            multipliers=self.multipliers._replace(flatness=flatness),
        )
        is_jammed = ~search.is_first & (search.length < settings.NEGLIGIBLE**2)
        of_interior = stepped, left, is_jammed | is_deadlocked | (self.stage == CENTRING)

        multipliers, error = self.multipliers.after(trial, search), self.multipliers.error(trial)
        is_least = multipliers.is_least(trial, search, error) | is_feasible(kkt, trial.scales)
        is_over = (multipliers.is_pure & is_least) | self.diverges(trial, gauge)
        is_over |= (multipliers.proximal > settings.MOST_PROXIMAL) | is_deadlocked
        of_multipliers = self._replace(multipliers=multipliers), error, is_over
        return select(self.stage < MULTIPLIERS, of_interior, of_multipliers)

    def _progress(self, trial: Trial, error: Float[Array, ""], gauge: Gauge) -> Progress:
        # Along a power law the relative error stays as it is, and only the lengths change.
        ratios = trial.scales.lengths / gauge.lengths
        extent = jnp.max(ratios, initial=1) / jnp.min(ratios, initial=1)
        # A lone player's cost is a merit function, and no game's is.
        descends = trial.descends & (trial.move > settings.NEGLIGIBLE)
        descends &= (self.stage == MULTIPLIERS) & (trial.kkt.problem.variables.groups == 1)
        return self.progress.after(error / extent, counts=~descends)
