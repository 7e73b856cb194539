"""Keeps batched LAPACK calls from deadlocking a CPU.

jaxlib splits a large batch of factorizations over XLA's thread pool, and blocks a thread of that
pool until they are done. If as many such calls run at once as the pool has threads, none ever
ends. Several CPU devices do that, and so do independent parts of one program. A batch of under
200,000 flops is not split, so large batches go in pieces.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._transforms.chunks import map_in_chunks
from .._transforms.stacks import of_one_member

F = TypeVar("F", bound=Callable[..., Any])

_UNSPLIT_FLOPS = 150_000


def piecewise(function: F, flops: int) -> F:
    """`function` of arrays, whose costliest LAPACK call takes `flops`. It has no derivative."""
    piece = max(1, _UNSPLIT_FLOPS // max(flops, 1))

    def in_pieces(*stacks: Array) -> Any:
        return map_in_chunks(lambda each: function(*each), stacks, piece)

    def stacked(*stacks: Array) -> Any:
        if len(stacks[0]) <= piece:
            return jax.vmap(function)(*stacks)
        return jax.lax.platform_dependent(*stacks, cpu=in_pieces, default=jax.vmap(function))

    return cast(F, of_one_member(stacked))


def eigh(matrix: Array) -> tuple[Array, ...]:
    return piecewise(lambda a: tuple(jnp.linalg.eigh(a)), 10 * len(matrix) ** 3)(matrix)


def svd(matrix: Array) -> tuple[Array, ...]:
    """The thin one."""
    flops = 20 * max(matrix.shape) ** 2 * min(matrix.shape)
    return piecewise(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)), flops)(matrix)
