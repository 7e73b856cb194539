"""The test of an operator: a step against its function, projected on its set, goes nowhere."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._runtime.lowered import Lowered
from .context import SHARPER, InContext, Response, Sizes, excused


def natural_response(
    alone: Lowered, function: PyTree, is_feasible: Bool[Array, ""], sizes: Sizes
) -> Response:
    """The natural residual mixes the units of `x` and of the function.

    So it is reported as it is, and judged with each of the two divided by its own size.
    """
    own, problem = alone.start().x, alone.problem
    force = alone.layout.flatten([function]).astype(own.dtype)

    def project(step: Float[Array, " n"]) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
        if not problem.is_equality.size:
            moved = jnp.clip(own - step * force, problem.lower, problem.upper)
            return moved, jnp.isfinite(moved).all()

        def distance(y: PyTree, _: None) -> Array:
            move = alone.layout.flatten(y) - own
            return jnp.sum(jnp.where(problem.is_fixed, 0, force + move / (2 * step)) * move)

        game = eqx.tree_at(lambda game: game.players[0].objective, alone.task.game, distance)
        nearest = Lowered(replace(alone.task, game=game))
        forgiving = InContext.at(nearest.problem, own, is_feasible, jnp.zeros_like(own))
        record = nearest.moved(forgiving, own, forgiving.around).search()[0]
        return record.point.x, record.solved

    scaled = jnp.where(sizes.gradient > 0, sizes.lengths / sizes.gradient, 1)
    (plain, judged), solved = jax.lax.map(project, jnp.stack([jnp.ones_like(own), scaled]))
    tol, error = alone.task.tol / SHARPER, jnp.abs(judged - own) / sizes.lengths
    is_strict = (jnp.abs(plain - own) <= tol) | (error <= excused(problem, tol))
    return Response(
        strategy=alone.layout.unflatten(plain)[0],
        gain=jnp.where(solved[0], jnp.abs(plain - own).max(), jnp.nan),
        is_content=jnp.all(((error <= tol) & is_strict) | (judged == own)),
        success=solved[1],
        second_order=jnp.array(True),
    )
