"""An equilibrium as a layer of a model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from .. import ALM, AcceleratedALM, Game, Solution, solve

Encode = Callable[[PyTree, PyTree], PyTree]


def merge(params: PyTree, features: PyTree) -> PyTree:
    """The default encoding: two dicts become one, and anything else a pair."""
    if isinstance(params, dict) and isinstance(features, dict):
        return params | features
    return params, features


class EquilibriumLayer(eqx.Module):
    """Maps features to a game's parameters, and those to its `Solution`.

    Only `params` is trained. Like any Equinox layer it takes one example; `jax.vmap` it for a
    batch. A failed solve has a zero derivative, so watch `Solution.success`.

    Args:
        game: The `Game`.
        x0: The start of every solve, unless a call gives another.
        params: Any pytree, such as a neural network.
        encode: `encode(params, features)` returns what the game's functions receive. That may
            hold a network for them to call. By default two dicts are merged, and anything else
            is passed as the pair `(params, features)`.
        solver: As in `solve`.
        tol: As in `solve`.
    """

    params: PyTree
    # A closure, so that an optimiser never takes the bounds or the start for weights.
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
    ) -> None:
        if not callable(encode):
            raise TypeError("`encode` must be a function of (params, features).")

        def run(params: PyTree, features: PyTree, start: PyTree) -> Solution:
            start = x0 if start is None else start
            return solve(game, start, encode(params, features), solver=solver, tol=tol)

        self.params, self._solve = params, run

    def __call__(self, features: PyTree, x0: PyTree = None, *, key: Any = None) -> Solution:
        """`x0` may be an earlier `Solution`. `key` is ignored, for `eqx.nn.Sequential`."""
        return self._solve(self.params, features, x0)
