"""A game with its corners rounded: each slack times its multiplier is a small cost, and not zero.

That is a point of the central path, whose derivative sees past a bound (Tracy and Manchester,
2024). A multiplier's own bound is zero, so variables and multipliers are treated alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._linalg.jacobian import Jacobian, LinearMap, NewtonSystem
from .._linalg.partition import halves
from .._transforms.control import constant, fori_loop, only_derivative
from .linearization import KKT, reciprocal
from .problem import Point, Problem
from .scales import Scales, measured

Pairs = Float[Array, "2 n+m"]  # For each unknown's lower bound, and for its upper one.

_NEWTON_STEPS = 3
_REFINEMENTS = 3  # They take out the regularisation, with no new factorization.
_KEPT = 0.05  # The part of a slack or a multiplier that a step must leave.


class Smoothing(NamedTuple):
    amount: Float[Array, ""]
    costs: Float[Array, " n+m"] | None = None  # Of which it is a part. By default, the solution's.


class Path(NamedTuple):
    """The pairs at a rounded point. A slack is kept apart, as it may be below its bound's `eps`."""

    slacks: Pairs
    duals: Pairs  # Zero where there is no bound.
    unknowns: Float[Array, " n+m"]  # The scales of the Newton system.
    equations: Float[Array, " n+m"]


def costs_at(problem: Problem, point: Point) -> Float[Array, " n+m"]:
    kkt = KKT(problem, problem.inside(point.x, 0.0), point.multipliers)
    return _costs(kkt, measured(kkt)[1])


def _costs(kkt: KKT, scales: Scales) -> Float[Array, " n+m"]:
    """What a large move of each unknown costs.

    A variable on a bound has no size of its own. It is as long as it must be to match the others'
    terms in the equations that it enters, if its constants happen to say less.
    """
    absolute, problem = kkt.absolute, kkt.problem
    terms = absolute.times_h(jnp.where(problem.is_fixed, 0, jnp.minimum(jnp.abs(kkt.x), kkt.gap)))
    matching = reciprocal(absolute.transpose().times_h(reciprocal(terms)))
    lengths = jnp.fmax(scales.lengths, jnp.minimum(matching, problem.upper - problem.lower))
    return jnp.append(lengths, scales.multipliers) * scales.equations


def rounded(problem: Problem, point: Point, smoothing: Smoothing) -> tuple[Point, Path]:
    """From a solution, by primal-dual Newton steps."""
    kkt, n = KKT(problem, point.x, point.multipliers), point.x.size
    _, scales = measured(kkt, point.bound_multipliers != 0)
    costs = _costs(kkt, scales) if smoothing.costs is None else smoothing.costs
    product = jnp.maximum(smoothing.amount, problem.precision.eps**2) * costs
    gaps, signs = _gaps(problem, kkt.unknowns), _signs(costs)
    exists = jnp.isfinite(gaps) & _is_free(problem)[None]

    # Each pair keeps its difference, which is exact where its function is linear with this slope.
    ratio = (scales.unknowns / scales.equations)[None]
    forces = jnp.maximum(signs * jnp.append(kkt.gradient, -kkt.values.constraints)[None], 0)
    lead, least = jnp.where(exists, gaps - ratio * forces, 1), ratio * product[None]
    root = jnp.hypot(lead, 2 * jnp.sqrt(least))
    slacks = jnp.where(lead > 0, (root + lead) / 2, 2 * least / (root - lead))
    slacks = jnp.minimum(slacks, (gaps[0] + gaps[1])[None] / 2)
    is_nearer = exists & jnp.stack([gaps[0] <= gaps[1], gaps[1] < gaps[0]])
    move = jnp.sum(signs * (slacks - gaps), axis=0, where=is_nearer)
    slacks = jnp.where(is_nearer, slacks, jnp.where(exists, gaps + signs * move[None], 1))
    duals = jnp.where(exists, product[None] / slacks, 0)

    def step(_: Array, now: tuple[Array, Path]) -> tuple[Array, Path]:
        z, path = now
        here = KKT(problem, *halves(z, n))
        wanted = jnp.where(exists, product[None] / path.slacks, 0)
        residual = here.functions - _flipped(jnp.sum(signs * wanted, axis=0), n)
        dz = _inverse(problem, here.jacobian, path)(-residual)
        changes = wanted - path.duals * (1 + signs * dz[None] / path.slacks)
        room = jnp.where(exists, (1 - _KEPT) * path.slacks, jnp.inf)
        dz = jnp.clip(dz, -room[0], room[1])
        slacks = jnp.where(exists, path.slacks + signs * dz[None], 1)
        duals = jnp.maximum(path.duals + changes, _KEPT * path.duals)
        return _inside(problem, z + dz), path._replace(slacks=slacks, duals=duals)

    first = (
        _inside(problem, kkt.unknowns + move),
        Path(slacks, duals, scales.unknowns, scales.equations),
    )
    z, path = fori_loop(_NEWTON_STEPS, step, first)
    pushes = jnp.where(
        problem.is_fixed, point.bound_multipliers, (path.duals[1] - path.duals[0])[:n]
    )
    return Point(*halves(z, n), pushes), path


