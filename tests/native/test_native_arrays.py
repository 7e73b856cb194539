"""Moves, reductions, products, indexing and control flow, each against XLA."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from array_cases import FAMILIES, arrays, gathers, indices, products, reductions, scatters
from differential import (
    DTYPES,
    INTEGERS,
    WIDTHS,
    alone,
    assert_same,
    by_xla,
    in_lanes,
    needs_native_code,
    row,
)

pytestmark = needs_native_code


def check(function, dtype, index_dtype, lanes, signed_zeros):
    """With operands that are all arguments, partly constants, and all constants."""
    x, i = arrays(dtype), indices(index_dtype)
    # In some modes JAX wraps an index to int32, which may bring a wild one back within range.
    is_wrapped = getattr(function, "func", function) in (gathers, scatters)
    tame = np.clip(i, -(2**31) if i.dtype.kind == "i" else 0, 2**31 - 1)
    expected = by_xla(function, x, tame if is_wrapped else i)
    same = partial(assert_same, signed_zeros=signed_zeros)
    same(in_lanes(function, x, i, lanes=lanes), expected)
    same(alone(lambda x: function(x, jnp.asarray(i[2])), x[2]), row(expected, 2))
    same(alone(lambda: function(jnp.asarray(x[3]), jnp.asarray(i[3]))), row(expected, 3))


def combinations():
    """Each family is quick with one of the floats, and with one of the other dtypes."""
    for k, family in enumerate(FAMILIES):
        for n, dtype in enumerate(DTYPES):
            is_quick = n in (k % 2, 2 + k % 5)
            values = family, dtype, INTEGERS[(k + n) % 4], WIDTHS[(k + 3 * n) % 4]
            yield pytest.param(*values, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("family", "dtype", "index_dtype", "lanes"), list(combinations()))
def test_a_family_of_primitives(family, dtype, index_dtype, lanes):
    has_sums = family in (reductions, products, scatters)
    check(family, dtype, index_dtype, lanes, signed_zeros=not has_sums)


@pytest.mark.slow
@pytest.mark.parametrize("index_dtype", INTEGERS)
@pytest.mark.parametrize("function", [gathers, partial(scatters, every=1)])
def test_every_way_of_indexing(function, index_dtype):
    check(function, "float64", index_dtype, 4, signed_zeros=function is gathers)
