"""The stopping test: whether an iterate is a solution, and whether to go on all the same."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.linearization import KKT
from ..._core.problem import Point, Problem
from ..._core.residuals import Errors, natural_residual, paper_residuals
from ..._core.scales import Gauge, Scales, have_none, mean_costs
from ..._solution import Residuals
from ..._stall import Stall
from . import settings
from .search import Search, Trial


class Verdict(NamedTuple):
    point: Point
    residuals: Residuals  # As they are reported: at most `tol` exactly where the errors are.
    passes: Bool[Array, ""]
    is_final: Bool[Array, ""]  # It passes, and more steps would add nothing.
    is_sound: Bool[Array, ""]  # It does not owe its small errors to huge multipliers.
    obstruction: Int[Array, ""]  # A `Stall`, in case the solve should end as one.

    @staticmethod
    def skipped(problem: Problem) -> "Verdict":
        point, no = problem.zeros(), jnp.array(False)
        unknown = jnp.full((), jnp.inf, point.x.dtype)
        return Verdict(point, Residuals(unknown, unknown, unknown), no, no, ~no, jnp.int32(0))

    @staticmethod
    def at(trial: Trial, search: Search, gauge: Gauge, tol: Array, may_pass: Array) -> "Verdict":
        """docs/solvers.md states these conditions, under "What `tol` means"."""
        kkt, scales, precision = trial.kkt, trial.scales, trial.kkt.problem.precision
        errors = Errors.at(kkt, gauge, scales, precision.floor)
        relative, point = errors.largest(), errors.point(kkt)
        plain = paper_residuals(kkt, point.bound_multipliers)
        error = jnp.abs(natural_residual(kkt, scales)).max()
        step, off_tangent = jnp.abs(_full_step(kkt.problem, search)), _off_tangent(trial, search)

        stagnates = ~(trial.fall < settings.STAGNATION)
        is_rounding = error <= jnp.maximum(precision.rounding, tol**2)
        is_rounding |= stagnates & (error <= settings.ROUNDING * _noise(trial, search, off_tangent))
        # Far out, rounding also shortens the steps of players who chase each other for ever.
        is_far = precision.tol * jnp.abs(kkt.x) > gauge.lengths
        has_fallen = errors.is_held | (jnp.abs(kkt.gradient) <= jnp.sqrt(tol) * gauge.gradient)
        is_rounding &= ~is_far.any() | has_fallen.all()
        is_small = (relative.largest <= tol) & ((plain.largest <= tol) | is_rounding)
        is_short = step.max() <= jnp.sqrt(tol)
        is_short |= stagnates & (error <= settings.ROUNDING * precision.eps)
        # Near a tie between a linear player's options, steps run on to a bound and gain nothing.
        was_cut = (search.length < 1) & (search.rejections == 0)
        is_short |= stagnates & was_cut & (plain.largest <= tol)
        is_bounded = has_bounded_multipliers(kkt, scales, gauge)
        size = jnp.abs(kkt.x) / scales.lengths
        is_zero = size <= precision.tol * precision.floor
        is_singular = _is_singular(kkt, gauge, is_zero, errors.is_held)
        passes = may_pass & is_small & is_short & is_bounded & ~is_singular

        is_sharp = (plain.largest <= tol) & (relative.largest <= tol**1.25)
        is_sharp |= error <= jnp.maximum(precision.eps / settings.ROUNDING, tol**2)
        # A variable far below its length still settles to its own size.
        is_settled = jnp.all((step <= jnp.sqrt(tol) * size) | is_zero | errors.is_held)

        obstruction = _obstruction(trial, search, gauge, off_tangent.max())

        def reported(relative: Array, plain: Array) -> Array:
            return jnp.where((relative <= tol) == (plain < relative), plain, relative)

        return Verdict(
            point=_without_noise(trial, gauge, point, passes, is_zero),
            residuals=jax.tree.map(reported, relative, plain),
            passes=passes,
            is_final=passes & (stagnates | (is_sharp & is_settled)),
            is_sound=is_bounded | ~may_pass,
            obstruction=jnp.where(may_pass & ~is_bounded, Stall.NO_MULTIPLIERS, obstruction),
        )


def is_feasible(kkt: KKT, scales: Scales) -> Bool[Array, ""]:
    return jnp.all(kkt.violation <= kkt.problem.precision.rounding * scales.constraints)


def has_bounded_multipliers(kkt: KKT, scales: Scales, gauge: Gauge) -> Bool[Array, ""]:
    """Whether the objectives still show beside the rounding of multipliers that cancel."""
    problem, slope = kkt.problem, jnp.abs(kkt.objective_gradient)
    costs, _ = mean_costs(problem, slope * scales.lengths + gauge.objective * gauge.lengths)
    net = jnp.abs(kkt.gradient - kkt.objective_gradient) + costs / scales.lengths
    eps, tol, sizes = problem.precision.eps, problem.precision.tol, jnp.abs(kkt.multipliers)
    outgrown = jnp.where(eps * sizes > tol * gauge.multipliers, sizes, 0)
    # Where a constraint's slope vanishes, a huge multiplier shows only in the curvature.
    curvature = jnp.where(
        kkt.absolute.times_b(outgrown) > 0, kkt.absolute.times_h(gauge.lengths), 0
    )
    terms = kkt.absolute.times_b(sizes) + curvature
    return jnp.all(problem.is_fixed | (10 * eps * terms <= tol * net))


def has_outgrown(kkt: KKT, gauge: Gauge) -> Bool[Array, ""]:
    """Whether a multiplier has left its size at the start far behind."""
    return jnp.any(jnp.abs(kkt.multipliers) * kkt.problem.precision.tol**0.5 > gauge.multipliers)


def _is_singular(
    kkt: KKT, gauge: Gauge, is_zero: Bool[Array, " n"], is_held: Bool[Array, " n"]
) -> Bool[Array, ""]:
    """Whether a variable counts as zero or as on its bound, where the rest of the way may matter.

    Prices that all fall to zero still act through their ratios. A gradient that is so steep in
    other variables shows that, and then the steps must go all the way themselves.
    """
    problem, precision = kkt.problem, kkt.problem.precision
    has_arrived = jnp.minimum(jnp.abs(kkt.x), kkt.gap) <= 2 * problem.least_gap(kkt.x)
    is_near = (is_zero | is_held) & ~has_arrived

    def is_steep_in(variables: Bool[Array, " n"]) -> Bool[Array, " n"]:
        moves = jnp.where(variables, precision.tol * precision.floor * gauge.lengths, 0)
        return _cross_effects(kkt, gauge, moves) > precision.tol**0.5

    return jnp.any(is_steep_in(is_near) | (is_near & is_steep_in(is_zero)))


def _cross_effects(kkt: KKT, gauge: Gauge, moves: Float[Array, " n"]) -> Float[Array, " n"]:
    """The most by which the other variables' `moves` change each gradient, relative to its size."""
    own = (1 + kkt.problem.precision.tol) * jnp.abs(kkt.curvature) * moves
    return (kkt.absolute.times_h(moves) - own) / (gauge.gradient + jnp.abs(kkt.gradient))


