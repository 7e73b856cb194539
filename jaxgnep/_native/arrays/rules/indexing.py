"""Gathers and scatters, as a view of the window at zero and an offset for each entry."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._program.windows import Layout
from ...graph.folding import identity
from ...graph.nodes import BOOL, INDEX
from ...rules.entrywise import convert
from ...rules.indexing import COMBINING
from ..graph import Graph
from ..views import View
from .context import Context, Rule


class _Access(NamedTuple):
    window: View
    offsets: View
    fits: View

    @staticmethod
    def of(at: Context, array: View, operands: Sequence[View]) -> "_Access":
        graph, layout = at.graph, Layout.of(at.step, at.program)
        shape, rows = layout.shape, layout.index_axes
        if at.step.name in ("dynamic_slice", "dynamic_update_slice"):
            starts = list(operands[len(operands) - len(layout.axes) :])
        else:
            columns = (operands[1].cut(len(rows), k, 1) for k in range(len(layout.axes)))
            starts = [column.axes(range(len(rows))) for column in columns]

        dtype = INDEX if array.buffer.size < 2**31 else np.dtype(np.int64)
        offsets, fits = graph.constant(0, dtype), graph.constant(True, BOOL)
        for start, axis, limit in zip(starts, layout.axes, layout.limits, strict=True):
            clamped = _clamped(graph, start, limit)
            if not layout.clamps and clamped != start:
                fits = graph.map("and", fits, graph.map("eq", clamped, start))
            stride = graph.constant(array.strides[axis], dtype)
            step = graph.map("mul", convert(graph, clamped, dtype), stride)
            offsets = graph.map("add", offsets, step)
        strides = [0] * len(shape)
        for position, axis in layout.moves:
            strides[position] = array.strides[axis] * (shape[position] > 1)
        offsets, fits = (a.spread(shape, rows[: len(a.shape)]) for a in (offsets, fits))
        return _Access(array._replace(shape=shape, strides=tuple(strides)), offsets, fits)


def _clamped(graph: Graph, start: View, limit: int) -> View:
    if graph.are_constant(start):
        values = graph.values(start)
        if values.min() >= 0 and values.max() <= limit:
            return start
    low, high = (graph.constant(bound, start.dtype) for bound in (0, limit))
    return graph.map("min", graph.map("max", start, low), high)


def take(graph: Graph, window: View, offsets: View) -> View:
    """The offsets must be within range."""
    if offsets.is_uniform and graph.are_constant(offsets):
        return window._replace(offset=window.offset + int(graph.values(offsets).flat[0]))
    return graph.map("take", window, offsets)


def _gather(at: Context, *operands: View) -> View:
    fill = at.params.get("fill_value")
    fill = at.graph.constant(np.asarray(0 if fill is None else fill).astype(at.dtype), at.dtype)
    if not operands[0].size:
        return fill
    window, offsets, fits = _Access.of(at, operands[0], operands)
    return at.graph.map("select", fits, take(at.graph, window, offsets), fill)


def _scatter(at: Context, *operands: View) -> View:
    graph, name = at.graph, COMBINING[at.step.name]
    target, updates = operands[0], operands[1 if at.step.name == "dynamic_update_slice" else 2]
    if not updates.size or min(Layout.of(at.step, at.program).limits, default=0) < 0:
        return target

    def make() -> View:
        result = graph.overwritable(target)
        window, offsets, fits = _Access.of(at, result, operands)
        values = graph.map("neg", updates) if at.step.name == "scatter-sub" else updates
        if name == "set":
            offsets = graph.map("select", fits, offsets, graph.constant(-1, offsets.dtype))
        else:
            nothing = graph.constant(identity(name, at.dtype), at.dtype)
            values = graph.map("select", fits, values, nothing)
        graph.put(name, window, values, offsets)
        return result

    return graph.once((at.step.name, operands, repr(at.params)), operands, make)


RULES: dict[str, Rule] = {
    **dict.fromkeys(("dynamic_slice", "gather"), _gather),
    **dict.fromkeys(COMBINING, _scatter),
}
