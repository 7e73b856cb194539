"""Primitives that work on each entry alone, with XLA's results where C leaves them undefined.

Both kinds of graph use these rules.
"""

from typing import TypeVar

import numpy as np

from ..arrays.views import View
from ..graph.nodes import BOOL, Cells
from ..zeros import STRUCTURAL_ZEROS
from .context import Builder, Context, Rule, StepContext

A = TypeVar("A", Cells, View)


def convert(graph: Builder[A], a: A, dtype: np.dtype) -> A:
    if not a.size or graph.dtype(a) == dtype:
        return a
    if dtype == BOOL:
        return graph.map("ne", a, _like(graph, a, 0))
    return graph.map("convert", a, dtype=dtype)


def is_nan(graph: Builder[A], a: A) -> A:
    return graph.map("ne", a, a)


def is_finite(graph: Builder[A], a: A) -> A:
    return graph.map("lt", graph.map("abs", a), _like(graph, a, np.inf))


def _like(graph: Builder[A], a: A, value: float) -> A:
    return graph.constant(value, graph.dtype(a))


def _itself(at: StepContext[Builder[A], A], *operands: A) -> A:
    return at.graph.map(at.step.name, *operands)


def _add(at: Context, a: Cells, b: Cells) -> Cells:
    """XLA drops an array of zeros from a sum, although -0 + 0 is +0."""
    graph = at.graph
    has_zeros = any(np.count_nonzero(graph.is_zero(x)) == x.size for x in (a, b))
    return graph.map("add_any" if has_zeros else "add", a, b)


def _divide(at: StepContext[Builder[A], A], a: A, b: A) -> A:
    """An integer division that would trap has a result all the same."""
    graph, name = at.graph, at.step.name
    if at.dtype.kind == "f":
        return graph.map(name, a, b)
    traps = by_zero = graph.map("eq", b, _like(graph, b, 0))
    all_ones = graph.map("not", _like(graph, b, 0))
    if at.dtype.kind == "i":
        is_least = graph.map("eq", a, _like(graph, a, np.iinfo(at.dtype).min))
        traps = graph.map("or", traps, graph.map("and", is_least, graph.map("eq", b, all_ones)))
    safe = graph.map(name, a, graph.map("select", traps, _like(graph, b, 1), b))
    return graph.map("select", by_zero, all_ones if name == "div" else a, safe)


def _shift(at: StepContext[Builder[A], A], a: A, count: A) -> A:
    """A count of all the bits or more, or a negative one, shifts everything out."""
    graph, name, size = at.graph, at.step.name, at.dtype.itemsize
    is_arithmetic, unsigned = name == "shift_right_arithmetic", np.dtype(f"u{size}")
    dtype = np.dtype(f"i{size}") if is_arithmetic else unsigned
    count = convert(graph, count, unsigned)
    limited = graph.map("min", count, graph.constant(8 * size - 1, unsigned))
    operands = convert(graph, a, dtype), convert(graph, limited, dtype)
    shifted = graph.map("shift_left" if name == "shift_left" else "shift_right", *operands)
    if not is_arithmetic:
        fits = graph.map("eq", count, limited)
        shifted = graph.map("select", fits, shifted, graph.constant(0, dtype))
    return convert(graph, shifted, at.dtype)


def _sign(at: StepContext[Builder[A], A], a: A) -> A:
    graph, zero = at.graph, at.graph.constant(0, at.dtype)
    rest = a
    if at.dtype.kind != "u":
        rest = graph.map("select", graph.map("lt", a, zero), _like(graph, a, -1), a)
    return graph.map("select", graph.map("gt", a, zero), _like(graph, a, 1), rest)


def _reciprocal(graph: Builder[A], a: A) -> A:
    return graph.map("div", _like(graph, a, 1), a)


def _logistic(at: StepContext[Builder[A], A], a: A) -> A:
    graph = at.graph
    odds = graph.map("exp", graph.map("neg", a))
    return _reciprocal(graph, graph.map("add", odds, _like(graph, a, 1)))


def _one_minus_square(at: StepContext[Builder[A], A], a: A) -> A:
    graph, one = at.graph, _like(at.graph, a, 1)
    return graph.map("mul", graph.map("add", one, a), graph.map("sub", one, a))


def _select(at: StepContext[Builder[A], A], which: A, *cases: A) -> A:
    graph, chosen = at.graph, cases[0]
    if len(cases) == 2 and graph.dtype(which) == BOOL:
        if which.size == 1 and graph.are_constant(which):
            return cases[graph.values(which).item()]
        return graph.map("select", which, cases[1], cases[0])
    for number, case in enumerate(cases[1:], 1):
        chosen = graph.map(
            "select", graph.map("ge", which, _like(graph, which, number)), case, chosen
        )
    return chosen


def _named(at: Context, a: Cells) -> Cells:
    if at.params["name"] != STRUCTURAL_ZEROS:
        return a
    return np.where(at.graph.is_zero(a), at.graph.structural_zero(at.dtype), a)


_SAME = "abs add_any and ceil eq floor ge gt le lt max min mul ne neg not or sqrt sub xor"
_LIBRARY = "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p"
_LIBRARY += " sin sinh tan tanh"
RULES: dict[str, Rule] = {
    **dict.fromkeys(f"{_SAME} {_LIBRARY}".split(), _itself),
    **dict.fromkeys(("shift_left", "shift_right_arithmetic", "shift_right_logical"), _shift),
    "add": _add,
    "clamp": lambda at, low, a, high: at.graph.map("min", at.graph.map("max", a, low), high),
    "convert_element_type": lambda at, a: convert(at.graph, a, at.dtype),
    "div": _divide,
    "is_finite": lambda at, a: is_finite(at.graph, a),
    "logistic": _logistic,
    "name": _named,
    "one_minus_square": _one_minus_square,
    "rem": _divide,
    "round": lambda at, a: at.graph.map(
        "round_even" if at.params["rounding_method"] else "round_away", a
    ),
    "rsqrt": lambda at, a: _reciprocal(at.graph, at.graph.map("sqrt", a)),
    "select_n": _select,
    "sign": _sign,
    "square": lambda at, a: at.graph.map("mul", a, a),
}
