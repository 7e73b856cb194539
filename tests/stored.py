"""Every kind of game that `pickle` takes. Stored files name this module and its functions."""

import jax.numpy as jnp
import numpy as np

import jaxgnep as gn


def first(x, goal):
    return jnp.sum((x[0] - goal) ** 2)


def member(x, i, goal):
    return (x[0][i] - goal) ** 2


def each(x, goal):
    return (x[0] - goal) ** 2


def excess(x, goal):
    return x[0] - goal


def limit(x, goal):
    return x[0].sum() - 3


def product(weight, feature):
    return weight * feature


PAIR = [np.zeros(2)]
# Each game, its start, and its equilibrium for the goal 2.
GAMES = {
    "player": (gn.Game([gn.Player(first, upper=1.0)]), PAIR, [1, 1]),
    "population": (gn.Game([gn.Population(member)], shared_ineq=limit), PAIR, [1.5, 1.5]),
    "sparse": (gn.Game([gn.Population(member)], sparse=True), PAIR, [2, 2]),
    "operator": (gn.Game([gn.Operator(excess, lower=2.5)]), PAIR, [2.5, 2.5]),
    "owners": (gn.Game([gn.Owners(each, owner=np.arange(2))]), PAIR, [2, 2]),
}
