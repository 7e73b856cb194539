"""The operations that a GPU gets in the place of scatters and concatenations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

from jaxgnep._program.flat import Program
from jaxgnep._program.fusible import fusible
from jaxgnep._program.hoisting import hoisted


def rewritable(x, i):
    return [
        jnp.concatenate([x, x[:, :0], 2 * x[:, :1]], axis=1),
        x.at[i[0]].set(x[0] + 1),
        x.at[:, i[1]].add(1),
        *(x.at[i].add(x[:3], mode=mode) for mode in ("drop", "clip")),
        x.at[i, i[::-1]].add(x[0, :3]),
        jax.vmap(lambda row, k: row.at[k].set(row[0] * 9))(x[:3], i),
        jax.vmap(lambda k: jax.grad(lambda x: jnp.sum(x[k] ** 2))(x))(i),
    ]


def left_alone(x, i):
    """The last of several writes must win, and these windows span a part of an axis."""
    return [x.at[i].set(x[:3]), x.at[i, 1:3].add(1)]


@pytest.mark.parametrize("indices", [[2, 0, 1], [3, 3, -1], [7, 4, -9]])
@pytest.mark.parametrize("function", [rewritable, left_alone])
def test_the_values_stay_as_they_are(function, indices):
    arguments = np.arange(20.0).reshape(4, 5), np.array(indices)

    def rewritten(*arguments):
        return hoisted(lambda both: function(*both), arguments, fusible)(arguments)

    assert_close(jax.jit(rewritten)(*arguments), jax.jit(function)(*arguments), 0)
    names = {step.name for step in Program.of(jax.make_jaxpr(rewritten)(*arguments)).steps}
    assert any(name.startswith("scatter") for name in names) == (function is left_alone)
