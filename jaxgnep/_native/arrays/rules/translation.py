"""A flat program as a graph of arrays."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...._program.flat import Program, Step
from ...rules import entrywise, translation
from ...rules.context import translated
from ..graph import Graph
from ..nodes import Block, pruned
from ..views import View
from . import control, indexing, lapack, moves, on_the_host, reductions
from .context import Context, Rule

_LARGEST_WHOLE = 8  # A constant whole exponent up to this size is worked out by multiplying.


def _multiplied(graph: Graph, a: View, exponent: int) -> View:
    power, left = graph.constant(1, a.dtype), abs(exponent)
    while left:
        power = graph.map("mul", power, a) if left % 2 else power
        a, left = graph.map("mul", a, a), left // 2
    return power if exponent >= 0 else graph.map("div", graph.constant(1, a.dtype), power)


def _power(at: Context, a: View, b: View) -> View:
    graph, b = at.graph, entrywise.convert(at.graph, b, at.dtype)
    exponent = graph.values(b).flat[0] if graph.are_constant(b) and b.is_uniform else -1
    if exponent in range(_LARGEST_WHOLE + 1):
        return _multiplied(graph, a, int(exponent))
    return graph.map("pow", a, b)


RULES: dict[str, Rule] = {
    **entrywise.RULES,
    **control.RULES,
    **indexing.RULES,
    **lapack.RULES,
    **moves.RULES,
    **on_the_host.RULES,
    **reductions.RULES,
    **dict.fromkeys(("empty", "empty2"), lambda at: at.graph.constant(0, at.dtype)),
    "add": lambda at, a, b: at.graph.map("add_any", a, b),
    "integer_pow": lambda at, a: _multiplied(at.graph, a, at.params["y"]),
    "name": lambda at, a: a,
    "platform_index": translation.RULES["platform_index"],
    "pow": _power,
}


def block_of(program: Program) -> tuple[Block, list[View], list[View]]:
    """With its arguments and its results. There must be no `obstacle`."""
    graph, types = Graph(), (program.types[slot] for slot in program.inputs)
    arguments = [graph.variable(kind.shape, kind.dtype) for kind in types]
    results = _translate(graph, program, arguments)
    buffers = [each.buffer for each in results if each.size]
    return pruned(Block(graph.nodes, buffers, [])), arguments, results


def _translate(graph: Graph, program: Program, arguments: Sequence[View]) -> list[View]:
    def apply(step: Step, operands: Iterator[View]) -> list[View]:
        types = [program.types[slot] for slot in step.outputs]
        if not any(math.prod(kind.shape) for kind in types):
            return [graph.constant(np.zeros(kind.shape), kind.dtype) for kind in types]
        rule = RULES.get(step.name) or translation.BY_KIND[step.kind]
        results = rule(Context(graph, program, step, _translate), *operands)
        results = results if isinstance(results, list) else [results]
        assert [each.dtype for each in results] == [kind.dtype for kind in types], step.name
        return [each.broadcast(kind.shape) for each, kind in zip(results, types, strict=True)]

    return translated(graph, program, arguments, apply)
