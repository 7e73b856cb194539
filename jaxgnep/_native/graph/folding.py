"""What can be worked out from constant operands, before the program runs.

Only identities that hold for NaN and infinity are used, so `0 * x` stays. A *structural* zero is
different: it stands for an entry that a sparse matrix would not store, and its products vanish.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Int
from scipy import special

from .nodes import BOOL, Operation

# What is known of a cell. An integer's zero is structural, since all its products do vanish.
VARIABLE, CONSTANT, ONE, ZERO, STRUCTURAL = range(5)
# What becomes of an entry, besides being one of its operands.
COMPUTE, EVALUATE, VANISH = -1, -2, -3


@functools.cache
def actions(operation: Operation, arity: int) -> Int[np.ndarray, "..."]:
    """Indexed by what is known of each operand: one of the three above, or an operand's number."""
    name, every = operation.name, slice(None)
    table = np.full((STRUCTURAL + 1,) * arity, COMPUTE, np.int8)
    table[(slice(CONSTANT, None),) * arity] = EVALUATE
    if operation.result.kind == "b" and name == "or":
        table[ONE, every], table[every, ONE] = 0, 1
    if name in ("add_any", "sub"):
        table[every, ZERO] = 0
    if name == "add_any":
        table[ZERO, every] = 1
    if name in ("add", "add_any", "or", "sub", "xor"):
        table[every, STRUCTURAL] = 0
        table[ZERO, STRUCTURAL] = VANISH
    if name in ("add", "add_any", "or", "xor"):
        table[STRUCTURAL, every] = 1
        table[STRUCTURAL, ZERO] = VANISH
    if name == "mul" or (operation.result.kind == "b" and name == "and"):
        table[every, ONE], table[ONE, every] = 0, 1
        table[every, STRUCTURAL] = table[STRUCTURAL, every] = VANISH
    if name in ("div", "pow"):
        table[every, ONE] = 0
    if name in ("abs", "div", "neg") or (name == "convert" and operation.source.kind == "f"):
        table[STRUCTURAL] = VANISH
    if name == "select":
        table[VARIABLE, ZERO:, STRUCTURAL] = table[VARIABLE, STRUCTURAL, ZERO:] = VANISH
        table[ONE], table[STRUCTURAL] = 1, 2
    return table


def evaluate(operation: Operation, *values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        if operation.name == "convert":
            return _convert(values[0], operation.result)
        return _FUNCTIONS[operation.name](*values).astype(operation.result)


def identity(name: str, dtype: np.dtype) -> Any:
    """What an operation combines with any value to give that value."""
    if name in ("add_any", "or"):
        return 0
    if name == "mul" or dtype == BOOL:
        return int(name != "max")
    if name == "and":
        return ~np.zeros((), dtype)
    if dtype.kind == "f":
        return -np.inf if name == "max" else np.inf
    return np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max


def _convert(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """As XLA does, a float that is out of an integer's range saturates, and NaN gives zero."""
    if values.dtype.kind != "f" or dtype.kind not in "iu":
        return values.astype(dtype)
    info = np.iinfo(dtype)
    is_high, is_inside = values >= float(info.max), values > float(info.min)
    inside = np.where(is_inside & ~is_high, values, 0).astype(dtype)
    inside[is_high], inside[values <= float(info.min)] = info.max, info.min
    return inside


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _extreme(pick: np.ufunc, merge_zeros: np.ufunc) -> Callable[..., np.ndarray]:
    """NumPy does not order the two zeros."""

    def function(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        bits = merge_zeros(*(each.view(f"u{a.itemsize}") for each in (a, b)))
        return np.where(a == b, bits.view(a.dtype), pick(a, b))

    return function


def _round_away(a: np.ndarray) -> np.ndarray:
    whole = np.trunc(a)
    return np.where(np.abs(a - whole) >= 0.5, whole + np.sign(a), whole)


_SAME_NAMES = "abs add cbrt ceil cos cosh exp exp2 expm1 floor log log1p sin sinh sqrt tan tanh"
_SAME_NAMES += " acos acosh asin asinh atan atan2 atanh pow"
_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in _SAME_NAMES.split()},
    "add_any": np.add,
    "and": np.bitwise_and,
    "div": _divide,
    "eq": np.equal,
    "erf": special.erf,
    "erfc": special.erfc,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": _extreme(np.maximum, np.bitwise_and),
    "min": _extreme(np.minimum, np.bitwise_or),
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "round_away": _round_away,
    "round_even": np.rint,
    "select": np.where,
    "shift_left": np.left_shift,
    "shift_right": np.right_shift,  # Arithmetic if the type has a sign.
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
