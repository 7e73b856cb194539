"""From the matrices of each player to the gains of each."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._model.game import as_container, entries_of, keys, label, like
from .._model.inputs import cast, working_dtype
from .._runtime.compiler import compiled
from .._solution import Report, is_concrete
from .._solvers.base import check_count, check_range
from .._transforms.control import constant, select
from .riccati import Stage, Values, in_the_limit, over_a_horizon, stationary

_FAILURE = (
    "No feedback equilibrium was found. Either a player's cost is not strictly convex in its own "
    "controls, or their best answers have no one common point, or, over an infinite horizon, the "
    "costs are not finite or the Riccati recursion does not settle."
)


class Feedback(Report):
    """The result of `feedback_gains`. With a `horizon`, each matrix has a leading axis over it.

    Attributes:
        gains: Each player's `K`, in the players' container. Its control is `-K @ x`.
        values: Each player's `P`. Its cost from the state `x` on is `x @ P @ x`.
        success: Whether each gain is the best answer to the others. If not, the gains and values
            are zero, and so are their derivatives.

    Examples:
        >>> one = np.ones((1, 1))
        >>> print(gn.feedback_gains(one, [one], [one], [one]).values[0].round(3))
        [[1.618]]
    """

    gains: PyTree
    values: PyTree
    success: Bool[Array, ""]


def feedback_gains(
    A: ArrayLike,
    B: PyTree,
    Q: PyTree,
    R: PyTree,
    *,
    horizon: int | None = None,
    cross: PyTree = None,
    terminal: PyTree = None,
    discount: ArrayLike = 1.0,
) -> Feedback:
    """The feedback Nash equilibrium of a linear-quadratic game. It batches and differentiates.

    The state moves as `x' = A x + sum(B[i] u[i])`, and at each stage player `i` pays
    `x Q[i] x + 2 x cross[i] u + u R[i] u`. There `u` is its own control, or all the controls in the
    players' order if the matrix has that size. A failure outside any transformation warns.

    Args:
        A: A square matrix. With a `horizon`, it and the matrices of `B`, `Q`, `R` and `cross`
            may have a leading axis over the stages.
        B: A list, tuple or dict with one matrix for each player.
        Q: In the same container.
        R: Likewise.
        horizon: The number of stages. With `None` the gains are those at which a growing horizon
            settles, and each is checked to be the best answer to the others for ever.
        cross: Like `Q`. Zero by default.
        terminal: Like `Q`, for the state after the last stage. By default `Q`, of the last stage.
        discount: The factor by which each stage counts less than the one before.

    Returns:
        A `Feedback`.

    Examples:
        >>> one = np.ones((1, 1))
        >>> print(gn.feedback_gains(one, [one], [one], [one]).gains[0].round(3))
        [[0.618]]
    """
    if horizon is not None:
        check_count(horizon, "horizon", 1)
    check_range(discount, "discount", "positive", lambda value: value > 0)
    if not isinstance(B, list | tuple | Mapping):
        raise TypeError("`B` must be a list, tuple or dict with one matrix for each player.")
    players, dtype = as_container(B), working_dtype((A, B, Q, R), (cross, terminal))

    def matrix(value: Any, what: str, shapes: set[tuple[int, int]], varies: bool = True) -> Array:
        try:
            array: Any = cast(value, dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} is not a real array: {error}") from None
        allowed = sorted(shapes) + [(horizon, *s) for s in sorted(shapes) if horizon and varies]
        if array.shape not in allowed:
            wanted = " or ".join(map(str, allowed))
            raise ValueError(f"{what} must have shape {wanted}, but has shape {array.shape}.")
        return array

    def each(value: Any, name: str, shapes: Any, varies: bool = True) -> list[Array]:
        entries = zip(keys(players), entries_of(players, value, f"`{name}`"), sizes, strict=True)
        return [matrix(v, f"`{name}` of {label(k)}", shapes(m), varies) for k, v, m in entries]

    n, sizes = _columns(A), [_columns(players[key]) for key in keys(players)]
    found = _gains(
        matrix(A, "`A`", {(n, n)}),
        each(players, "B", lambda m: {(n, m)}),
        each(Q, "Q", lambda _: {(n, n)}),
        each(R, "R", lambda m: {(m, m), (sum(sizes),) * 2}),
        None if cross is None else each(cross, "cross", lambda m: {(n, m), (n, sum(sizes))}),
        None if terminal is None else each(terminal, "terminal", lambda _: {(n, n)}, varies=False),
        cast(discount, dtype),
        horizon and int(horizon),
    )
    if is_concrete(found.success) and not np.asarray(found.success):
        warnings.warn(_FAILURE, RuntimeWarning, stacklevel=2)
    return Feedback(like(players, found.gains), like(players, found.values), found.success)


def _columns(matrix: Any) -> int:
    """At least one, so that a scalar is told the shape that it should have."""
    while isinstance(matrix, list | tuple) and matrix and np.ndim(matrix[0]):
        matrix = matrix[0]
    return max(len(matrix) if isinstance(matrix, list | tuple) else (1, *np.shape(matrix))[-1], 1)


@compiled
def _gains(
    a: Array,
    b: list[Array],
    q: list[Array],
    r: list[Array],
    cross: list[Array] | None,
    terminal: list[Array] | None,
    discount: ArrayLike,
    horizon: int | None,
) -> Feedback:
    sizes, n = [each.shape[-1] for each in b], a.shape[-1]
    ends, stages = np.cumsum(sizes), () if horizon is None else (horizon,)
    owns = jnp.asarray(np.repeat(np.eye(len(b), dtype=bool), sizes, axis=1))

    def over_stages(matrix: Array) -> Array:
        return jnp.broadcast_to(matrix, stages + matrix.shape[-2:])

    def widened(matrix: Array, k: int) -> Array:
        """With a column for every control."""
        beside = (
            (0, 0) if matrix.shape[-1] == ends[-1] else (ends[k] - sizes[k], ends[-1] - ends[k])
        )
        return jnp.pad(over_stages(matrix), [(0, 0)] * (len(stages) + 1) + [beside])

    def costs(k: int) -> Array:
        mixed = widened(jnp.zeros((n, sizes[k]), a.dtype) if cross is None else cross[k], k)
        return jnp.block([[over_stages(q[k]), mixed], [mixed.mT, widened(widened(r[k], k).mT, k)]])

    dynamics = jnp.sqrt(discount) * jnp.concatenate([*map(over_stages, (a, *b))], axis=-1)
    every = jnp.stack([costs(k) for k in range(len(b))], axis=-3)
    last = jnp.stack(terminal or [each.reshape(-1, n, n)[-1] for each in q])
    gains, values, success = _solved(Stage(dynamics, (every + every.mT) / 2), last, owns)
    return Feedback(jnp.split(gains, ends[:-1], axis=-2), [*jnp.moveaxis(values, -3, 0)], success)


def _solved(stage: Stage, terminal: Values, owns: Array) -> tuple[Array, Array, Array]:
    """A game that fails is swapped for a harmless one, so that no NaN reaches a derivative."""
    is_finite = stage.dynamics.ndim == 3
    found = (over_a_horizon if is_finite else in_the_limit)(*constant((stage, terminal)), owns)
    success, unit = found[-1], jnp.eye(stage.costs.shape[-1], dtype=terminal.dtype)
    harmless = Stage(jnp.zeros_like(stage.dynamics), jnp.broadcast_to(unit, stage.costs.shape))
    stage, terminal = select(success, (stage, terminal), (harmless, jnp.zeros_like(terminal)))
    if is_finite:
        gains, values, _ = over_a_horizon(stage, terminal, owns)
    else:
        gains, values = stationary(stage, jnp.where(success, found[0], 0), owns)
    return jnp.where(success, gains, 0), jnp.where(success, values, 0), success
