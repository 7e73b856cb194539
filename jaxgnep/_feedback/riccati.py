"""The players' coupled Riccati equations, over a finite and an infinite horizon."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.elimination import solve_definite, solve_square
from .._linalg.extrema import largest
from .._linalg.precision import Precision
from .._transforms.control import fori_loop, in_any_member, scan, select, while_loop

_DOUBLINGS = 40  # The costs of a policy must add up within 2 to this power stages.
_STRIDE, _STRIDES = 25, 4000  # Stages of the recursion between two tests, and the most tests.
_AIM = 1e-4  # It goes on to this part of the tolerance while the error still falls.

Gains = Float[Array, "m n"]
Values = Float[Array, "players n n"]


class Stage(NamedTuple):
    """In the state and all the controls together. Over a horizon, both have a leading axis."""

    dynamics: Float[Array, "n n+m"]  # Times the root of the discount.
    costs: Float[Array, "players n+m n+m"]


Owners = Bool[Array, "players m"]


def over_a_horizon(stages: Stage, terminal: Values, owns: Owners) -> tuple[Gains, Values, Array]:
    """The gains and values of each stage, and whether every stage has one equilibrium."""

    def earlier(values: Values, stage: Stage) -> tuple[Values, tuple[Array, ...]]:
        gains, values, is_sound = _one_stage(stage, values, owns)
        return values, (gains, values, is_sound)

    gains, values, is_sound = scan(earlier, terminal, stages, reverse=True)[1]
    return gains, values, is_sound.all()


def in_the_limit(stage: Stage, terminal: Values, owns: Owners) -> tuple[Gains, Bool[Array, ""]]:
    """The gains at which the recursion settles, and whether they are an equilibrium for ever."""
    tol = Precision.of(terminal.dtype).tol

    def stride(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        values, _, before, is_done, count = carry
        values = fori_loop(_STRIDE, lambda _, values: _one_stage(stage, values, owns)[1], values)
        gains = _one_stage(stage, values, owns)[0]
        error = _error(stage, gains, owns)
        settled = (error <= _AIM * tol) | ((error <= tol) & (error >= before))
        ends = settled | ~jnp.isfinite(values).all()
        return *select(is_done, carry[:4], (values, gains, error, ends)), count + 1

    def goes_on(carry: tuple[Array, ...]) -> Array:
        return in_any_member(~carry[3]) & (carry[4] < _STRIDES)

    unknown = jnp.zeros((owns.shape[1], terminal.shape[1]), terminal.dtype)
    first: tuple[Array, ...] = (
        terminal,
        unknown,
        jnp.array(jnp.inf, terminal.dtype),
        jnp.array(False),
        jnp.int32(0),
    )
    _, gains, error, *_ = while_loop(goes_on, stride, first)
    return gains, error <= tol


def stationary(stage: Stage, gains: Gains, owns: Owners) -> tuple[Gains, Values]:
    """These equilibrium `gains` and their values, with their derivatives in the `stage`."""
    sizes = jax.lax.stop_gradient(_sizes(stage, lasting_values(stage, gains)[0], gains, owns))

    def defect(scaled: Array) -> Array:
        gains = scaled.reshape(sizes.shape) * sizes
        better = _one_stage(stage, lasting_values(stage, gains)[0], owns)[0]
        return ((gains - better) / sizes).ravel()

    def invert(linear: Callable[[Array], Array], rhs: Array) -> Array:
        return _solve(jax.jacfwd(linear)(jnp.zeros(rhs.shape, rhs.dtype)), rhs[:, None])[:, 0]

    root = jax.lax.custom_root(defect, (gains / sizes).ravel(), lambda _, found: found, invert)
    gains = root.reshape(sizes.shape) * sizes
    return gains, lasting_values(stage, gains)[0]


def lasting_values(stage: Stage, gains: Gains) -> tuple[Values, Bool[Array, ""]]:
    """What it costs to keep to `gains` for ever, by doubling the horizon, and whether it is finite.

    The sum ends once it has settled. Later terms would only add up the rounding of a state that
    drifts at no cost, such as the common position of a formation.
    """
    policy, tol = _policy(gains), Precision.of(gains.dtype).tol

    def double(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        values, motion, is_done = carry
        added = _sandwiched(values, motion)
        roots = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(values)).diagonal(axis1=1, axis2=2))
        is_done |= jnp.all(jnp.abs(added) <= tol * roots[:, :, None] * roots[:, None, :])
        return values + added, jnp.where(is_done, 0, motion @ motion), is_done

    first: tuple[Array, ...] = (
        _sandwiched(stage.costs, policy),
        stage.dynamics @ policy,
        jnp.array(False),
    )
    values, _, is_done = fori_loop(_DOUBLINGS, double, first)
    return values, is_done & jnp.isfinite(values).all()


def _one_stage(stage: Stage, later: Values, owns: Owners) -> tuple[Gains, Values, Bool[Array, ""]]:
    """The equilibrium of one stage, given the values of the next, and whether it is one."""
    n, costs = later.shape[1], stage.costs + _sandwiched(later, stage.dynamics)
    rows = _own_rows(costs, owns)
    curvature = jnp.abs(jax.lax.stop_gradient(rows[:, n:]).diagonal())
    units = 1 / jnp.sqrt(jnp.where(curvature > 0, curvature, 1))[:, None]
    matrix, rhs = units * rows[:, n:] * units.T, units * rows[:, :n]
    scaled = _solve(matrix, rhs)

    own = jnp.where(jnp.any(owns[:, :, None] & owns[:, None, :], axis=0), matrix, 0)
    is_convex = jnp.isfinite(solve_definite(jax.lax.stop_gradient(own), units)).all()
    precision = Precision.of(rhs.dtype)
    rounding = precision.eps * jnp.abs(scaled).max(axis=0)
    is_regular = jnp.all(rounding <= precision.tol * jnp.abs(rhs).max(axis=0))
    values = _sandwiched(costs, _policy(units * scaled))
    return units * scaled, values, is_convex & is_regular & jnp.isfinite(values).all()


def _error(stage: Stage, gains: Gains, owns: Owners) -> Float[Array, ""]:
    """How far the gains are from the best answer to their own lasting values."""
    values, is_finite = lasting_values(stage, gains)
    better, _, is_sound = _one_stage(stage, values, owns)
    error = largest(jnp.abs(gains - better) / _sizes(stage, values, gains, owns))
    return jnp.where(is_finite & is_sound, error, jnp.inf)


def _sizes(stage: Stage, values: Values, gains: Gains, owns: Owners) -> Gains:
    """For each gain, itself plus the one that would double its owner's cost of that state."""
    n, costs = values.shape[1], stage.costs + _sandwiched(values, stage.dynamics)
    diagonals = jnp.abs(owns.T.astype(costs.dtype) @ costs.diagonal(axis1=1, axis2=2))
    sizes = jnp.sqrt(diagonals[:, :n] / diagonals[:, n:].diagonal()[:, None]) + jnp.abs(gains)
    return jnp.where(sizes > 0, sizes, 1)


def _own_rows(costs: Float[Array, "players n+m n+m"], owns: Owners) -> Float[Array, "m n+m"]:
    return jnp.where(owns[:, :, None], costs[:, -owns.shape[1] :], 0).sum(axis=0)


def _policy(gains: Gains) -> Float[Array, "n+m n"]:
    return jnp.vstack([jnp.eye(gains.shape[1], dtype=gains.dtype), -gains])


def _sandwiched(matrices: Float[Array, "players k k"], by: Float[Array, "k j"]) -> Array:
    """Symmetric to the last bit, as the recursion would amplify the rest."""
    product = by.T[None] @ matrices @ by[None]
    return (product + product.mT) / 2


def _solve(matrix: Float[Array, "m m"], rhs: Float[Array, "m k"]) -> Float[Array, "m k"]:
    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        rhs,
        solve=lambda _, rhs: solve_square(fixed, rhs),
        transpose_solve=lambda _, rhs: solve_square(fixed.T, rhs),
    )
