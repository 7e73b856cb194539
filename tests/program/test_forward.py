"""Forward mode through a `custom_vjp`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

from jaxgnep._program.closure import Closure
from jaxgnep._program.forward import with_forward_mode

X = np.array([0.3, -0.8, 1.1])


def with_rule(reverse, calls_itself=False):
    function = jax.custom_vjp(lambda x: jnp.sin(x))
    function.defvjp(lambda x: ((function if calls_itself else jnp.sin)(x), x), reverse)
    return function


def converted(function):
    return with_forward_mode(Closure.of(lambda x: function(x), X))


@pytest.mark.parametrize("calls_itself", [False, True])
def test_every_order_follows_the_reverse_rule(calls_itself):
    """The rule is not the body's derivative, nor symmetric."""
    inner = with_rule(lambda x, g: (jnp.roll(g, 1) * jnp.exp(x),), calls_itself)

    def function(x):
        return inner(x)[jnp.argsort(x)] * x

    found, expected = converted(function), function
    for mode in jax.jacfwd, jax.jacrev:
        assert_close(jax.jit(mode(found))(X), jax.jit(jax.jacrev(expected))(X), 1e-12)
    second = jax.jit(jax.jacrev(jax.jacrev(expected)))(X)
    assert_close(jax.jit(jax.hessian(found))(X), second, 1e-12)
    assert_close(jax.jit(jax.jacfwd(jax.jacfwd(found)))(X), second, 1e-12)


def clipped(x, g):
    return (jnp.clip(g, -0.1, 0.1) * x,)


def iterated(x, g):
    return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, g))[1:]


@pytest.mark.parametrize("reverse", [clipped, iterated])
def test_a_rule_that_has_no_transpose_keeps_its_hessian(reverse):
    def cost(x):
        return with_rule(reverse)(x) @ x

    assert_close(jax.jit(jax.hessian(converted(cost)))(X), jax.jit(jax.hessian(cost))(X), 1e-12)
