"""Linear-quadratic games, given as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._model.checks import shaped
from .._model.game import Game
from .._model.lowering import condensed
from .._model.players import Owners, Player, Population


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

    Examples:
        >>> data = gn.games.LinearQuadratic(Q=np.array([[2.0, 1], [1, 2]]), c=np.array([-3.0, -3]))
        >>> data.A is None
        True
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
    """A game whose `params` are a `LinearQuadratic`.

    Args:
        sizes: The length of each player's strategy.
        variational: As for `Game`.

    Returns:
        The `Game`.

    Examples:
        >>> data = gn.games.LinearQuadratic(Q=np.array([[2.0, 1], [1, 2]]), c=np.array([-3.0, -3]))
        >>> found = gn.solve(gn.games.linear_quadratic([1, 1]), np.zeros((2, 1)), data)
        >>> print(np.round(found.x, 3).ravel())
        [1. 1.]
    """
    if not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
        raise ValueError(f"`sizes` must be positive integers, but is {sizes!r}.")
    return _Game(tuple(map(int, sizes)), variational)


class _Game(Game):
    """Its players can be stated as one entry."""

    def __init__(self, sizes: tuple[int, ...], variational: bool) -> None:
        def player(k: int) -> Player:
            lower, upper = (_Bound(sizes, k, side) for side in ("lower", "upper"))
            return Player(_Cost(sizes, k), lower=lower, upper=upper)

        players = list(map(player, range(len(sizes))))
        super().__init__(
            players, shared_ineq=_inequalities, shared_eq=_equalities, variational=variational
        )


@dataclass(frozen=True)
class _OfPlayer:
    sizes: tuple[int, ...]
    k: int

    @property
    def own(self) -> slice:
        return slice(sum(self.sizes[: self.k]), sum(self.sizes[: self.k + 1]))


class _Cost(_OfPlayer):
    def __call__(self, x: PyTree, p: LinearQuadratic) -> Array:
        matrix, linear = _terms(p, sum(self.sizes))
        halved = jnp.concatenate([part / 2 if j == self.k else part for j, part in enumerate(x)])
        return x[self.k] @ (matrix[self.own] @ halved + linear[self.own])


@dataclass(frozen=True)
class _Bound(_OfPlayer):
    side: str

    def __call__(self, p: LinearQuadratic) -> Array:
        return _bound(p, self.side, sum(self.sizes))[self.own]


@condensed.register
def _condensed(game: _Game, x: PyTree) -> tuple[Game, PyTree]:
    """A population if the players are of one size, else owners. An edited game stays as it is."""
    sizes = tuple(np.size(part) for part in jax.tree.leaves(x))
    are_vectors = all(eqx.is_array(part) and part.ndim == 1 for part in x)
    if not (are_vectors and eqx.tree_equal(game, _Game(sizes, game.variational))):
        return game, x
    n, owner = sum(sizes), np.repeat(np.arange(len(sizes)), sizes)
    shape = (len(sizes), sizes[0]) if len(set(sizes)) == 1 else (n,)

    def cost(x: PyTree, i: Array, p: LinearQuadratic) -> Array:
        matrix, linear = _terms(p, n)
        halved = jnp.where(jnp.arange(shape[0])[:, None] == i, x[0] / 2, x[0]).ravel()
        return x[0][i] @ (matrix.reshape(*shape, n)[i] @ halved + linear.reshape(shape)[i])

    def costs(x: PyTree, p: LinearQuadratic) -> Array:
        matrix, linear = _terms(p, n)
        halved = jnp.where(owner[:, None] == owner[None], matrix / 2, matrix)
        return jax.ops.segment_sum(x[0] * (halved @ x[0] + linear), owner, len(sizes))

    bounds: dict[str, Any] = {
        side: lambda p, side=side: _bound(p, side, n).reshape(shape) for side in ("lower", "upper")
    }
    entry = Population(cost, **bounds) if len(shape) == 2 else Owners(costs, owner=owner, **bounds)
    short = Game(
        [entry], shared_ineq=_inequalities, shared_eq=_equalities, variational=game.variational
    )
    return short, [jnp.concatenate(x).reshape(shape)]


def _terms(p: LinearQuadratic, n: int) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    return shaped(p.Q, "Q", n, n), shaped(p.c, "c", n)


def _bound(p: LinearQuadratic, side: str, n: int) -> Float[Array, " n"]:
    return jnp.broadcast_to(jnp.asarray(getattr(p, side)), (n,))


def _inequalities(x: PyTree, p: LinearQuadratic) -> Array:
    return _rows(p.A, p.b, "Ab", x)


def _equalities(x: PyTree, p: LinearQuadratic) -> Array:
    return _rows(p.E, p.d, "Ed", x)


def _rows(matrix: Any, limit: Any, names: str, x: PyTree) -> Array:
    if matrix is None and limit is None:
        return jnp.zeros(0)
    if matrix is None or limit is None:
        raise ValueError(f"`{names[0]}` and `{names[1]}` come together")
    limit, joined = shaped(limit, names[1], len(matrix)), jnp.concatenate(x, axis=None)
    return shaped(matrix, names[0], len(limit), joined.size) @ joined - limit
