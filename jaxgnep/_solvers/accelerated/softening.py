"""Interior steps through obstacles, which begin soft and harden as the players make way.

A concave constraint is an obstacle. Its tangent is a wall that the constraint itself does not have,
and steps that respect such walls lead the players into a deadlock or round a detour. So here each
inequality gives way in proportion to its multiplier, as under a quadratic penalty. The players
first take the paths that they would like, and those paths then move apart.

Soft steps leave out the constraints' curvature, as Gauss and Newton's do. True Newton steps would
be drawn to the paths that run straight through an obstacle.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.scales import Scales
from ..._linalg.partition import tail
from ..._transforms.control import select
from .interior import Interior
from .start import irregular

_PRESSING = 10.0  # Forces so many times a warm start's show that its way round is no longer one.
_RESPONSE = 0.1  # The part of the violation that each step should remove. The stiffness grows ...
_SLOWEST, _FASTEST = 2.0, 10.0  # ... by a factor between these, to that end.
_REGROWTH = 4.0  # The most by which the products may grow in a step, to keep up with the penalty.
_NUDGE = 1e-2  # In lengths. Without it, players who meet head-on would never choose a side.
_CLEARED = 0.03  # The constraints turn hard once this part of the worst violation is left ...
_SETTLED = 1e-2  # ... and this part of the first products.
_STIFFEST = 1e12  # Or once the stiffness has grown so much, as it does if they are inconsistent.
# Hard steps jam near a point that the players would leave together, though none would alone. After
# two in a row that are this short they turn soft again, and take back the curvature by degrees.
_JAMMED = 0.1
_SHORT, _LONG = 0.3, 0.9  # A shorter step quadruples the flatness, and a longer one halves it.
_LEAST_FLATNESS = 0.02  # Below this the steps are hard again.
_MOST_DETOURS = 200  # The most soft steps that may follow hard ones.


class Opening(NamedTuple):
    """How the soft steps begin."""

    stiffness: (
        Array | float
    )  # A violation of a constraint's own size gives so many typical multipliers.
    force: Array | float  # The first products, in costs. Hard steps' would blow the players apart.
    depth: Array | float  # The first gaps to the bounds, as a part of those of hard steps.


THROUGH = Opening(stiffness=1.0, force=1.0, depth=1.0)
ALONGSIDE = Opening(stiffness=1e6, force=1e-4, depth=1e-2)  # It keeps to the start's side of each.


def meets_obstacle(
    kkt: KKT, scales: Scales, other: Float[Array, " n"], there: Float[Array, " m"]
) -> Bool[Array, ""]:
    """Whether the inequalities that push are concave on the way to `other`.

    `there` holds their values at that point.
    """
    weights = jnp.where(kkt.problem.is_equality, 0, kkt.multipliers)
    rounding = kkt.problem.precision.tol * (scales.constraints + jnp.abs(there))
    return jnp.sum(weights * (kkt.off_tangent(other, there) + rounding)) < 0


def presses(kkt: KKT, scales: Scales, first: Float[Array, " m"]) -> Bool[Array, ""]:
    """Whether the inequalities push far harder than with the `first` multipliers."""
    return _push(kkt.problem, scales, kkt.multipliers) > _PRESSING * _push(
        kkt.problem, scales, first
    )


def touches(problem: Problem, scales: Scales, multipliers: Float[Array, " m"]) -> Bool[Array, ""]:
    """Whether a start with these multipliers leans on an inequality."""
    return _push(problem, scales, multipliers) > problem.precision.tol**0.5


def _push(problem: Problem, scales: Scales, multipliers: Float[Array, " m"]) -> Float[Array, ""]:
    return jnp.sum(multipliers / scales.multipliers, where=~problem.is_equality)


class Softening(NamedTuple):
    is_on: Bool[Array, ""]
    is_alongside: Bool[Array, ""]  # Else the opening is `THROUGH`.
    give: Float[Array, " m"]  # The violation that a multiplier of one allows at the first step.
    sizes: Float[Array, " m"]  # Of the constraints, at that step.
    stiffness: Float[Array, ""]  # By how much the give has shrunk since.
    worst: Float[Array, ""]  # The largest violation so far, in `sizes`.
    flatness: Float[Array, ""]  # The part of the constraints' curvature that is left out.
    has_cleared: Bool[Array, ""]  # The paths have found a way round the obstacles.
    was_short: Bool[Array, ""]  # The last hard step.
    detours: Int[Array, ""]

    @staticmethod
    def of(
        problem: Problem, is_on: Array | bool, is_alongside: Array | bool = False
    ) -> "Softening":
        rows, one = problem.zeros().multipliers, jnp.ones((), problem.lower.dtype)
        no = jnp.array(False)
        return Softening(
            jnp.asarray(is_on),
            jnp.asarray(is_alongside),
            rows,
            rows + 1,
            one,
            0 * one,
            one,
            no,
            no,
            jnp.int32(0),
        )

    @property
    def opening(self) -> Opening:
        pairs = zip(ALONGSIDE, THROUGH, strict=True)
        return Opening(
            *(jnp.where(self.is_alongside, *pair).astype(self.worst.dtype) for pair in pairs)
        )

    def begin(
        self, kkt: KKT, scales: Scales, interior: Interior
    ) -> tuple["Softening", Interior, Float[Array, " m"]]:
        """With the multipliers at which each inequality gives just as far as it needs to."""
        is_equality, values, opening = kkt.problem.is_equality, kkt.values.constraints, self.opening
        give = scales.constraints / (opening.stiffness * scales.multipliers)
        products = tail(interior.weights, 2 * kkt.x.size)
        larger = (jnp.abs(values) + jnp.sqrt(values**2 + 4 * products * give)) / 2
        slacks = jnp.where((values < 0) | is_equality, larger, products * give / larger)
        new = self._replace(give=jnp.where(is_equality, 0, give), sizes=scales.constraints)
        return new, interior._replace(slacks=slacks), jnp.where(is_equality, 0, products / slacks)

    def relaxed(self, kkt: KKT, scales: Scales, attempt: Int[Array, ""]) -> KKT:
        """With the constraints as far as they have given, and the players nudged while they do."""
        constraints = kkt.values.constraints - self._give * kkt.multipliers
        push = (2 * irregular(kkt.x, attempt) - 1) * jnp.abs(kkt.curvature) * scales.lengths
        left = jnp.fmin(self._violation(kkt) / self.worst, 1)
        gradient = kkt.gradient + jnp.where(self.is_on & ~self.has_cleared, _NUDGE * left * push, 0)
        return eqx.tree_at(
            lambda k: (k.values.constraints, k.gradient), kkt, (constraints, gradient)
        )

    def pull(self, scales: Scales) -> Float[Array, " n+m"]:
        """The give, as a damping of the scaled multipliers."""
        return jnp.append(0 * scales.lengths, self._give * scales.multipliers / scales.constraints)

    def least_centring(self, kkt: KKT, interior: Interior) -> Float[Array, ""]:
        """The products together stay as large as the penalty, or the steps would jam on corners."""
        penalty = self._penalty(kkt.values.constraints)
        return jnp.minimum(penalty / interior.products(kkt).sum(), _REGROWTH)

    def after(
        self, kkt: KKT, interior: Interior, step: Float[Array, " n"], length: Float[Array, ""]
    ) -> tuple["Softening", Float[Array, ""]]:
        """The state after a `step` from `kkt`, and the factor of the progress that it makes."""
        is_clearing = self.is_on & ~self.has_cleared
        return select(is_clearing, self._cleared(kkt, interior, step, length), self._eased(length))

    def _cleared(
        self, kkt: KKT, interior: Interior, step: Float[Array, " n"], length: Float[Array, ""]
    ) -> tuple["Softening", Float[Array, ""]]:
        values, violation = kkt.values.constraints, self._violation(kkt)
        before, then = self._penalty(values), self._penalty(values + kkt.jacobian.times_a(step))
        response, worst = jnp.abs(1 - jnp.sqrt(then / before)), jnp.maximum(self.worst, violation)
        # Once the paths have parted, there is no more choice of sides to get wrong.
        slowest = jnp.where(2 * violation < worst, 2 * _SLOWEST, _SLOWEST * jnp.ones_like(worst))
        growth = (
            jnp.where(before > 0, jnp.clip(_RESPONSE / response, slowest, _FASTEST), 1) ** length
        )
        stiffness = growth * self.stiffness
        is_settled = interior.products(kkt).sum() <= _SETTLED * interior.weights.sum()
        cleared = is_settled & (violation <= _CLEARED * worst)
        is_on = ~cleared & (stiffness <= _STIFFEST)
        return self._replace(
            is_on=is_on, has_cleared=cleared, stiffness=stiffness, worst=worst
        ), growth

    def _eased(self, length: Float[Array, ""]) -> tuple["Softening", Float[Array, ""]]:
        is_short = ~self.is_on & (length < _JAMMED)
        flatness = jnp.where(length > _LONG, self.flatness / 2, self.flatness)
        flatness = jnp.where(length < _SHORT, jnp.minimum(4 * flatness, 1), flatness)
        is_on = jnp.where(self.is_on, flatness > _LEAST_FLATNESS, is_short & self.was_short)
        is_on &= self.has_cleared & (self.detours < _MOST_DETOURS)
        eased = self._replace(
            is_on=is_on,
            flatness=jnp.where(self.is_on, flatness, 1),
            was_short=is_short,
            detours=self.detours + jnp.int32(is_on),
        )
        return eased, jnp.where(is_on, _FASTEST, jnp.ones_like(length))

    @property
    def _give(self) -> Float[Array, " m"]:
        return jnp.where(self.is_on, self.give / self.stiffness, 0)

    def _violation(self, kkt: KKT) -> Float[Array, ""]:
        return jnp.max(kkt.values.constraints / self.sizes, where=self.give > 0, initial=0)

    def _penalty(self, values: Float[Array, " m"]) -> Float[Array, ""]:
        return jnp.sum(jnp.maximum(values, 0) ** 2 / self._give, where=self._give > 0)
