"""Reductions, each of which joins the loop that makes its terms."""

import math
from collections.abc import Sequence

import numpy as np

from ...rules.entrywise import convert, is_nan
from ...rules.reductions import OPERATIONS
from ..graph import Graph
from ..views import View
from .context import Context, Rule

_LONG = 256  # A running sum of more terms is kept in float64, so that its rounding stays small.


def total(graph: Graph, a: View, axes: Sequence[int]) -> View:
    is_long = a.dtype.kind == "f" and math.prod(a.shape[k] for k in axes) > _LONG
    terms = convert(graph, a, np.dtype(np.float64) if is_long and a.size else a.dtype)
    return convert(graph, graph.reduce("add_any", terms, axes), a.dtype)


def _reduction(at: Context, a: View) -> View:
    return at.graph.reduce(OPERATIONS[at.step.name.removeprefix("reduce_")], a, at.params["axes"])


def _position_of_extreme(at: Context, a: View) -> View:
    """A tie goes to the earlier entry, and NaN beats all numbers."""
    graph, (axis,) = at.graph, at.params["axes"]
    others, length = [k for k in range(len(a.shape)) if k != axis], a.shape[axis]
    extreme = graph.reduce(at.step.name.removeprefix("arg"), a, [axis]).spread(a.shape, others)
    wins = graph.map("or", graph.map("eq", a, extreme), is_nan(graph, a))
    positions = graph.counting(length, at.dtype).spread(a.shape, [axis])
    winners = graph.map("select", wins, positions, graph.constant(length - 1, at.dtype))
    return graph.reduce("min", winners, [axis])


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _reduction for name in OPERATIONS},
    "reduce_sum": lambda at, a: total(at.graph, a, at.params["axes"]),
    **dict.fromkeys(("argmax", "argmin"), _position_of_extreme),
}
