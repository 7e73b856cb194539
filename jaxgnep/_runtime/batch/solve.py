"""The entry point for batches."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PyTree

from ..._model.game import Game
from ..._solution import Solution, is_concrete
from ..._solvers.base import Solver, check_count
from ..._transforms.hardware import Hardware, building_for
from ..._transforms.meshes import instead_of_the_set_mesh
from ..._transforms.tracing import is_transformed
from ..kinks import all_hold
from ..solve import announce_failure
from .blocks import in_blocks, needs_of
from .members import Leaves, split
from .placement import place, put, traced_mesh
from .spread import in_one_program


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
    smoothing: ArrayLike | None = None,
) -> Solution:
    """Solve many games, and return what `jax.vmap` of `solve` would.

    Easy games do not wait for hard ones, working memory does not grow with the batch, and all
    cores, devices and hosts take part. Outside a transformation, batches of most
    sizes share their compiled programs. It also works under `jit` and `grad`.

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
        chunk_size: The number of games that a device solves side by side, where XLA compiles the
            batch. By default it follows the memory that a game needs and that a device has. For
            native code it only sets the size of the blocks that the host hands over.
        devices: Those that solve the batch and hold its results. By default the results are where
            the inputs were, and the devices of their mesh solve. If they have no mesh, then
            outside a transformation all of `jax.devices()` do. With several hosts, every process
            must make the same call.
        progress: Show a progress bar. Inside a transformation there is none.
        smoothing: As in `solve`.

    Returns:
        A `Solution` whose arrays have a leading axis over the games.

    Examples:
        >>> markets = {"cost": np.array([[4.0, 5.0], [4.0, 4.0]]), "cap": 8.0}
        >>> print(gn.solve_batch(game, x0, markets).x[0].round(3))
        [[4.5 3.5]
         [4.  4. ]]
    """
    batched, common, size = split(game, x0, params, in_axes, solver, tol, smoothing)
    if devices is not None and not len(devices):
        raise ValueError("`devices` is empty.")
    if chunk_size is not None:
        check_count(chunk_size, "chunk_size", 1)
    chunk = chunk_size and int(chunk_size)
    on_host = not is_transformed() and is_concrete(eqx.filter((batched, common), eqx.is_array))
    if on_host:
        solution = _from_the_host(batched, common, size, chunk, devices, progress)
    else:
        solution = _traced(batched.lifting(), common.lifting(), size, chunk, devices)
    if all_hold(solution.success):
        return solution
    return announce_failure(solution, throw, batched.with_rest(common).game)


def _traced(
    batched: Leaves, common: Leaves, size: int, chunk: int | None, devices: Sequence[Any] | None
) -> Solution:
    mesh = traced_mesh((batched, common), devices)
    if isinstance(mesh, Mesh):
        batched, common = put(batched, mesh, by_rows=True), put(common, mesh)
    with building_for(Hardware.current(devices[0] if devices else None)):
        return in_one_program(batched, common, size, chunk, mesh)


def _from_the_host(
    batched: Leaves,
    common: Leaves,
    size: int,
    chunk: int | None,
    devices: Sequence[Any] | None,
    progress: bool,
) -> Solution:
    mesh, home = place(batched, common, size, devices)
    with building_for(Hardware.current(mesh.devices.flat[0])), instead_of_the_set_mesh(mesh):
        solutions = in_blocks(batched, common, size, chunk, mesh, progress)
        if not all_hold(solutions.success) and needs_of(batched, common, mesh).has_kinks:
            solutions = in_blocks(batched.lifting(), common.lifting(), size, chunk, mesh, progress)
        is_placed = home is None and isinstance(solutions.success, jax.Array)
        return solutions if is_placed else jax.device_put(solutions, home)
