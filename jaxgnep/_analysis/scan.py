"""A search for gains that reads only a player's values, and no derivative.

Where a gradient has faded or underflowed, every method that follows it stands still. The values
further along still fall, and this search walks there, one variable at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.problem import Problem
from .._transforms.control import fori_loop, select

_FIRST_STEP = 1e-2  # In lengths.
_STEPS = 40  # Enough to come back from a million times too far, by halving.
_ROUNDING = 4  # A rise within so many `eps` of the value is level ground.


class _Walk(NamedTuple):
    position: Float[Array, ""]
    value: Float[Array, ""]
    step: Float[Array, ""]


def scan(
    problem: Problem,
    cost: Callable[[Array], Array],
    x: Float[Array, " n"],
    its_cost: Float[Array, ""],
    lengths: Float[Array, " n"],
    chosen: Int[Array, " k"],
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """For each `chosen` variable, the position and the value that it reaches alone.

    It walks either way, never uphill and never into more violation. So it stays put at a local
    minimum, and whatever it finds is a real gain.
    """
    violation, eps = jnp.abs(problem.violation(problem.constraints(x))), problem.precision.eps

    def walk(j: Int[Array, ""], sign: Float[Array, ""]) -> _Walk:
        def advance(_: Array, now: _Walk) -> _Walk:
            # Going halfway to a bound or to zero, it meets every order of magnitude on the way.
            room = jnp.where(
                sign < 0, now.position - problem.lower[j], problem.upper[j] - now.position
            )
            room = jnp.where(
                sign * now.position < 0, jnp.minimum(room, jnp.abs(now.position)), room
            )
            step = jnp.minimum(now.step, jnp.maximum(room, 0) / 2)
            position = now.position + sign * step
            point = jnp.where(jnp.arange(x.size) == j, position, x)
            value, constraints = cost(point), problem.constraints(point)
            is_good = jnp.isfinite(value) & (value <= now.value + _ROUNDING * eps * jnp.abs(value))
            is_good &= jnp.all(jnp.abs(problem.violation(constraints)) <= violation)
            return select(is_good, _Walk(position, value, 2 * step), now._replace(step=step / 4))

        return fori_loop(_STEPS, advance, _Walk(x[j], its_cost, _FIRST_STEP * lengths[j]))

    signs = jnp.array([-1, 1], x.dtype)
    walks = jax.vmap(lambda j: jax.vmap(lambda sign: walk(j, sign))(signs))(chosen)
    (down, up), values = walks.position.T, walks.value
    return jnp.where(values[:, 0] < values[:, 1], down, up), values.min(axis=1)
