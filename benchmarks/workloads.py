"""The batch that most benchmarks solve: variational A.16 games with random costs and caps."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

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
