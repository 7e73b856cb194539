"""An equilibrium as a layer of a model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from .._model.data import as_arrays
from .._model.game import Game
from .._runtime.solve import solve
from .._runtime.task import check_smoothing
from .._solution import Solution
from .._solvers.accelerated import AcceleratedALM
from .._solvers.alm import ALM
from .encoding import Encode, merge


class EquilibriumLayer(eqx.Module):
    """Maps features to a game's parameters, and those to its `Solution`.

    Only `params` is trained. Like any Equinox layer it takes one example; `jax.vmap` it for a
    batch. A failed solve has a zero derivative, so watch `Solution.success`.

    Args:
        game: The `Game`.
        x0: The start of every solve, unless a call gives another.
        params: Any pytree, such as a neural network.
        encode: `encode(params, features)` returns what the game's functions receive. The result
            may hold a network for them to call. By default two dicts are merged, and anything
            else is passed as the pair `(params, features)`.
        solver: As in `solve`.
        tol: As in `solve`.
        smoothing: As in `solve`.

    Examples:
        >>> layer = gn.EquilibriumLayer(game, x0, {"cost": jnp.array([4.0, 5.0])})
        >>> print(layer({"cap": 8.0}).x[0].round(3))
        [4.5 3.5]
    """

    params: PyTree
    # The game and the start are no leaves, so that an optimiser never trains their arrays.
    _solve: Callable[..., Solution] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        game: Game,
        x0: PyTree,
        params: PyTree,
        encode: Encode = merge,
        *,
        solver: ALM | AcceleratedALM | None = None,
        tol: ArrayLike | None = None,
        smoothing: ArrayLike | None = None,
    ) -> None:
        if not callable(encode):
            raise TypeError("`encode` must be a function of (params, features).")
        check_smoothing(smoothing)
        self.params = as_arrays(params, "params", keep_ranges=True)
        self._solve = partial(_solve_encoded, game, x0, encode, solver, tol, smoothing=smoothing)

    def __call__(self, features: PyTree, x0: PyTree = None, *, key: Any = None) -> Solution:
        """Solve the game for one example.

        Args:
            features: One example's.
            x0: Replaces the layer's start, and may be an earlier `Solution`.
            key: Ignored. `eqx.nn.Sequential` passes one to every layer.

        Returns:
            The `Solution`.
        """
        return self._solve(self.params, features, x0)


def _solve_encoded(
    game: Game,
    x0: PyTree,
    encode: Encode,
    solver: ALM | AcceleratedALM | None,
    tol: ArrayLike | None,
    params: PyTree,
    features: PyTree,
    start: PyTree,
    smoothing: ArrayLike | None = None,
) -> Solution:
    start = x0 if start is None else start
    return solve(game, start, encode(params, features), solver=solver, tol=tol, smoothing=smoothing)
