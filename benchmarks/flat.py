"""A game as flat functions for the peers, and the one residual that judges all.

Nothing here uses jaxgnep's lowering or its residuals: only the functions that a user wrote.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree
from scipy.optimize import nnls

import jaxgnep as gn


@dataclass(frozen=True)
class FlatGame:
    sizes: list[int]
    objectives: list[Callable[..., Array]]  # Each of (x, params).
    # All but the bounds, of (x, params, rivals=None). A player's own constraint reads the others'
    # variables from `rivals`, so that its multiplier pushes only that player.
    constraints: Callable[..., Array]
    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    x0: Float[np.ndarray, " n"]

    def pseudo_gradient(self, x: Float[Array, " n"], params: PyTree) -> Float[Array, " n"]:
        ends = np.cumsum(self.sizes)
        players = zip(self.objectives, ends - self.sizes, ends, strict=True)
        return jnp.concatenate([jax.grad(f)(x, params)[start:end] for f, start, end in players])

    def inequalities(
        self, x: Float[Array, " n"], params: PyTree, rivals: Float[Array, " n"] | None = None
    ) -> Float[Array, " m"]:
        """The constraints and the finite bounds."""
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        bounds = [(self.lower - x)[below], (x - self.upper)[above]]
        return jnp.concatenate([self.constraints(x, params, rivals), *bounds])


def flatten(game: gn.Game, x0: PyTree) -> FlatGame:
    """For a list of players, each with an array as its strategy and numbers as its bounds."""
    start, unravel = ravel_pytree(x0)

    def on_flat(function: Callable[..., Any], index: tuple[int, ...], x: Array, p: PyTree) -> Any:
        return function(unravel(x), *index, p)

    sizes, objectives, parts, lower, upper = [], [], [], [], []
    for player, strategy in zip(game.players, x0, strict=True):
        many = isinstance(player, gn.Population)
        for index in np.ndindex(np.shape(strategy)[:1] if many else ()):
            is_own = np.zeros(start.size, bool)
            is_own[sum(sizes) :][: np.size(strategy[index])] = True
            sizes.append(np.size(strategy[index]))
            objectives.append(partial(on_flat, player.objective, index))
            parts += [(partial(on_flat, player.ineq, index), is_own)] if player.ineq else []
        for side, bound, default in (lower, player.lower, -np.inf), (upper, player.upper, np.inf):
            side.append(np.broadcast_to(default if bound is None else bound, np.shape(strategy)))
    parts += [(partial(on_flat, game.shared_ineq, ()), None)] if game.shared_ineq else []

    def constraints(x: Array, params: PyTree, rivals: Array | None = None) -> Array:
        def seen(is_own: np.ndarray | None) -> Array:
            return x if is_own is None or rivals is None else jnp.where(is_own, x, rivals)

        values = (ravel_pytree(f(seen(is_own), params))[0] for f, is_own in parts)
        return jnp.concatenate([jnp.zeros(0), *values])

    low, high = (np.concatenate([np.ravel(part) for part in side]) for side in (lower, upper))
    return FlatGame(sizes, objectives, constraints, low * 1.0, high * 1.0, np.asarray(start))


def judge(
    game: FlatGame, gradient: Callable[..., Array] | None = None
) -> Callable[[Any, PyTree], float]:
    """The KKT residual of `x` with the best multipliers for it, one for each shared row."""

    pseudo_gradient = gradient or game.pseudo_gradient

    @jax.jit
    def parts(x: Array, params: PyTree) -> tuple[Array, Array, Array]:
        jacobian = jax.jacfwd(game.inequalities)(x, params, x)
        return pseudo_gradient(x, params), game.inequalities(x, params), jacobian

    def residual(x: Any, params: PyTree) -> float:
        gradient, g, jacobian = map(np.asarray, parts(np.asarray(x, float), params))
        if not np.isfinite(gradient.sum() + g.sum() + jacobian.sum()):
            return np.inf
        matrix, target = np.vstack([jacobian.T, np.diag(g)]), np.append(-gradient, 0 * g)
        multipliers = nnls(matrix, target)[0] if g.size else g
        return max(np.abs(matrix @ multipliers - target).max(), g.max(initial=0))

    return residual
