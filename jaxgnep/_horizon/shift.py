"""A plan as it stands one stage later."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._model.game import keys, like
from .._model.layout import Multipliers
from .._model.trajectory import Rows, Trajectory
from .._runtime.compiler import compiled
from .._solution import Solution


def shift_plan(solution: Solution) -> Solution:
    """A trajectory game's solution one stage later, as the start of the next `solve`.

    The states, controls and multipliers lose their first stage and repeat their last. The other
    fields stay as they were. It also takes a batch of solutions.

    Args:
        solution: That of a `TrajectoryGame`.

    Returns:
        The shifted `Solution`.

    Examples:
        >>> print(gn.shift_plan(gn.solve(road, controls)).x[0].states.ravel().round(3))
        [2. 3. 3.]
    """
    plans = jax.tree.leaves(getattr(solution, "x", None), lambda node: isinstance(node, Trajectory))
    if not plans or not all(isinstance(plan, Trajectory) for plan in plans):
        raise TypeError("`shift_plan` needs the Solution of a TrajectoryGame.")
    x, multipliers = _shifted(solution.x, solution.multipliers, np.ndim(solution.success))
    return replace(solution, x=x, multipliers=multipliers)


def shifted(x: PyTree, multipliers: Multipliers, batch_axes: int = 0) -> tuple[PyTree, Multipliers]:
    def along(axis: int, tree: PyTree) -> PyTree:
        if isinstance(tree, Rows):
            return Rows(*along(axis, tree[:2]), tree.terminal)  # type: ignore[call-arg]

        def one(leaf: Array) -> Array:
            count = leaf.shape[axis]
            return jnp.take(leaf, np.minimum(np.arange(count) + 1, count - 1), axis, mode="clip")

        return jax.tree.map(one, tree)

    def own(trees: PyTree) -> PyTree:
        return like(x, [along(x[key].states.ndim - 2, trees[key]) for key in keys(x)])

    ineq, eq, lower, upper = (getattr(multipliers, f) for f in ("ineq", "eq", "lower", "upper"))
    shared = (along(batch_axes, m) for m in (multipliers.shared_ineq, multipliers.shared_eq))
    return own(x), Multipliers(own(ineq), own(eq), own(lower), own(upper), *shared)


_shifted = compiled(shifted)