def _obstruction(trial: Trial, search: Search, gauge: Gauge, noise: Array) -> Int[Array, ""]:
    """Smooth functions leave their tangents by the move times the step, and a kink by its jump."""
    kkt, origin = trial.kkt, search.origin
    step = jnp.abs((kkt.unknowns - origin.z) / origin.scales.unknowns).max()
    jumps = noise > settings.SHARPNESS * trial.move * jnp.maximum(step, 1)
    jumps &= ~search.is_first & (trial.move > 0) & (noise > kkt.problem.precision.tol**0.25)
    holds = jnp.all(kkt.violation <= settings.NEGLIGIBLE * trial.scales.constraints)
    found = jnp.where(jumps, jnp.int32(Stall.KINK), Stall.UNKNOWN)
    return jnp.where(holds & has_outgrown(kkt, gauge), Stall.NO_MULTIPLIERS, found)


def _full_step(problem: Problem, search: Search) -> Float[Array, " n"]:
    """The move that the last direction asked for, as far as the bounds allow."""
    lengths = search.origin.scales.lengths
    x, direction = search.origin.z[: lengths.size], search.direction[: lengths.size]
    return jnp.clip(direction, problem.lower - x, problem.upper - x) / lengths


def _off_tangent(trial: Trial, search: Search) -> Float[Array, " n+m"]:
    """How far the functions left their tangents: after a short step, by rounding or at a kink."""
    kkt, origin = trial.kkt, search.origin
    change = kkt.functions - origin.functions - kkt.jacobian.times(kkt.unknowns - origin.z)
    is_free = jnp.append(~kkt.problem.is_fixed, jnp.ones(kkt.multipliers.shape, bool))
    return jnp.where(is_free, jnp.abs(change) / trial.scales.equations, 0)


def _noise(trial: Trial, search: Search, off_tangent: Float[Array, " n+m"]) -> Float[Array, ""]:
    """What curvature does not explain, in the functions whose slopes have kept their size.

    The others bend within a small part of a length, as a sine does far from zero.
    """
    old, new = search.origin.scales, trial.scales
    changes = jnp.append(new.objective - old.objective, new.constraints - old.constraints)
    is_straight = jnp.abs(changes) <= trial.kkt.problem.precision.tol**0.5 * new.equations
    return jnp.max(off_tangent, where=is_straight, initial=0) - settings.SHARPNESS * trial.move**2


def _without_noise(
    trial: Trial, gauge: Gauge, point: Point, passes: Array, is_zero: Bool[Array, " n"]
) -> Point:
    """Exact zeros spare `verify`, warm starts and derivatives a scale that is only noise.

    A multiplier is zero if it has vanished because no objective pushes against it. A tiny variable
    is no noise if the others' gradients feel it.
    """
    kkt, scales, problem = trial.kkt, trial.scales, trial.kkt.problem
    is_flat = have_none(problem, scales.objective)
    is_idle = jnp.abs(kkt.multipliers) <= problem.precision.tol * scales.multipliers
    is_idle &= problem.rows.spread(jnp.append(is_flat, is_flat.all()))
    x = problem.inside(jnp.where(passes & is_zero, 0, point.x), 0.0)
    is_felt = _cross_effects(kkt, gauge, jnp.abs(x - point.x)) > problem.precision.tol
    x = jnp.where(is_felt.any(), point.x, x)
    return point._replace(x=x, multipliers=jnp.where(passes & is_idle, 0, point.multipliers))
