"""Counting the kernels of a compiled loop."""

import jax
import jax.numpy as jnp
from passes import Program


def test_a_branch_waits_and_a_counted_loop_repeats():
    def count(passes, has_branch):
        def body(x):
            x = jax.lax.fori_loop(0, passes, lambda _, x: jnp.sin(x @ x), x)
            return jax.lax.cond(x[0, 0] > 0, lambda: x @ x @ x, lambda: x) if has_branch else x

        def function(x):
            with jax.named_scope("passes"):
                return jax.lax.while_loop(lambda x: x.sum() > 1, body, x)

        text = jax.jit(function).lower(jnp.ones((300, 300))).compile().as_text()
        (found,) = Program(text).loops("passes")
        return found

    few, more, most = (count(passes, False) for passes in (3, 4, 5))
    assert most.kernels - more.kernels == more.kernels - few.kernels >= 2
    assert (few.waits, count(3, True).waits) == (1, 2)
