"""Branches and loops. A body runs if any lane needs it, and a mask says which lanes those are."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._program.table import scan_counts
from ..graph.graph import Graph
from ..graph.nodes import BOOL, NOTHING, Cells, Copy, For, If, Node, While
from .context import Context, Rule

# A scan is unrolled, which makes its counter a constant, up to so many passes and steps in all.
_UNROLLED_PASSES, _UNROLLED_STEPS = 16, 400


def _joined(arrays: Sequence[Cells]) -> Cells:
    return np.concatenate([np.zeros(0, np.int32), *arrays], None)


def _split(cells: Cells, types: Sequence[Any]) -> list[Cells]:
    """The inverse of `_joined`, along the last axis."""
    ends = np.cumsum([math.prod(kind.shape) for kind in types], dtype=int)
    parts = zip(np.split(cells, ends, axis=-1), types, strict=False)
    return [part.reshape(cells.shape[:-1] + kind.shape) for part, kind in parts]


def _assignment(graph: Graph, targets: Cells, sources: Cells, mask: Cells) -> Copy:
    return Copy(targets, sources, int(mask) if graph.lanes > 1 else None)


def _cond(at: Context, *operands: Cells) -> list[Cells]:
    graph, index, count = at.graph, operands[0], len(at.step.bodies)
    if graph.are_constant(index):
        chosen = int(graph.values(index))
        return at.run(chosen if 0 <= chosen < count else -1, operands)
    tests = [
        graph.map("eq", index, graph.constant(k, graph.dtype(index))) for k in range(count - 1)
    ]
    others = graph.constant(True, BOOL)
    for test in tests:
        others = graph.map("and", others, graph.map("not", test))
    masks = [graph.map("and", graph.mask, test) for test in (*tests, others)]

    first, bodies, found = graph.size, list[list[Node]](), list[Cells]()
    for number, mask in enumerate(masks):
        with graph.scope(mask) as body:
            found.append(_joined(at.run(number, operands)))
        bodies.append(body)
    # A value that a branch only hands on is assigned beforehand, so that the branch need not run.
    values = np.stack(found)
    is_ready = (values < first) | ~graph.is_variable(values)
    defaults = values[is_ready.argmax(axis=0), np.arange(values.shape[1])]
    writes = (values != defaults) | ~is_ready
    results, varies = defaults.copy(), writes.any(axis=0)
    results[varies] = graph.variables_like(defaults[varies])
    assign = Copy(*(each[varies & is_ready.any(axis=0)] for each in (results, defaults)))
    for mask, body, own, written in zip(masks, bodies, values, writes, strict=True):
        if written.any():
            update = _assignment(graph, results[written], own[written], mask)
            graph.nodes.append(If(assign, int(mask), body, update))
            assign = NOTHING
    return _split(results, at.types)


def _while(at: Context, *operands: Cells) -> list[Cells]:
    """A lane that has ended goes on with the others, but its results were put aside."""
    graph, types = at.graph, at.types
    constants, first = operands[: len(operands) - len(types)], _joined(operands[-len(types) :])

    def goes_on(carry: Cells) -> Cells:
        return at.run(0, [*constants, *_split(carry, types)])[0]

    begins = graph.map("and", graph.mask, goes_on(first))
    with graph.scope(graph.mask, is_loop=True) as body:
        carry, is_live = graph.variables_like(first), graph.variables((), BOOL)
        graph.mask = is_live if graph.lanes > 1 else graph.mask
        new = _joined(at.run(1, [*constants, *_split(carry, types)]))
        stays = graph.map("and", is_live, goes_on(new))
        ends = graph.map("and", is_live, graph.map("not", stays))
    results, changes = first.copy(), new != carry
    results[changes] = graph.variables_like(first[changes])
    body.append(
        If(NOTHING, int(ends), [], _assignment(graph, results[changes], new[changes], ends))
    )
    variables = np.append(carry, [is_live])
    graph.nodes.append(Copy(results[changes], first[changes]))
    graph.nodes.append(Copy(variables, np.append(first, [begins])))
    graph.nodes.append(While(int(is_live), body, Copy(variables, np.append(new, [stays]))))
    return _split(results, types)


def _scan(at: Context, *operands: Cells) -> list[Cells]:
    (fixed, carried), length = scan_counts(at.params), at.params["length"]
    program, order = at.step.bodies[0].program, slice(None, None, -1 if at.params["reverse"] else 1)
    inputs = [program.types[slot] for slot in program.inputs[fixed:]]
    outputs = [program.types[slot] for slot in program.outputs[carried:]]
    stacks = [a.reshape(length, math.prod(a.shape[1:]))[order] for a in operands[fixed + carried :]]
    carry = _joined(operands[fixed : fixed + carried])
    rows = np.concatenate([np.zeros((length, 0), np.int32), *stacks], axis=1)

    def step(carry: Cells, row: Cells) -> tuple[Cells, Cells]:
        results = at.run(0, [*operands[:fixed], *_split(np.append(carry, row), inputs)])
        return _joined(results[:carried]), _joined(results[carried:])

    steps = length * sum(1 for _ in program.walk())
    if length <= 1 or (length <= _UNROLLED_PASSES and steps <= _UNROLLED_STEPS):
        stacked = np.zeros((length, sum(math.prod(kind.shape) for kind in outputs)), np.int32)
        for k, row in enumerate(rows):
            carry, stacked[k] = step(carry, row)
    else:
        carry, stacked = _rolled(at.graph, step, carry, rows)
    return _split(carry, inputs[:carried]) + _split(stacked[order], outputs)


def _rolled(graph: Graph, step: Any, first: Cells, rows: Cells) -> tuple[Cells, Cells]:
    """What is the same in all passes is not copied, so the zeros of their matrices still fold."""
    with graph.scope(graph.mask, is_loop=True) as body:
        carry, row = graph.variables_like(first), rows[0].copy()
        differs = (rows != row).any(axis=0)
        row[differs] = graph.variables_like(row[differs])
        body.append(Copy(row[differs], rows[:, differs]))
        new, made = step(carry, row)
    stacked, varies = np.tile(made, (len(rows), 1)), graph.depths[made] > graph.depth
    stacked[:, varies] = graph.variables_like(stacked[:, varies])
    body.append(Copy(stacked[:, varies], made[varies]))
    graph.nodes += [Copy(carry, first), For(len(rows), body, Copy(carry, new))]
    return carry, stacked


RULES: dict[str, Rule] = {"cond": _cond, "scan": _scan, "while": _while}
