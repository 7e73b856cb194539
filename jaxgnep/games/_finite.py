"""Finite games."""

from jaxtyping import Array, PyTree

from .._model.checks import shaped
from .._model.game import Game
from .._model.players import Player


def finite(players: int) -> Game:
    """A finite game in mixed strategies. A strategy is a vector of probabilities.

    Its `params` are the payoffs, which the players maximise: for each player, a tensor with one
    axis for each player's actions. They may be stacked into one array.

    Args:
        players: Their number.

    Returns:
        The `Game`.

    Examples:
        >>> pennies = np.array([[1.0, -1], [-1, 1]])
        >>> found = gn.solve(gn.games.finite(2), [[0.9, 0.1], [0.2, 0.8]], [pennies, -pennies])
        >>> print(found.x[0].round(3))
        [0.5 0.5]
    """

    def player(k: int) -> Player:
        def loss(x: PyTree, payoffs: PyTree) -> Array:
            if len(payoffs) != players:
                raise ValueError(f"there are {len(payoffs)} payoff tensors for {players} players")
            value = shaped(payoffs[k], f"payoffs[{k}]", *map(len, x))
            for mix in reversed(x):
                value = value @ mix
            return -value

        return Player(loss, eq=lambda x, _: x[k].sum() - 1, lower=0.0)

    return Game([player(k) for k in range(players)])
