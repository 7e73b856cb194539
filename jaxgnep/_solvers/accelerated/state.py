"""What the default solver carries from one pass to the next: one field for each of its parts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.linearization import KKT
from ..._core.problem import Point, Problem
from ..._core.scales import Gauge, Scales
from ..._transforms.control import Condition
from ..base import Record, State
from .infeasibility import proves_infeasible
from .interior import Interior
from .newton import Newton
from .restarts import Restarts
from .safeguard import Safeguard
from .search import Search
from .softening import Softening
from .start import WarmStart

SURVEY = 0  # One pass, which finds the variables' lengths and moves the start off its bounds.
START = 1  # The first pass of an attempt, which goes on as NEWTON.
NEWTON = 2  # Full steps on the smoothed KKT conditions.
ENTRY = 3  # One pass, which sets up INTERIOR at a point deep inside the bounds.
INTERIOR = 4  # Interior-point steps.
MULTIPLIERS = 5  # The paper's outer loop.
PENALTY = 6  # A pure penalty, which looks for the point of least violation.


@dataclass(frozen=True)
class Plan:
    max_steps: int
    restarts: int
    is_gentle: bool = False  # Of the first attempt, as in `Safeguard`.
    may_cross: bool = False  # Whether the players may pass through obstacles.


class Start(NamedTuple):
    """Where the attempt began."""

    x: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    constraints: Float[Array, " m"]
    error: Float[Array, ""]


class Trial(NamedTuple):
    """The point of one pass, and what has been found out about it."""

    kkt: KKT
    scales: Scales
    residual: Float[Array, " n+m"]  # The natural one, in `scales`.
    fall: Float[Array, ""]  # Its norm over the last iterate's, both in that one's scales.
    is_usable: Bool[Array, ""]  # Finite, and not merely a point to be surveyed.
    is_accepted: Bool[Array, ""]
    is_renewed: Bool[Array, ""]  # Its scales are taken over: in the outer loop, only now and then.
    is_stuck: Bool[Array, ""]  # Its phase gives up.
    is_through: Bool[Array, ""]  # Its phase has done its work.

    @property
    def error(self) -> Float[Array, ""]:
        return jnp.abs(self.residual).max()


class Iteration(State):
    plan: Plan = eqx.field(static=True)
    phase: Int[Array, ""]
    is_retry: Bool[Array, ""]  # These Newton steps began in MULTIPLIERS, and return there.
    # PENALTY works in the user's units. So unless there is a proof, it waits for a second attempt,
    # and runs once in each.
    may_penalise: Bool[Array, ""]
    warm: WarmStart | None
    start: Start
    gauge: Gauge
    scales: Scales  # At the last iterate, or in MULTIPLIERS and PENALTY the last outer one.
    search: Search
    is_marching: Bool[Array, " n"]  # As in the last iterate's `Verdict`.
    has_passed: Bool[Array, ""]  # The last iterate passed the stopping test.
    newton: Newton
    interior: Interior
    softening: Softening
    safeguard: Safeguard
    restarts: Restarts

    @staticmethod
    def first(
        plan: Plan, problem: Problem, start: Point, warm: Condition | bool, record: Record
    ) -> "Iteration":
        x, multipliers = problem.inside(start.x, 0.0), start.multipliers
        z, ones, rows = jnp.append(x, multipliers), jnp.ones_like(x), jnp.ones_like(multipliers)
        return Iteration(
            record=record,
            plan=plan,
            phase=jnp.int32(SURVEY),
            is_retry=jnp.array(False),
            may_penalise=jnp.array(plan.restarts == 0),
            warm=None
            if warm is False
            else WarmStart(jnp.asarray(warm), start.bound_multipliers != 0),
            start=Start(x, multipliers, rows, ones[0]),
            gauge=Gauge.of(problem, ones),
            scales=Scales(ones, rows, ones, rows, ones),
            search=Search.at(problem, z),
            is_marching=ones > 0,
            has_passed=jnp.array(False),
            newton=Newton.begin(problem.lower),
            interior=Interior.unused(problem),
            softening=Softening.of(problem, False),
            safeguard=Safeguard.begin(problem, z, plan.is_gentle),
            restarts=Restarts.none(problem),
        )

    @property
    def in_interior(self) -> Bool[Array, ""]:
        return self.phase == INTERIOR

    @property
    def is_soft(self) -> Bool[Array, ""]:
        return self.in_interior & self.softening.is_on

    @property
    def flatness(self) -> Float[Array, ""]:
        return jnp.where(self.is_soft, self.softening.flatness, 0)

    @property
    def in_outer_loop(self) -> Bool[Array, ""]:
        return self.phase >= MULTIPLIERS

    @property
    def rho(self) -> Float[Array, ""]:
        return self.safeguard.rho.max()

    def proves_infeasible(self, trial: Trial) -> Bool[Array, ""]:
        kkt, start = trial.kkt, self.start
        return proves_infeasible(kkt, self.gauge, trial.scales, start.x, start.constraints)

    def go_to(self, problem: Problem, phase: Array | int, z: Float[Array, " n+m"]) -> "Iteration":
        return replace(
            self,
            phase=jnp.int32(phase),
            search=Search.at(problem, z),
            newton=Newton.begin(problem.lower),
            is_marching=jnp.ones_like(self.is_marching),
        )

    def restart(self, problem: Problem, z: Float[Array, " n+m"], is_gentle: Array) -> "Iteration":
        return replace(
            self.go_to(problem, START, z),
            is_retry=jnp.array(False),
            may_penalise=jnp.array(True),
            softening=Softening.of(problem, False),
            safeguard=Safeguard.begin(problem, z, is_gentle),
        )
