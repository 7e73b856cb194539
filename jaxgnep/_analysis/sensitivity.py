"""Whether the derivative of a solution can be relied on."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.active import ActiveSet
from .._core.implicit import restrict
from .._core.linearization import KKT
from .._core.scales import measured
from .._linalg.dense import DenseJacobian
from .._linalg.pseudoinverse import null_space_inverse
from .._model.game import Game
from .._runtime.compiler import compiled
from .._runtime.lowered import Lowered
from .._runtime.task import Task
from .._solution import Report, Solution
from .._transforms.control import constant


class Sensitivity(Report):
    """How the derivative at a solution behaves. Every verdict is false after a failed solve.

    Attributes:
        is_unique: The derivative of `x` is the same from all sides, and the equilibrium is
            isolated. Otherwise JAX gives a one-sided or a minimum-norm derivative.
        is_well_conditioned: It is unique, and `condition_number` is below `tol ** -0.5`: 1e4 in
            float64 and 100 in float32.
        multipliers_are_unique: The active constraints' gradients are independent.
        weakly_active: The number of active bounds and inequalities with a zero multiplier.
        condition_number: Of the scaled linear system for `x`. Infinite on a continuum.

    Examples:
        >>> print(gn.sensitivity(game, gn.solve(game, x0, params), params).weakly_active)
        0
    """

    is_unique: Bool[Array, ""]
    is_well_conditioned: Bool[Array, ""]
    multipliers_are_unique: Bool[Array, ""]
    weakly_active: Int[Array, ""]
    condition_number: Float[Array, ""]


def sensitivity(game: Game, solution: Solution, params: PyTree = None) -> Sensitivity:
    """Ask whether the derivative at a solution is unique and well conditioned.

    Works under `jit` and `vmap`. It takes two singular value decompositions of the dense system.

    Args:
        game: The `Game`.
        solution: Its `Solution`.
        params: As in `solve`.

    Returns:
        A `Sensitivity`.

    Examples:
        >>> bool(gn.sensitivity(game, gn.solve(game, x0, params), params).is_unique)
        True
    """
    if not isinstance(solution, Solution):
        raise TypeError("`sensitivity` needs the multipliers too: pass the Solution, not its `x`.")
    return _sensitivity(Task.of(game, solution, params), solution.success)


@compiled
def _sensitivity(task: Task, success: Bool[Array, ""]) -> Sensitivity:
    recipe, point, is_solved = Lowered(constant(task)).smooth()
    problem = constant(recipe)()
    kkt, success = KKT(problem, point.x, point.multipliers), success & is_solved
    _, scales = measured(kkt, point.bound_multipliers != 0)
    found = ActiveSet.at(kkt, scales)
    restriction = restrict(kkt, scales, found)
    matrix = DenseJacobian.of(kkt.jacobian, kkt.x.dtype).restricted(restriction)
    _, primal, dual = null_space_inverse(
        matrix, restriction.columns[: kkt.x.size], restriction.noise
    )
    isolated = primal.min() > restriction.noise
    condition = jnp.where(isolated, primal.max() / primal.min(), jnp.inf)

    weak = found.weak.sum()
    unique = success & isolated & (weak == 0)
    return Sensitivity(
        is_unique=unique,
        is_well_conditioned=unique & (condition < problem.precision.tol**-0.5),
        multipliers_are_unique=success & jnp.all(dual > restriction.noise),
        weakly_active=weak,
        condition_number=condition,
    )
