"""The entry point for batches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._model.game import Game
from .._platform.tracing import is_transformed
from .._solution import Solution, is_concrete
from .._solve import announce_failure
from .._solvers.base import Solver, check_count
from .._task import Task
from .members import split
from .spread import in_blocks, in_one_program, mesh_of


def solve_batch(
    game: Game,
    x0: PyTree,
    params: PyTree = None,
    *,
    in_axes: tuple[int | None, Any] = (None, 0),
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    throw: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Solution:
    """Solve many games, and return what `jax.vmap` of `solve` would.

    Unlike under `vmap`, easy games do not wait for hard ones, working memory is that of one
    chunk, and all cores, devices and hosts take part. Outside a transformation, all batch sizes
    share their compiled programs. It also works under `jit` and `grad`.

    Args:
        game: The `Game`.
        x0: The start, or an earlier `Solution`.
        params: Any pytree.
        in_axes: For `x0` and for `params`, 0 if its arrays have a leading axis over the games,
            and `None` if it is common to all. The second may be a pytree prefix of `params`, such
            as `{"cost": 0, "grid": None}`. Scalars are always common.
        solver: As in `solve`.
        tol: As in `solve`.
        throw: As in `solve`, if any game fails.
        chunk_size: The number of games that a device solves side by side. By default it follows
            the size of the game and the kind of device.
        devices: By default `jax.devices()`, which after `jax.distributed.initialize` are those of
            all hosts. Every process must then make the same call.
        progress: Show a progress bar. Inside a transformation there is none.
    """
    batched, common, size = split(game, x0, params, in_axes, solver, tol)
    if devices is not None and not len(devices):
        raise ValueError("`devices` is empty.")
    mesh = mesh_of(jax.devices() if devices is None else devices)
    if chunk_size is not None:
        check_count(chunk_size, "chunk_size", 1)
    chunk = int(chunk_size or _default_chunk(batched, common, mesh.devices[0].platform))
    if is_transformed() or not is_concrete(eqx.filter((batched, common), eqx.is_array)):
        solution = in_one_program(batched, common, size, chunk, mesh)
    else:
        solution = _in_stages(
            batched, common, size, partial(in_blocks, chunk=chunk, mesh=mesh, progress=progress)
        )
    return announce_failure(solution, throw)


def _in_stages(batched: Task, common: Task, size: int, solve: Callable[..., Solution]) -> Solution:
    """All games take the common path, and only those that fail there need the whole program."""
    short = common.common_path()
    if short is None:
        return jax.device_put(solve(batched, common, size))
    solutions = solve(replace(batched, solver=short.solver), short, size)
    hard = np.flatnonzero(~solutions.success)
    if hard.size:
        again = solve(jax.tree.map(lambda leaf: np.asarray(leaf)[hard], batched), common, hard.size)
        for old, new in zip(*map(jax.tree.leaves, (solutions, again)), strict=True):
            old[hard] = new
    return jax.device_put(solutions)


def _default_chunk(batched: Task, common: Task, platform: str) -> int:
    """A CPU wants a chunk that stays in its cache; an accelerator, all that fits in memory."""
    n = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(batched.x0))
    n += sum(leaf.size for leaf in jax.tree.leaves(common.x0))
    wanted = min(16384, 2**26 // n**2)
    if platform == "cpu":
        wanted = min(256, 1024 // n, 8192 // n**2)
    return 2 ** int(math.log2(max(wanted, 1)))
