"""Whole programs: random ones, and those that test how memory is shared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differential import (
    WIDTHS,
    assert_same,
    by_xla,
    in_lanes,
    needs_native_code,
    region,
    run,
)
from jax import lax
from random_programs import RandomProgram

pytestmark = needs_native_code


def check_random_program(seed, widths, **options):
    program = RandomProgram(seed, **options)
    args = program.arguments(11)
    expected = by_xla(program, *args)
    for lanes in widths:
        assert_same(in_lanes(program, *args, lanes=lanes), expected, signed_zeros=False)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_program(seed):
    check_random_program(seed, [WIDTHS[seed % 4]])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8, 108))
def test_more_random_programs(seed):
    check_random_program(seed, [1, WIDTHS[1 + seed // 3 % 3]])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1100))
def test_random_programs_that_are_mostly_control_flow(seed):
    check_random_program(seed, [WIDTHS[seed % 4]], steps=3, control=0.8)


@pytest.mark.parametrize(
    ("seed", "outer", "inner"),
    [(301, (0, None, 0), (None, 0, 0)), (302, (None, 0, None), (0, None, None))],
)
def test_nested_batches_with_common_operands(seed, outer, inner):
    program = RandomProgram(seed, depth=1)
    args = program.arguments(3, 5)
    args = [
        a[0 if i is None else slice(None), 0 if j is None else slice(None)]
        for a, i, j in zip(args, outer, inner, strict=True)
    ]

    def nested(function):
        return jax.vmap(jax.vmap(function, inner), outer)

    found = run(nested(region(program)), *args, lanes=4)
    assert_same(found, jax.jit(nested(program))(*args), signed_zeros=False)


def branch_within_a_branch(x, p, q):
    """The inner branch must not overwrite `x`, which the outer one hands on."""
    x = x * 2

    def first():
        return x, lax.cond(q, lambda: x + 1, lambda: x) * 3

    return lax.cond(p, lambda: (jnp.full_like(x, 5), -jnp.ones_like(x)), first)


def index_that_cannot_be_negative(x, p, q):
    """LLVM 14 gets the test of its sign wrong."""
    pair = jnp.where(p, x[:2], -x[:2])
    return x[jnp.argmax(pair)], jnp.abs(jnp.argmin(pair)), jnp.abs(x[0].astype(int) & 3)


def rotating_carry(x, p, q):
    def body(state):
        count, a, b, c, same = state
        return count + 1, b, c + same, a, same

    passes = 2 * p.astype(int) + q.astype(int)
    return lax.while_loop(lambda s: s[0] < passes, body, (0, x, x + 1, x * x, x - 1))


def branch_on_a_value_from_outside_its_loop(x, p, q):
    fixed = x + 1

    def body(total, k):
        return total + lax.cond((k % 2 == 0) == p, lambda: total, lambda: fixed), total

    return lax.scan(body, x, jnp.arange(20))


def loop_that_only_ends_in_its_branch(x, p, q):
    step = jnp.where(p, 1, 0)
    return lax.cond(p, lambda: lax.while_loop(lambda k: k < 3, lambda k: k + step, 0), lambda: -1)


CONTROL_FLOW = (
    branch_within_a_branch,
    index_that_cannot_be_negative,
    rotating_carry,
    branch_on_a_value_from_outside_its_loop,
    loop_that_only_ends_in_its_branch,
)


@pytest.mark.parametrize("lanes", [1, 4])
@pytest.mark.parametrize("function", CONTROL_FLOW)
def test_control_flow(function, lanes):
    k = np.arange(7)
    args = np.arange(21.0).reshape(7, 3), k % 2 == 0, k % 4 < 2
    assert_same(in_lanes(function, *args, lanes=lanes), by_xla(function, *args))
