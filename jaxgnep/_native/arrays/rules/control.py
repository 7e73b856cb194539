"""Branches and loops. They hand their arrays on by reference."""

from collections.abc import Callable, Sequence

import numpy as np

from ...._program.table import scan_counts
from ...graph.nodes import BOOL, INDEX
from ...rules import entrywise
from ..graph import Graph
from ..nodes import Block, Switch, While
from ..views import Buffer, View
from .context import Context, Rule
from .indexing import take

_COUNTER = np.dtype(np.int64)
_WORTH_A_BRANCH = 2048  # Entries. Choosing between two such arrays is quicker than copying one.


def _switch(graph: Graph, index: View, branches: Sequence[Callable[[], list[View]]]) -> list[View]:
    blocks, found = [], []
    for branch in branches:
        with graph.scope(is_loop=False) as nodes:
            found.append(branch())
            blocks.append(Block(nodes, list(map(graph.whole, found[-1])), []))
    results = [graph.variable(a.shape, a.dtype) for a in found[0]]
    graph.nodes.append(Switch(index, blocks, [each.buffer for each in results]))

    def chosen(new: View, first: View, *others: View) -> View:
        return first if not new.size or (others and set(others) == {first}) else new

    return list(map(chosen, results, *found))


def _cond(at: Context, *operands: View) -> list[View]:
    graph, index, count = at.graph, operands[0], len(at.step.bodies)
    if graph.are_constant(index):
        chosen = int(graph.values(index))
        return at.run(chosen if 0 <= chosen < count else -1, operands)
    branches = [lambda k=k: at.run(k, operands) for k in range(count)]
    return _switch(graph, entrywise.convert(graph, index, INDEX), branches)


def _select(at: Context, which: View, *cases: View) -> View | list[View]:
    graph, is_one_choice = at.graph, which.is_uniform and which.dtype == BOOL and len(cases) == 2
    are_stored = all(a.is_whole and a.size >= _WORTH_A_BRANCH for a in cases)
    if not (is_one_choice and are_stored) or graph.are_constant(which):
        return entrywise.RULES["select_n"](at, which, *cases)
    index = entrywise.convert(graph, which.axes(()), INDEX)
    branches = [lambda a=a: [a] for a in cases]
    return graph.once((index, cases), [index, *cases], lambda: _switch(graph, index, branches))


def _loop(graph: Graph, first: list[View], body: Callable[..., list[View]]) -> list[View]:
    """The first of the values that it carries says whether to go on."""

    def buffers(goes_on: View, *rest: View) -> list[Buffer]:
        return list(map(graph.whole, [entrywise.convert(graph, goes_on, INDEX), *rest]))

    begin = buffers(*first)
    first = [View.of(begin[0], ()), *first[1:]]
    with graph.scope(is_loop=True) as nodes:
        carry = [graph.variable(a.shape, a.dtype) for a in first]
        block = Block(nodes, buffers(*body(*carry)), [a.buffer for a in carry])
    results = [graph.variable(a.shape, a.dtype) for a in first]
    graph.nodes.append(While(begin, block, [each.buffer for each in results]))
    return results[1:]


def _while(at: Context, *operands: View) -> list[View]:
    constants, first = operands[: -len(at.types)], operands[-len(at.types) :]

    def with_test(carry: Sequence[View]) -> list[View]:
        return [*at.run(0, [*constants, *carry]), *carry]

    def body(_: View, *carry: View) -> list[View]:
        return with_test(at.run(1, [*constants, *carry]))

    # In a branch, so that the work that leaves the loop is not done for a loop that never runs.
    graph, begin = at.graph, with_test(first)
    index = entrywise.convert(graph, begin[0], INDEX)
    if graph.are_constant(index):
        return _loop(graph, begin, body)
    return _switch(graph, index, [lambda: list(first), lambda: _loop(graph, begin, body)])


def _scan(at: Context, *operands: View) -> list[View]:
    graph, (fixed, carried), length = at.graph, scan_counts(at.params), at.params["length"]
    first, stacks = operands[fixed : fixed + carried], operands[fixed + carried :]
    step, start, end = (-1, length - 1, -1) if at.params["reverse"] else (1, 0, length)

    def row(stack: View, counter: View) -> tuple[View, View]:
        offset = graph.map("mul", counter, graph.constant(stack.strides[0], counter.dtype))
        return stack.axes(range(1, len(stack.shape))), offset

    def with_row(stack: View, counter: View, value: View) -> View:
        if not stack.size:
            return stack
        window, offset = row(result := graph.overwritable(stack), counter)
        graph.put("set", window, value, offset)
        return result

    def body(_: View, counter: View, *carry: View) -> list[View]:
        entries = (take(graph, *row(stack, counter)) for stack in stacks)
        results = at.run(0, [*operands[:fixed], *carry[:carried], *entries])
        pairs = zip(carry[carried:], results[carried:], strict=True)
        stored = [with_row(stack, counter, value) for stack, value in pairs]
        counter = graph.map("add", counter, graph.constant(step, _COUNTER))
        goes_on = graph.map("ne", counter, graph.constant(end, _COUNTER))
        return [goes_on, counter, *results[:carried], *stored]

    zeros = [graph.constant(0, kind.dtype).broadcast(kind.shape) for kind in at.types[carried:]]
    counters = graph.constant(length > 0, BOOL), graph.constant(start, _COUNTER)
    return _loop(graph, [*counters, *first, *zeros], body)[1:]


RULES: dict[str, Rule] = {"cond": _cond, "scan": _scan, "select_n": _select, "while": _while}
