"""Control flow and gradients over pytrees."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

T = TypeVar("T")


def select(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def in_any_member(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """`condition`, or under `vmap` whether it holds anywhere in the batch."""
    return eqxi.unvmap_any(condition)


def when_any(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds, else `otherwise`.

    Under `vmap`, `lax.cond` always runs both branches. This skips `compute` unless some member
    of the batch needs it.
    """
    return jax.lax.cond(
        in_any_member(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )


def constant(tree: T) -> T:
    """`stop_gradient` on the arrays of a pytree that holds other things too."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)
