"""A local test of the pseudo-gradient's monotonicity."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg.dense import DenseJacobian
from .._linalg.extrema import largest
from .._model.game import Game
from .._runtime.compiler import compiled
from .._runtime.lowered import Lowered
from .._runtime.task import Task
from .._solution import Report


class Monotonicity(Report):
    """From the symmetric part of the pseudo-gradient's Jacobian at one point.

    If a game with convex shared constraints is strongly monotone at every point, it has at most
    one variational equilibrium. For a quadratic game, one point settles that.

    Attributes:
        is_monotone: No eigenvalue is negative, beyond rounding.
        is_strongly_monotone: All are positive, beyond rounding.
        modulus: The lowest eigenvalue.

    Examples:
        >>> print(gn.monotonicity(game, x0, params).modulus.round(3))
        1.0
    """

    is_monotone: Bool[Array, ""]
    is_strongly_monotone: Bool[Array, ""]
    modulus: Float[Array, ""]


def monotonicity(game: Game, x: PyTree, params: PyTree = None) -> Monotonicity:
    """Test the pseudo-gradient, times the game's `weights`, at one point.

    Args:
        game: The `Game`.
        x: A point in the players' container, or a `Solution`.
        params: As in `solve`.

    Returns:
        A `Monotonicity`.

    Examples:
        >>> bool(gn.monotonicity(game, x0, params).is_strongly_monotone)
        True
    """
    return _monotonicity(Task.of(game, x, params))


@compiled
def _monotonicity(task: Task) -> Monotonicity:
    kkt = Lowered(replace(task, multipliers=None)).kkt()
    problem = kkt.problem
    hessian = DenseJacobian.of(kkt.jacobian, kkt.x.dtype).h
    weighted = problem.variables.spread(problem.weights)[:, None] * hessian
    size = largest(jnp.abs(weighted).sum(axis=1)) + largest(jnp.abs(weighted).sum(axis=0))
    # A fixed variable has a row of zeros, which must not count as a flat direction.
    symmetric = (weighted + weighted.T) / 2 + jnp.diag(jnp.where(problem.is_fixed, size, 0))
    modulus, rounding = jnp.linalg.eigvalsh(symmetric)[0], 100 * problem.precision.eps * size
    return Monotonicity(modulus >= -rounding, modulus > rounding, modulus)