def rounded_motion(
    recipe: Callable[[], Problem], point: Point, recipe_tangent: PyTree, path: Path
) -> Point:
    """Keep each pair's product, and the other equations."""
    problem, n = constant(recipe)(), point.x.size
    z, is_free = jnp.append(point.x, point.multipliers), _is_free(problem)
    jacobian = KKT(problem, *constant(point)[:2]).jacobian

    @jax.jit  # So that the user's functions are traced once for its three uses.
    def evaluate(recipe: Callable[[], Problem], z: Array) -> tuple[Array, Point]:
        moving = recipe()
        x, multipliers = halves(z, n)
        x = jnp.where(problem.is_fixed, constant(x) + only_derivative(moving.lower), x)
        values = moving.evaluate(x, multipliers)
        slacks = path.slacks + jnp.where(path.duals > 0, only_derivative(_gaps(moving, z)), 0)
        pushes = jnp.sum(_signs(z) * path.duals * (path.slacks / slacks), axis=0)
        conditions = jnp.where(is_free, jnp.concatenate(values) - _flipped(pushes, n), 0)
        bounds = jnp.where(problem.is_fixed, -values.gradient, -pushes[:n])
        return conditions, Point(x, multipliers, bounds)

    def times_matrix(dz: Array) -> Array:
        return jnp.where(is_free, jax.jvp(lambda z: evaluate(recipe, z)[0], (z,), (dz,))[1], dz)

    _, push = eqx.filter_jvp(lambda recipe: evaluate(recipe, z)[0], (recipe,), (recipe_tangent,))
    swapped = path._replace(unknowns=1 / path.equations, equations=1 / path.unknowns)
    dz = jax.lax.custom_linear_solve(
        times_matrix,
        jnp.zeros_like(z) if push is None else -push,
        solve=lambda _, rhs: _inverse(problem, jacobian, path)(rhs),
        transpose_solve=lambda _, rhs: _inverse(problem, jacobian.transpose(), swapped)(rhs),
    )
    return eqx.filter_jvp(lambda *both: evaluate(*both)[1], (recipe, z), (recipe_tangent, dz))[1]


def _inverse(problem: Problem, jacobian: Jacobian, path: Path) -> LinearMap:
    """Of `[[H + D, B], [A, -D]]`, where `D` is the barrier's curvature."""
    n, precision, is_free = problem.lower.size, problem.precision, _is_free(problem)
    barrier, units = jnp.sum(path.duals / path.slacks, axis=0), path.equations / path.unknowns
    of_x, of_rows = halves(barrier / units, n)
    of_x += precision.ridge * 10
    factor = jnp.where(problem.is_fixed, 0, 1 / (1 + of_x))
    weights = 1 / (halves(units, n)[1] * (of_rows + precision.damping))
    scale, diagonal = factor / path.equations[:n], jnp.where(problem.is_fixed, 1, factor * of_x)

    def sides(rhs: Array) -> tuple[Array, Array]:
        return scale * rhs[:n], -weights * halves(rhs, n)[1]

    def solve(rhs: Array) -> Array:
        goal = jnp.where(is_free, rhs, 0)
        top, shift = sides(goal)
        system = NewtonSystem(path.unknowns[:n], scale, diagonal, top, weights, shift)
        direction, resolve = jacobian.solve(system)

        def refine(_: Array, dz: Array) -> Array:
            residual = goal - jacobian.times(dz) - _flipped(barrier * dz, n)
            return dz + jnp.concatenate(resolve(*sides(jnp.where(is_free, residual, 0))))

        return jnp.where(is_free, fori_loop(_REFINEMENTS, refine, jnp.concatenate(direction)), rhs)

    return solve


def _gaps(problem: Problem, z: Float[Array, " n+m"]) -> Pairs:
    none = jnp.full(problem.is_equality.shape, jnp.inf, z.dtype)
    lower = jnp.append(problem.lower, jnp.where(problem.is_equality, -none, 0))
    return jnp.stack([z - lower, jnp.append(problem.upper, none) - z])


def _inside(problem: Problem, z: Float[Array, " n+m"]) -> Float[Array, " n+m"]:
    x, multipliers = halves(z, problem.lower.size)
    return jnp.append(problem.inside(x, 0.0), multipliers)


def _is_free(problem: Problem) -> Array:
    return jnp.append(~problem.is_fixed, jnp.ones_like(problem.is_equality))


def _signs(like: Array) -> Float[Array, "2 1"]:
    """How the two slacks move with their unknown."""
    return jnp.array([[1], [-1]], like.dtype)


def _flipped(vector: Float[Array, " n+m"], n: int) -> Float[Array, " n+m"]:
    """A multiplier is paired with the negative of its constraint."""
    return jnp.where(jnp.arange(vector.size) < n, vector, -vector)
