"""Powers. A power law and its derivatives share one call of `pow`, which is the dearest of all."""

import math

import numpy as np

from ..graph.graph import Graph
from ..graph.nodes import Cells
from .context import Context, Rule
from .entrywise import convert

_EXACT_BASES = 2, 4, 16  # A product with their logarithms has no rounding.
_LARGEST = 6  # A constant exponent up to this size is split into a whole part and a fraction,
_MOST_EXPONENTS = 16  # if an array has no more distinct ones.


def _integer_power(at: Context, a: Cells) -> Cells:
    graph, exponent, one = at.graph, abs(at.params["y"]), at.graph.constant(1, at.dtype)
    power = np.full(a.shape, one)
    while exponent:
        power = graph.map("mul", power, a) if exponent % 2 else power
        a, exponent = graph.map("mul", a, a) if exponent > 1 else a, exponent // 2
    return power if at.params["y"] >= 0 else graph.map("div", one, power)


def _power(at: Context, a: Cells, b: Cells) -> Cells:
    graph = at.graph
    a, b = np.broadcast_arrays(a, convert(graph, b, at.dtype))
    if graph.are_constant(a) and np.isin(bases := graph.values(a), _EXACT_BASES).all():
        return graph.map("exp2", graph.map("mul", b, graph.constant(np.log2(bases), at.dtype)))
    if graph.are_constant(a) or not graph.are_constant(b):
        return graph.map("pow", a, b)
    exponents = graph.values(b)
    distinct, which = np.unique(exponents, return_inverse=True)
    if len(distinct) > _MOST_EXPONENTS or not np.all(np.abs(distinct) <= _LARGEST):
        return graph.map("pow", a, b)
    fractions = np.array([_fraction(graph, each) for each in distinct])[which.reshape(a.shape)]
    wholes = np.rint(exponents - fractions)
    zero, one, infinity = graph.constant([0, 1, np.inf], at.dtype)

    # A power of at most a half cannot overflow or underflow, and what follows goes one way.
    root = graph.map("pow", np.where(fractions, a, one), graph.constant(fractions, at.dtype))
    power, factor = root, np.where(fractions, graph.map("abs", a), a)
    for step in range(int(np.abs(wholes).max())):
        power = graph.map("mul", power, np.where(wholes > step, factor, one))
        power = graph.map("div", power, np.where(wholes < -step, factor, one))
    opposed = np.where(wholes * fractions < 0, root, one)  # At zero and infinity, it is NaN so far.
    power = graph.map("select", graph.map("eq", opposed, zero), infinity, power)
    return graph.map("select", graph.map("eq", opposed, infinity), zero, power)


def _fraction(graph: Graph, exponent: np.floating) -> float:
    """An earlier one, if `exponent` is that plus a whole number, to within its own rounding."""
    own = math.remainder(exponent, 1)
    for earlier in graph.fractions if own else ():
        if abs(math.remainder(float(exponent) - earlier, 1)) <= abs(np.spacing(exponent)):
            return earlier
    graph.fractions += [own] * (own != 0)
    return own


RULES: dict[str, Rule] = {"integer_pow": _integer_power, "pow": _power}
