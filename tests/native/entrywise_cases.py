"""Every entrywise primitive, with what NumPy makes of it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from differential import DTYPES
from jax import lax
from jax._src.ad_util import add_jaxvals
from scipy import special


class Case(NamedTuple):
    kinds: str  # Of the dtypes that it takes.
    arity: int
    function: Callable
    in_numpy: Callable
    ulps: int = 0  # If any, NumPy is the judge, since XLA has its own approximations.


def _round_away(a):
    return np.where(np.abs(a) < 0.5, np.trunc(a), np.copysign(np.floor(np.abs(a) + 0.5), a))


def _extreme(pick, sign):
    return lambda a, b: np.where((a == b) & (np.signbit(a) == sign), a, pick(a, b))


_max, _min = _extreme(np.maximum, False), _extreme(np.minimum, True)
_LIBRARY = "acos acosh asin asinh atan atanh cbrt cos cosh exp exp2 expm1 log log1p sin sinh tan"
_COMPARISONS = {"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal}
_COMPARISONS |= {"gt": np.greater, "ge": np.greater_equal}

CASES = {
    **{name: Case("f", 1, getattr(lax, name), getattr(np, name), 4) for name in _LIBRARY.split()},
    **{name: Case("fiub", 2, getattr(lax, name), test) for name, test in _COMPARISONS.items()},
    **{
        f"to {dtype}": Case(
            "fiub",
            1,
            partial(lax.convert_element_type, new_dtype=dtype),
            partial(np.asarray, dtype=dtype),
        )
        for dtype in DTYPES
    },
    **{
        f"power {y}": Case("fiu", 1, partial(lax.integer_pow, y=y), lambda a, y=y: a**y)
        for y in (0, 1, 2, 3, 6)
    },
    "power -1": Case("f", 1, partial(lax.integer_pow, y=-1), lambda a: 1 / a),
    "power -2": Case("f", 1, partial(lax.integer_pow, y=-2), lambda a: 1 / (a * a)),
    "tanh": Case("f", 1, lax.tanh, np.tanh, 4),
    "erf": Case("f", 1, lax.erf, special.erf, 4),
    "erfc": Case("f", 1, lax.erfc, special.erfc, 4),
    "logistic": Case("f", 1, lax.logistic, special.expit, 4),
    "rsqrt": Case("f", 1, lax.rsqrt, lambda a: 1 / np.sqrt(a), 2),
    "atan2": Case("f", 2, lax.atan2, np.atan2, 4),
    "pow": Case("f", 2, lax.pow, np.pow, 4),
    "sqrt": Case("f", 1, lax.sqrt, np.sqrt),
    "ceil": Case("f", 1, lax.ceil, np.ceil),
    "floor": Case("f", 1, lax.floor, np.floor),
    "round away": Case("f", 1, lax.round, _round_away),
    "round even": Case("f", 1, jnp.rint, np.rint),
    "is_finite": Case("f", 1, lax.is_finite, np.isfinite),
    "abs": Case("fi", 1, lax.abs, np.abs),
    "neg": Case("fiu", 1, lax.neg, np.negative),
    "sign": Case("fiu", 1, lax.sign, lambda a: np.copysign(np.sign(a), a)),
    "square": Case("fiu", 1, lax.square, np.square),
    "add": Case("fiu", 2, lax.add, np.add),
    "add_any": Case("fiu", 2, add_jaxvals, np.add),
    "sub": Case("fiu", 2, lax.sub, np.subtract),
    "mul": Case("fiu", 2, lax.mul, np.multiply),
    "div": Case("fiu", 2, lax.div, np.divide),
    "rem": Case("fiu", 2, lax.rem, np.fmod),
    "max": Case("fiub", 2, lax.max, _max),
    "min": Case("fiub", 2, lax.min, _min),
    "clamp from below": Case(
        "fiu", 2, lambda a, b: lax.clamp(b, a, a), lambda a, b: _min(_max(a, b), a)
    ),
    "clamp to three": Case(
        "fiu",
        2,
        lambda a, b: lax.clamp(b, a, a.dtype.type(3)),
        lambda a, b: _min(_max(a, b), a.dtype.type(3)),
    ),
    "select": Case(
        "fiub", 2, lambda a, b: lax.select(a < b, a, b), lambda a, b: np.where(a < b, a, b)
    ),
    "not": Case("iub", 1, lax.bitwise_not, np.invert),
    "and": Case("iub", 2, lax.bitwise_and, np.bitwise_and),
    "or": Case("iub", 2, lax.bitwise_or, np.bitwise_or),
    "xor": Case("iub", 2, lax.bitwise_xor, np.bitwise_xor),
    "shift_left": Case("iu", 2, lax.shift_left, np.left_shift),
    "shift arithmetic": Case("iu", 2, lax.shift_right_arithmetic, np.right_shift),
    "shift logical": Case("iu", 2, lax.shift_right_logical, np.right_shift),
}
if hasattr(lax, "one_minus_square"):
    CASES["one_minus_square"] = Case("f", 1, lax.one_minus_square, lambda a: (1 + a) * (1 - a))


def cases_for(dtype):
    return {name: case for name, case in CASES.items() if np.dtype(dtype).kind in case.kinds}


def entrywise(a, b):
    cases = cases_for(a.dtype).items()
    return {name: case.function(*(a, b)[: case.arity]) for name, case in cases}
