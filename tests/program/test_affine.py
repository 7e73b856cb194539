"""Which constraints count as affine, so that their Jacobians are built only once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxgnep as gn
from jaxgnep._program.affine import is_affine
from jaxgnep._program.closure import Closure

AFFINE = {
    "product": lambda x, p: jnp.outer(p, p**2) @ x - jnp.exp(p),
    "quotient": lambda x, p: -x[::-1] / p,
    "indexed": lambda x, p: jnp.zeros(3).at[jnp.argsort(p)].add(x)[jnp.argmax(p)] * p,
    "selected": lambda x, p: jnp.where(p > 1, x, jnp.roll(x, 1)),
    "summed": lambda x, p: jnp.append(jnp.cumsum(x), jnp.diff(x).mean()),
    "constant": lambda x, p: jnp.sin(p),
    "partly used": lambda x, p: jax.jit(lambda x, p: (x, p))(x, p)[1] * x,
}
CURVED = {
    "square": lambda x, p: x * (x + p),
    "inner product": lambda x, p: x @ x * p,
    "reciprocal": lambda x, p: p / x,
    "kink": lambda x, p: jnp.where(x > 0.5, x, p),
    "largest": lambda x, p: x.max() * p,
    "varying index": lambda x, p: x[(3 * x[0]).astype(int)] * p,
    "nested": lambda x, p: jax.jit(jnp.tanh)(x),
    "loop": lambda x, p: jax.lax.fori_loop(0, 2, lambda _, y: y * x, p),
    "branch": lambda x, p: jax.lax.cond(p[0] > 0, jnp.sin, jnp.negative, x),
}


@pytest.mark.parametrize("name", AFFINE | CURVED)
def test_affine_means_a_constant_jacobian(name):
    function, verdicts = (AFFINE | CURVED)[name], []

    @jax.jit
    def change(p):
        first, second = jnp.array([0.1, 0.7, 0.3]), jnp.array([0.9, 0.2, 0.6])
        closure = Closure.of(lambda x: function(x, p), first)
        verdicts.append(is_affine(closure.program()))
        return jnp.abs(jax.jacfwd(closure)(first) - jax.jacfwd(closure)(second)).max()

    assert (change(np.array([0.5, 2.0, 1.5])) == 0) == (name in AFFINE) == verdicts[0]


def test_an_affine_row_with_an_infinite_limit_is_left_out():
    player = gn.Player(lambda x, p: jnp.sum((x[0] - 3) ** 2), ineq=lambda x, p: 2 * x[0] - p)
    solution = gn.solve(gn.Game([player]), [np.zeros(2)], np.array([np.inf, 2.0]), throw=True)
    assert_close(solution.x[0], [3.0, 1.0])
