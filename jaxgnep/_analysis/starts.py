"""Random starts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.problem import Problem
from .._model.game import Game
from .._runtime.compiler import compiled
from .._runtime.lowered import Lowered
from .._runtime.task import Task
from .._solvers.base import check_count


def random_starts(
    game: Game, x0: PyTree, params: PyTree = None, *, count: int, key: PRNGKeyArray
) -> PyTree:
    """Starts that are drawn uniformly within the bounds.

    An infinite bound is replaced by a limit at 10 max(1, |x0|) from `x0`.

    Args:
        game: The `Game`.
        x0: A start, which gives the shapes.
        params: As in `solve`.
        count: The number of starts.
        key: A JAX random key.

    Returns:
        The starts, shaped like `x0` with a leading axis.

    Examples:
        >>> gn.random_starts(game, x0, params, count=8, key=jax.random.key(0))[0].shape
        (8, 2)
    """
    check_count(count, "count", 1)
    return _random_starts(Task.of(game, x0, params), int(count), key)


@compiled
def _random_starts(task: Task, count: int, key: PRNGKeyArray) -> PyTree:
    lowered = Lowered(task)
    starts = draw_within(lowered.problem, lowered.start().x, 1.0, count, key)
    return jax.vmap(lowered.layout.unflatten)(starts)


def draw_within(
    problem: Problem, x: Float[Array, " n"], lengths: Array | float, count: int, key: PRNGKeyArray
) -> Float[Array, "count n"]:
    centre = jnp.clip(x, problem.lower, problem.upper)
    radius = 10 * jnp.maximum(jnp.abs(centre), lengths)
    low = jnp.where(jnp.isinf(problem.lower), centre - radius, problem.lower)
    high = jnp.where(jnp.isinf(problem.upper), centre + radius, problem.upper)
    return jax.random.uniform(key, (count, x.size), x.dtype, low, high)
