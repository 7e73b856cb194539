"""Games given as arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._model.game import Game
from .._model.players import Player


class LinearQuadratic(NamedTuple):
    """The `params` of `linear_quadratic`. Below, `x` is all strategies joined into one vector.

    Attributes:
        Q: Player i minimises `x_i @ (Q_ii x_i / 2 + sum of Q_ij x_j over the others + c_i)`. With
            symmetric diagonal blocks, the pseudo-gradient is `Q x + c`.
        c: The linear terms.
        A: The matrix of the shared inequalities `A x <= b`.
        b: The right side of those inequalities.
        E: The matrix of the shared equalities `E x == d`.
        d: The right side of those equalities.
        lower: Lower bounds, which broadcast to `x`.
        upper: Upper bounds, which broadcast to `x`.
    """

    Q: Float[ArrayLike, "n n"]
    c: Float[ArrayLike, " n"]
    A: Float[ArrayLike, "m n"] | None = None
    b: Float[ArrayLike, " m"] | None = None
    E: Float[ArrayLike, "p n"] | None = None
    d: Float[ArrayLike, " p"] | None = None
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf


def linear_quadratic(sizes: Sequence[int], *, variational: bool = True) -> Game:
    """A game whose `params` are a `LinearQuadratic`. Player i's strategy has length `sizes[i]`."""
    if not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
        raise ValueError(f"`sizes` must be positive integers, but is {sizes!r}.")
    ends = np.cumsum(sizes)

    def player(k: int) -> Player:
        own, n = slice(ends[k] - sizes[k], ends[k]), ends[-1]

        def cost(x: PyTree, p: LinearQuadratic) -> Array:
            matrix, linear = _shaped(p.Q, "Q", n, n), _shaped(p.c, "c", n)
            halved = jnp.concatenate([part / 2 if j == k else part for j, part in enumerate(x)])
            return x[k] @ (matrix[own] @ halved + linear[own])

        return Player(
            cost,
            lower=lambda p: jnp.broadcast_to(jnp.asarray(p.lower), (n,))[own],
            upper=lambda p: jnp.broadcast_to(jnp.asarray(p.upper), (n,))[own],
        )

    def rows(matrix: Any, limit: Any, names: str, x: PyTree) -> Array:
        if matrix is None and limit is None:
            return jnp.zeros(0)
        if matrix is None or limit is None:
            raise ValueError(f"`{names[0]}` and `{names[1]}` come together")
        limit = _shaped(limit, names[1], len(matrix))
        return _shaped(matrix, names[0], len(limit), ends[-1]) @ jnp.concatenate(x) - limit

    return Game(
        [player(k) for k in range(len(sizes))],
        shared_ineq=lambda x, p: rows(p.A, p.b, "Ab", x),
        shared_eq=lambda x, p: rows(p.E, p.d, "Ed", x),
        variational=variational,
    )


def finite(players: int) -> Game:
    """A finite game in mixed strategies. A strategy is a vector of probabilities.

    Its `params` are the payoffs, which the players maximise: for each player, a tensor with one
    axis for each player's actions. They may be stacked into one array.
    """

    def player(k: int) -> Player:
        def loss(x: PyTree, payoffs: PyTree) -> Array:
            if len(payoffs) != players:
                raise ValueError(f"there are {len(payoffs)} payoff tensors for {players} players")
            value = _shaped(payoffs[k], f"payoffs[{k}]", *map(len, x))
            for mix in reversed(x):
                value = value @ mix
            return -value

        return Player(loss, eq=lambda x, _: x[k].sum() - 1, lower=0.0)

    return Game([player(k) for k in range(players)])


def _shaped(value: Any, name: str, *shape: int) -> Array:
    array = jnp.asarray(value)
    if array.shape != shape:
        raise ValueError(f"`{name}` must have shape {tuple(map(int, shape))}, not {array.shape}")
    return array
