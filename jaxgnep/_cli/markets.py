"""The batch of `jaxgnep batch`: many Cournot markets, and the gradient of their mean price."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import Game, Population, lowerings, solve_batch

_FIRMS = 5


def _price(outputs: Array) -> Array:
    return 500 * outputs.sum(axis=-1) ** -0.6


def _loss(x: PyTree, i: Array, p: PyTree) -> Array:
    return (p["cost"][i] + p["tax"] + 0.1 * x[0][i] - _price(x[0])) * x[0][i]


_MARKET = Game([Population(_loss, lower=0.0)], shared_ineq=lambda x, p: x[0].sum() - p["cap"])


def run(size: int, seed: int) -> bool:
    """Print what they come to, and return whether all were solved."""
    rng = np.random.default_rng(seed)
    data = {"cost": rng.uniform(2, 10, (size, _FIRMS)), "cap": rng.uniform(100, 400, size)}

    def mean_price(tax: Array, data: PyTree) -> tuple[Array, Array]:
        solutions = solve_batch(_MARKET, [np.full(_FIRMS, 10.0)], data | {"tax": tax})
        return _price(solutions.x[0]).mean(), solutions.success

    program, seconds = jax.jit(jax.value_and_grad(mean_price, has_aux=True)), []
    for _ in range(2):
        began = time.perf_counter()
        (price, success), slope = jax.block_until_ready(program(jnp.ones(()), data))
        seconds.append(time.perf_counter() - began)
    print(f"batch: {size:,} markets, in each of which {_FIRMS} firms share a cap and pay a tax")
    print(f"  {int(success.sum()):,} solved, with the gradient, in {1e3 * seconds[1]:.0f} ms")
    print(f"  {'first call':20} {seconds[0]:.1f} s")
    for part, is_native, reason in lowerings(program, jnp.ones(()), data):
        print(f"  {part:20} {'native code' if is_native else 'XLA'}: {reason}")
    if success.all():
        print(f"  {'mean price':20} ${price:.2f}, which rises by ${slope:.2f} for each $1 of tax")
    return bool(success.all())
