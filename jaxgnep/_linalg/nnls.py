"""Least squares with sign constraints, by Lawson and Hanson's active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._transforms.control import while_loop
from .elimination import solve_square


class _Iterate(NamedTuple):
    solution: Float[Array, " k"]
    signs: Float[Array, " k"]  # Zero for an entry that is held at zero.
    solves: Int[Array, ""]
    done: Bool[Array, ""]


def signed_least_squares(
    matrix: Float[Array, "n k"],
    rhs: Float[Array, " n"],
    may_rise: Bool[Array, " k"],
    may_fall: Bool[Array, " k"],
    group: Int[Array, " k"],
) -> tuple[Float[Array, " k"], Int[Array, ""]]:
    """Minimise |matrix @ s - rhs|, where an entry is positive or negative only if it may be.

    Each pass frees one entry in every `group`, so independent problems advance together.
    Returns `s` and the number of systems factorised.
    """
    eps = float(jnp.finfo(rhs.dtype).eps)
    gram, target = matrix.T @ matrix, matrix.T @ rhs
    threshold = 100 * eps * jnp.linalg.norm(matrix, axis=0) * jnp.linalg.norm(rhs)
    index = jnp.arange(target.size)

    def release(solution: Array, signs: Array) -> tuple[Array, Array]:
        slope = target - gram @ solution
        allowed = (signs == 0) & jnp.where(slope > 0, may_rise, may_fall)
        noise = threshold + 100 * eps * jnp.abs(gram) @ jnp.abs(solution)
        gain = jnp.where(allowed & (jnp.abs(slope) > noise), jnp.abs(slope), 0)
        best = jnp.argmax(jnp.where(group[:, None] == group[None], gain, 0), axis=1)
        chosen = (best == index) & (gain > 0)
        return jnp.where(chosen, jnp.sign(slope), signs), ~chosen.any()

    def one_pass(old: _Iterate) -> _Iterate:
        free = old.signs != 0
        ridge = jnp.where(free, 10 * eps * jnp.diag(gram), 1)  # Columns may be dependent.
        system = jnp.where(free[:, None] & free[None], gram, 0) + jnp.diag(ridge)
        goal = solve_square(system, jnp.where(free, target, 0)[:, None])[:, 0]
        crosses = free & (old.signs * goal <= 0)
        gap = old.solution - goal
        fraction = jnp.where(crosses, old.solution / jnp.where(gap == 0, 1, gap), 1)
        blocked = crosses & (fraction == fraction.min())
        solution = jnp.where(blocked, 0, old.solution - fraction.min() * gap)
        signs, done = release(solution, old.signs)
        signs = jnp.where(crosses.any(), jnp.where(blocked, 0, old.signs), signs)
        return _Iterate(solution, signs, old.solves + 1, done & ~crosses.any())

    zeros = jnp.zeros_like(target)
    signs, done = release(zeros, zeros)
    last = while_loop(
        lambda iterate: ~iterate.done & (iterate.solves < 3 * target.size),
        one_pass,
        _Iterate(zeros, signs, jnp.int32(0), done),
    )
    return last.solution, last.solves
