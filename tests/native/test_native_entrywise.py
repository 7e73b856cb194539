"""Entrywise primitives on all pairs of special values."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differential import (
    DTYPES,
    FLOATS,
    WIDTHS,
    alone,
    are_same,
    assert_same,
    in_lanes,
    needs_native_code,
    special_values,
)
from entrywise_cases import cases_for, entrywise
from jax import lax

from jaxgnep._native.zeros import with_structural_zeros

pytestmark = needs_native_code


def pairs(dtype):
    return np.meshgrid(*[special_values(dtype)] * 2, indexing="ij")


def is_subnormal(a):
    if a.dtype.kind != "f":
        return np.zeros(a.shape, bool)
    return (a != 0) & (np.abs(a) < np.finfo(a.dtype).tiny)


def flushed(a):
    return np.where(is_subnormal(a), np.copysign(0, a).astype(a.dtype), a)


@functools.cache
def answers(dtype):
    """For each case, the accepted results, each with the entries at which it is.

    XLA takes a subnormal number for zero when it computes, but not when it folds constants. So for
    such an operand, NumPy's result is accepted too, with the operand flushed or not.
    """
    operands = pairs(dtype)
    found = jax.device_get(jax.jit(entrywise)(*operands))
    accepted = {name: [(result, True)] for name, result in found.items()}
    for name, case in cases_for(dtype).items() if dtype in FLOATS else ():
        own = operands[: case.arity]
        applies = True if case.ulps else np.any(list(map(is_subnormal, own)), axis=0)
        accepted[name] = [] if case.ulps else accepted[name]
        for given in itertools.product(*((a, flushed(a)) for a in own)):
            with np.errstate(all="ignore"):
                exact = case.in_numpy(*(a.astype(float) if case.ulps else a for a in given))
                accepted[name].append((exact.astype(found[name].dtype), applies))
    return accepted


def check(found, dtype, ignored=False):
    faults, (a, b) = [], pairs(dtype)
    for name, case in cases_for(dtype).items():
        result, is_right = flushed(found[name]), np.full(a.shape, ignored)
        for answer, applies in answers(dtype)[name]:
            assert (result.shape, result.dtype) == (answer.shape, answer.dtype), name
            answer = flushed(answer)
            is_close = are_same(result, answer, signed_zeros=name != "add_any")
            if case.ulps:
                with np.errstate(all="ignore"):
                    bound = case.ulps * np.finfo(dtype).eps * np.abs(answer)
                    is_close |= (np.abs(result - answer) < bound) & np.isfinite(answer)
                # A rounding error below the least normal number is flushed to zero.
                is_close |= (np.abs(answer) == np.finfo(dtype).tiny) & (result == 0)
            is_right |= is_close & applies
        for at in map(tuple, np.argwhere(~is_right)[:: len(a) if case.arity == 1 else 1][:4]):
            faults.append(
                f"{name}({a[at]}, {b[at]}) is {result[at]}, not {answers(dtype)[name][0][0][at]}"
            )
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("dtype", DTYPES)
def test_long_arrays(dtype):
    check(alone(entrywise, *pairs(dtype)), dtype)


@pytest.mark.parametrize(
    "lanes", [pytest.param(n, marks=[pytest.mark.slow] * (n in (2, 8))) for n in WIDTHS]
)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_scalar_in_each_lane(dtype, lanes):
    a, b = pairs(dtype)
    found = in_lanes(entrywise, a.ravel(), b.ravel(), lanes=lanes)
    check({name: result.reshape(a.shape) for name, result in found.items()}, dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_constants(dtype):
    check(alone(lambda: entrywise(*map(jnp.asarray, pairs(dtype)))), dtype)


@pytest.mark.parametrize("constant", [0, 1])
@pytest.mark.parametrize("dtype", DTYPES)
def test_one_operand_is_constant(dtype, constant):
    values = special_values(dtype)

    def function(x):
        return entrywise(
            *[jnp.asarray(values), jnp.full(values.shape, x)][:: -1 if constant else 1]
        )

    found = in_lanes(function, values)
    check(found if constant else {name: result.T for name, result in found.items()}, dtype)


@pytest.mark.parametrize("dtype", FLOATS)
def test_bounds_that_are_scalar_constants(dtype):
    values = special_values(dtype)
    values = values[~is_subnormal(values)]

    def function(x, bounds=values):
        return [[f(x, c), f(c, x)] for c in bounds for f in (lax.max, lax.min)]

    assert_same(in_lanes(function, values), jax.jit(function)(values, values))


@pytest.mark.parametrize("exponent", ["int32", "int64"])
@pytest.mark.parametrize("dtype", FLOATS)
def test_a_power_with_an_integer_exponent(dtype, exponent):
    bases = np.array([0, -0.0, 1, -1, 2, -0.5, np.inf, -np.inf, np.nan], dtype)
    a, b = np.meshgrid(bases, np.arange(-3, 4, dtype=exponent))
    assert_same(in_lanes(lax.pow, a, b), jax.jit(lax.pow)(a, b))


@pytest.mark.parametrize("dtype", FLOATS)
def test_powers_with_few_constant_exponents(dtype):
    """Those that differ by a whole number, to within their rounding, share one call of `pow`."""
    exponents = [0.5, -0.5, 1.5, -2.5, -0.3, 0.7, 1.7, -1.3, 5.7, 0, 1, 2, 3, -1, -2, -3]
    exponents, bases = np.array(exponents, dtype), special_values(dtype)
    bases = bases[~is_subnormal(bases)]

    def function(x):
        return jnp.stack([x**y for y in exponents]), lax.pow(jnp.full(16, x), exponents)

    with np.errstate(all="ignore"):
        exact = flushed((bases[:, None].astype(float) ** exponents.astype(float)).astype(dtype))
        moved = np.abs(np.log(np.abs(bases[:, None])) * np.spacing(exponents)) * (
            exponents % 0.5 > 0
        )
        bound = (4 * np.finfo(dtype).eps + moved) * np.abs(exact)
        for found in in_lanes(function, bases):
            is_close = (np.abs(found - exact) < bound) & np.isfinite(exact)
            assert_same(np.where(is_close, exact, found), exact)


def test_only_structural_zeros_make_a_product_vanish():
    zeros, x = np.zeros(20), np.array([np.inf, np.nan])

    def function(x):
        plain = {
            "given": jnp.asarray(zeros[0]),
            "sum": jnp.sum(zeros),
            "empty sum": jnp.sum(x[:0]),
            "empty product": x[:0] @ x[:0],
            "product": jnp.dot(zeros[:19], np.ones(19)),
            "cancelled": jnp.dot(np.array([1.0, -1] * 9 + [0]), np.ones(19)),
            "scattered": jnp.zeros(2).at[np.array([0, 0, 1])].add(zeros[:3])[1],
            "converted": jnp.zeros((), int).astype(float),
        }
        marked = with_structural_zeros(jnp.array([[0.0, 0], [0, 2]]))
        products = {name: zero * x for name, zero in plain.items()}
        return products | {"mean": jnp.mean(x[:0])}, marked @ x[::-1]

    plain, marked = alone(function, x)
    assert [name for name, result in plain.items() if not np.isnan(result).all()] == []
    assert_same(marked, np.array([0, np.inf]))
