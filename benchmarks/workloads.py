"""The batches. Most benchmarks solve variational A.16 games with random costs and caps."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from measure import stack

import jaxgnep as gn

_COSTS = np.array([10.0, 8.0, 6.0, 4.0, 2.0])
_DELTAS = np.array([1.2, 1.1, 1.0, 0.9, 0.8])


def _loss(x: PyTree, i: Array, params: PyTree) -> Array:
    output, total = x[0][i], x[0].sum()
    delta = jnp.asarray(_DELTAS, output.dtype)[i]
    rising = delta / (1 + delta) * 5 ** (-1 / delta) * output ** ((1 + delta) / delta)
    return params["cost"][i] * output + rising - 5000 ** (1 / 1.1) * output * total ** (-1 / 1.1)


COURNOT = gn.Game([gn.Population(_loss, lower=0.0)], shared_ineq=lambda x, p: x[0].sum() - p["cap"])


def start(dtype: type = np.float64) -> PyTree:
    return [np.full(5, 10.0, dtype)]


def markets(count: int, dtype: type = np.float64, infeasible: float = 0.0) -> PyTree:
    """A fraction `infeasible` of them, scattered at random, get a negative cap."""
    rng = np.random.default_rng(0)
    cost, cap = _COSTS * rng.uniform(0.5, 1.5, (count, 5)), rng.uniform(50, 250, count)
    cap[rng.choice(count, round(infeasible * count), replace=False)] *= -1
    return {"cost": jnp.asarray(cost, dtype), "cap": jnp.asarray(cap, dtype)}


def _seller_loss(x: PyTree, i: Array, p: PyTree) -> Array:
    prices = p["demand"] * (1 + x[0].sum(axis=0)) ** -0.7
    return (p["cost"][i] - prices) @ x[0][i] + 0.05 * x[0][i].sum() ** 2


_SELLERS = gn.Game(
    [gn.Population(_seller_loss, ineq=lambda x, i, p: x[0][i].sum() - p["size"][i], lower=0.0)],
    shared_ineq=lambda x, p: x[0].sum(axis=0) - p["quota"],
)


def sellers(count: int) -> gn.games.Instance:
    """Five firms of limited size sell in six markets, each of which has a quota."""
    rng = np.random.default_rng(0)
    params = {
        "demand": rng.uniform(20, 40, (count, 6)),
        "cost": rng.uniform(1, 5, (count, 5, 6)),
        "size": rng.uniform(10, 30, (count, 5)),
        "quota": rng.uniform(10, 25, (count, 6)),
    }
    return gn.games.Instance(_SELLERS, [np.ones((5, 6))], params)


def radios(count: int) -> gn.games.Instance:
    """Four links share six channels. The constraint on each one's rate is curved."""
    each = [gn.games.power_allocation(4, 6, seed=seed) for seed in range(count)]
    params = stack(game.params for game in each)
    return each[0]._replace(x0=[np.ones((4, 6))], params=params)
