"""The derivative of a KKT point in all that its problem depends on. No solver is involved."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg.jacobian import Jacobian, Restriction
from .._linalg.partition import tail
from .._native.region import natively
from .._transforms.control import constant, fori_loop, only_derivative
from .._transforms.shards import varying_axes
from .._transforms.tangents import with_tangent
from .._transforms.tracing import is_traced
from .active import ActiveSet
from .linearization import KKT, first_known, reciprocal
from .problem import Point, Problem
from .rounding import Path, Smoothing, rounded, rounded_motion
from .scales import Scales, measured

T = TypeVar("T")
# A pytree whose leaves are all the traced inputs of the problem, those of its bounds included.
Recipe = Callable[[], Problem]

_BALANCING_SWEEPS = 3  # They mend a length that is far off, which would look like a singularity.


def differentiable(
    recipe: Recipe,
    point: Point,
    success: Bool[Array, ""],
    shaped: T,
    shape: Callable[[Point], T],
    corners: Smoothing | Path | None = None,
) -> T:
    """`shaped`, which is `shape(point)`, with the derivative of a solution of `recipe()`.

    That is zero unless `success`. With a `Smoothing` it is the rounded game's. A `Path` says that
    `point` is already a solution of that game.
    """
    # What is not traced stays out of the rule's arguments, so that it is still known there.
    traced, known = eqx.partition(recipe, is_traced)
    causes = traced, success, constant(corners)
    return with_tangent((point, shaped), causes, partial(_tangent, known, shape))[1]


def _tangent(
    known: PyTree,
    shape: Callable[[Point], T],
    value: tuple[Point, T],
    causes: tuple[PyTree, Bool[Array, ""], Smoothing | Path | None],
    moves: PyTree,
) -> tuple[Point, T]:
    (point, _), (traced, success, corners) = value, causes

    # A failed member may hold NaN, and zero times NaN is NaN. Selecting is safe, and doing so on
    # both sides serves both modes, before a batch's cotangents are summed.
    def unless_failed(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: _where(success, leaf, 0), tree)

    def tangents() -> tuple[Point, T]:
        recipe = eqx.combine(_frozen_unless(success, traced), known)
        at, path, pushed = point, corners, unless_failed(moves[0])
        if isinstance(path, Smoothing):
            at, path = rounded(constant(recipe)(), constant(point), path)
            at = differentiable(recipe, at, success, at, lambda same: same, path)
        motion = unless_failed(
            _motion(recipe, at, pushed, success)
            if path is None
            else rounded_motion(recipe, at, pushed, path)
        )
        return motion, eqx.filter_jvp(shape, (at,), (motion,))[1]

    with jax.default_matmul_precision("highest"):
        return natively("derivative", tangents)


def _motion(recipe: Recipe, point: Point, recipe_tangent: PyTree, success: Array) -> Point:
    """Keep the active constraints active and the free variables stationary."""
    fixed_problem, fixed_point = constant(recipe)(), constant(point)
    kkt = KKT(fixed_problem, fixed_point.x, fixed_point.multipliers)
    _, scales = measured(kkt, fixed_point.bound_multipliers != 0)
    found = ActiveSet.at(kkt, scales)
    # A failed member keeps nothing. Its matrix is then the identity, which is never singular.
    nothing = jnp.arange(found.active.size) < point.x.size
    found = found._replace(
        active=jnp.where(success, found.active, nothing), noise=jnp.where(success, found.noise, 0)
    )
    restriction = restrict(kkt, scales, found)
    n, kept = point.x.size, restriction.rows != 0
    z = jnp.append(point.x, point.multipliers)

    @jax.jit  # So that the user's functions are traced once for its four uses.
    def evaluate(recipe: Recipe, z: Array) -> tuple[Array, Point]:
        problem = recipe()
        x = jnp.where(kept[:n], z[:n], _pinned(problem, kkt))
        multipliers = jnp.where(tail(kept, n), tail(z, n), 0)
        values = problem.evaluate(x, multipliers)
        conditions = jnp.where(kept, jnp.concatenate(values), 0) * restriction.rows
        return conditions, Point(x, multipliers, jnp.where(kept[:n], 0, -values.gradient))

    # `custom_linear_solve` fails if its matrix is known to be constant, so this one reads `z`.
    ones = jnp.where(jnp.zeros_like(kept), z, 1)

    def times_matrix(scaled: Array) -> Array:
        tangent = scaled * restriction.columns
        product = jax.jvp(lambda z: evaluate(recipe, z)[0], (z,), (tangent,))[1]
        return ones * jnp.where(kept, product, scaled)

    _, push = eqx.filter_jvp(lambda recipe: evaluate(recipe, z)[0], (recipe,), (recipe_tangent,))
    solve, solve_transposed = kkt.jacobian.invert(restriction)
    scaled = jax.lax.custom_linear_solve(
        times_matrix,
        jnp.zeros_like(z) if push is None else -push,
        solve=lambda _, rhs: solve(rhs),
        transpose_solve=lambda _, rhs: solve_transposed(rhs),
    )
    tangents = (recipe_tangent, scaled * restriction.columns)
    return eqx.filter_jvp(lambda *inputs: evaluate(*inputs)[1], (recipe, z), tangents)[1]


def restrict(kkt: KKT, scales: Scales, found: ActiveSet) -> Restriction:
    """The KKT system in the free variables and the active constraints' multipliers, balanced."""
    n, absolute = kkt.x.size, kkt.absolute
    kept = jnp.append(~found.active[:n], tail(found.active, n))

    def inverse_sums(jacobian: Jacobian, factors: Array, otherwise: Array) -> Array:
        sums = jacobian.times(jnp.where(kept, factors, 0))
        return first_known(reciprocal(sums), otherwise)

    def sweep(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = inverse_sums(absolute.transpose(), *factors)
        return inverse_sums(absolute, columns, factors[0]), columns

    first = inverse_sums(absolute, scales.unknowns, 1 / scales.equations), scales.unknowns
    rows, columns = fori_loop(_BALANCING_SWEEPS, sweep, first)
    rounding = 10 * kkt.problem.precision.eps * kept.size**0.5
    noise = jnp.maximum(found.noise, rounding)
    return Restriction(jnp.where(kept, rows, 0), jnp.where(kept, columns, 0), noise)


def _pinned(problem: Problem, kkt: KKT) -> Float[Array, " n"]:
    """`kkt.x`, moving with the nearer bound."""
    below, above = kkt.x - kkt.problem.lower, kkt.problem.upper - kkt.x
    at_upper = jnp.where(below == above, kkt.values.gradient < 0, above < below)
    bound = jnp.where(at_upper, problem.upper, problem.lower)
    # A variable that is fixed at zero may sit where a root has no finite derivative.
    x = jnp.where(kkt.x == 0, problem.precision.eps**2, kkt.x)
    return x + only_derivative(bound)


def _frozen_unless(success: Bool[Array, ""], tree: PyTree) -> PyTree:
    def gate(leaf: Any) -> Any:
        if not (is_traced(leaf) and eqx.is_inexact_array(leaf)):
            return leaf
        return _where(success, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(gate, tree)


def _where(success: Bool[Array, ""], leaf: Array, otherwise: Array | float) -> Array:
    """A value that all devices close over must stay common to them, whichever of them fail."""
    is_common = varying_axes(success) - varying_axes(leaf)
    return leaf if is_common else jnp.where(success, leaf, otherwise)
