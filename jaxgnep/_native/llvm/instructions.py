"""The instructions for each operation of a map."""

import operator
from collections.abc import Callable

from ..graph.nodes import Operation
from .assembly import EXTERNAL, Type, Value
from .host import address_of, host

_ORDERS = {"ge", "gt", "le", "lt"}
_OPERATORS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "ceil": lambda a: a.intrinsic("ceil"),
    "copy": lambda a: a,
    "eq": Value.equals,
    "floor": lambda a: a.intrinsic("floor"),
    "mul": operator.mul,
    "ne": Value.differs,
    "neg": operator.neg,
    "not": lambda a: a.binary("xor", -1),
    "or": operator.or_,
    "round_away": lambda a: a.intrinsic("round"),
    "round_even": lambda a: a.intrinsic("nearbyint"),
    "select": Value.select,
    "set": lambda old, new: new,
    "shift_left": lambda a, b: a.binary("shl", b),
    "sqrt": lambda a: a.intrinsic("sqrt"),
    "sub": operator.sub,
    "xor": lambda a, b: a.binary("xor", b),
}
# The letter for each size of vector, in the names of the x86-64 vector function ABI.
_INSTRUCTION_SETS = {64: "e", 32: "d", 16: "b"}


def apply(operation: Operation, *operands: Value) -> Value:
    name, kind, a = operation.name, operation.source.kind, operands[0]
    if name in _OPERATORS:
        return _OPERATORS[name](*operands)
    sign = "s" if kind == "i" else "u"
    if name in _ORDERS:
        return a.compare(f"o{name}", sign + name, operands[1])
    if name == "convert":
        return _convert(operation, a)
    if name == "abs":
        return abs(a) if kind in "fi" else a
    if kind != "f":
        if name in ("max", "min"):
            return a.intrinsic(sign + name, operands[1])
        shift = "ashr" if kind == "i" else "lshr"
        return a.binary(shift if name == "shift_right" else sign + name, operands[1])
    if name == "div":
        return a / operands[1]
    if name in ("max", "min"):
        return _extreme(name, *operands)
    return _library("fmod" if name == "rem" else name, *operands)


def bounded(name: str, a: Value, bound: Value, is_zero: bool) -> Value:
    """The `max` or `min` of a float and a constant that is not NaN, nor -0."""
    test = {"max": "ole" if is_zero else "olt", "min": "ogt"}[name]
    return a.compare(test, "", bound).select(bound, a)


def _extreme(name: str, a: Value, b: Value) -> Value:
    """As IEEE 754-2019 has them. The processor's own return the second of an unordered pair."""
    beats, bits = "ogt" if name == "max" else "olt", a.type.having(f"i{a.type.bits}")
    first, second = (
        x.compare(beats, "", y).select(x, y).cast("bitcast", bits) for x, y in ((a, b), (b, a))
    )
    if name == "min":
        return (first | second).cast("bitcast", a.type)
    return ((first & second) | a.compare("uno", "", b).cast("sext", bits)).cast("bitcast", a.type)


def _convert(operation: Operation, a: Value) -> Value:
    old, new = operation.source, operation.result
    kind, grows = Type.of(new, a.type.lanes), new.itemsize > old.itemsize
    if old.kind == "b":
        return a.select(a.function.constant(kind, 1), 0)
    if old.kind == new.kind == "f":
        return a.cast("fpext" if grows else "fptrunc", kind)
    if new.kind == "f":
        return a.cast("sitofp" if old.kind == "i" else "uitofp", kind)
    if old.kind == "f":
        name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{kind.suffix}.{a.type.suffix}"
        return a.function.call(name, kind, a)
    return a.cast("trunc" if not grows else "sext" if old.kind == "i" else "zext", kind)


def _library(name: str, *operands: Value) -> Value:
    """By the widest vector function that the host has, and else a lane at a time."""
    function, kind = operands[0].function, operands[0].type
    if name in ("atan2", "cbrt", "log", "pow"):  # These misread a subnormal that counts as zero.
        operands = tuple(a.equals(0).select(a * 0, a) for a in operands)
    name += "f" * (kind.bits == 32)
    size = min(kind.size, host().vector_bytes)
    lanes = 8 * size // kind.bits
    symbol = f"_ZGV{_INSTRUCTION_SETS.get(size)}N{lanes}{'v' * len(operands)}_{name}"
    if size not in _INSTRUCTION_SETS or address_of(symbol) is None:
        symbol, lanes = name, 1
    if lanes == kind.lanes:
        return function.call(EXTERNAL + symbol, kind, *operands)
    results = []
    for first in range(0, kind.lanes, lanes):
        parts = (function.vector([a.lane(first + k) for k in range(lanes)]) for a in operands)
        result = function.call(EXTERNAL + symbol, Type(kind.element, lanes), *parts)
        results += [result.lane(k) for k in range(lanes)]
    return function.vector(results)
