"""A function of one changed row of a large array, against the function of the whole array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

from jaxgnep._program.closure import Closure
from jaxgnep._program.deviation import Deviation
from jaxgnep._program.flat import Program
from jaxgnep._program.hoisting import hoisted

ROWS = 400
RNG = np.random.default_rng(0)
X, PLACES = RNG.uniform(1, 2, (ROWS, 3)), RNG.integers(0, ROWS, (ROWS, 3))


def market(x, i):
    supply = jnp.zeros(ROWS).at[PLACES].add(x)
    return jnp.log1p(supply + x.sum() / 1000)[jnp.asarray(PLACES)[i]] @ x[i]


def edges(x, i):
    tension = (x[PLACES[:, 0], 0] - x[PLACES[:, 1], 1]) ** 2
    return tension.sum() + jax.ops.segment_sum(tension, PLACES[:, 2], ROWS)[i]


def stencil(x, i):
    padded = jnp.pad(x.T, [(0, 0), (1, 1)], constant_values=2.0)
    return jnp.sum((padded[:, 2:] - jnp.roll(x, 1, 0).T * padded[:, :-2]) ** 2)


LOCAL = {
    "market": market,
    "edges": edges,
    "stencil": stencil,
    "totals": lambda x, i: x.sum(0) @ jnp.sqrt(x[i]) + x[:, 0] @ x[:, 1] + (x * x[i, 0]).ravel()[7],
    "rivals": lambda x, i: x.at[i].set(0).sum() * x.at[i, 1].add(x[i, 0]).sum(1)[i],
    "outside": lambda x, i: x.at[i + 1].get(mode="fill", fill_value=3.0) @ x[i],
    "held": lambda x, i: jax.lax.stop_gradient(x * x).sum() * x[i, 0] + jnp.sum(x / x[:, :1]),
}
GLOBAL = {
    "largest": lambda x, i: x.max() * x[i, 0],
    "shares": lambda x, i: jnp.sum((x / x.sum()) ** 2) * 1e3,
    "matrix": lambda x, i: (np.cos(np.arange(ROWS**2)).reshape(ROWS, ROWS) @ x)[i, 1] ** 2,
}


@pytest.mark.parametrize("name", LOCAL | GLOBAL)
def test_values_and_gradients_are_those_of_the_whole_function(name):
    def whole(own, i):
        return (LOCAL | GLOBAL)[name](jnp.asarray(X).at[i].set(own), i)

    def both(own, members):
        deviation = Deviation(Closure.of(whole, own, members[0]).program())

        def local(own, i):
            return deviation(own, i)[0].read(jnp.zeros(1, jnp.int32))[0]

        steps = (program := Program.of(jax.make_jaxpr(local)(own, members[0]))).steps
        varying, largest = {program.inputs[0], program.inputs[1]}, 0
        for step in steps:
            if not varying.isdisjoint(step.inputs):
                varying.update(step.outputs)
                largest = max(largest, *(max(program.shape(k), default=1) for k in step.outputs))
        assert (largest < ROWS) == (name in LOCAL)
        return [jax.vmap(jax.value_and_grad(f), (None, 0))(own, members) for f in (local, whole)]

    found, expected = jax.jit(both)(np.array([0.5, 3, 2.5]), np.array([0, 1, 2, 57, ROWS - 1]))
    assert_close(found, expected, 1e-8)


def test_a_hoisted_function_keeps_only_the_work_on_its_argument():
    def outer(data, x):
        function = hoisted(lambda x: jnp.sin(data) * jnp.cos(x), x)
        names = {step.name for step in Program.of(jax.make_jaxpr(function)(x)).steps}
        assert names == {"cos", "mul"}
        return function(x)

    assert_close(jax.jit(outer)(1.0, 2.0), np.sin(1) * np.cos(2))
