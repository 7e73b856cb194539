"""What a program may call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgnep._program.calls import may_call_lapack


@pytest.mark.parametrize(
    ("function", "expected"),
    [(jnp.sin, False), (jnp.linalg.inv, True), (jnp.linalg.qr, True)],
    ids=["entrywise", "in the table", "not in the table"],
)
def test_lapack_is_found_inside_a_loop(function, expected):
    jaxpr = jax.make_jaxpr(lambda a: jax.lax.map(function, a))(np.ones((2, 3, 3)))
    assert may_call_lapack(jaxpr) == expected
