"""Gathers and scatters. Indices that are constant cost nothing, and others are clamped first."""

import math
from typing import NamedTuple

import numpy as np

from ..._program.windows import Windows
from ..graph.graph import Graph
from ..graph.nodes import BOOL, INDEX, Addresses, Call, Cells, Pointer
from .context import Context, Rule
from .entrywise import convert
from .reductions import reduce_groups

_CHOICES = 16  # Among so few places, selecting is quicker than each lane's own load.
COMBINING = {
    "dynamic_update_slice": "set",
    "scatter": "set",
    "scatter-add": "add_any",
    "scatter-max": "max",
    "scatter-min": "min",
    "scatter-mul": "mul",
    "scatter-sub": "add_any",
}


def take(graph: Graph, source: Cells, places: Cells) -> Cells:
    """`source.flat[places]`, where each lane has its own. They must be within range."""
    result, dtype = graph.variables(places.shape, graph.dtype(source)), graph.dtype(source)
    arguments = Addresses(result.ravel()), Addresses(places.ravel()), Addresses(source.ravel())
    reads = np.append(places, source)
    graph.nodes.append(Call("take", dtype, (*arguments, result.size), reads, result.ravel()))
    return result


class _Starts(NamedTuple):
    """Where each window begins in the flat array: a part that is known, and one that is not."""

    known: np.ndarray
    moving: Cells
    choices: list[int] | None  # The values that `moving` can have, if they are few.
    fits: Cells

    @staticmethod
    def of(graph: Graph, windows: Windows, starts: Cells) -> "_Starts":
        known, moving = np.zeros(len(starts), np.int64), graph.constant([0] * len(starts), INDEX)
        fits, spans = np.full(len(starts), graph.constant(True, BOOL)), []
        for column, limit, stride in zip(starts.T, windows.limits, windows.strides, strict=True):
            low, high = graph.constant([0, limit], graph.dtype(column))
            clamped = graph.map("min", graph.map("max", column, low), high)
            if not windows.clamps:
                fits = graph.map("and", fits, graph.map("eq", clamped, column))
            if graph.are_constant(clamped):
                known += stride * graph.values(clamped).astype(np.int64)
            elif limit:
                step = graph.map(
                    "mul", convert(graph, clamped, INDEX), graph.constant(stride, INDEX)
                )
                moving = graph.map("add", moving, step)
                spans.append(stride * np.arange(limit + 1))
        are_few = math.prod(map(len, spans)) <= _CHOICES
        choices = np.ravel(sum(np.ix_(*spans))).tolist() if are_few else None
        return _Starts(known, moving, choices, fits)

    def places(self, graph: Graph, windows: Windows) -> Cells:
        fixed = graph.constant(windows.offsets + self.known[windows.rows], INDEX)
        return graph.map("add", self.moving[windows.rows], fixed)

    def is_at(self, graph: Graph, choice: int) -> Cells:
        return graph.map("eq", self.moving, graph.constant(choice, INDEX))


def _gather(at: Context, *operands: Cells) -> Cells:
    graph, windows, source = at.graph, Windows.of(at.step, at.program), operands[0]
    fill = at.params.get("fill_value")
    fill = graph.constant(np.asarray(0 if fill is None else fill).astype(at.dtype), at.dtype)
    if not source.size:
        return np.full(windows.rows.shape, fill)
    starts = _Starts.of(graph, windows, windows.starts(at.step, operands))
    if starts.choices is None:
        result = take(graph, source, starts.places(graph, windows))
    else:
        flat, first = source.ravel(), windows.offsets + starts.known[windows.rows]
        result = np.asarray(flat[first])
        for choice in starts.choices[1:]:
            is_chosen = starts.is_at(graph, choice)[windows.rows]
            result = graph.map("select", is_chosen, np.asarray(flat[first + choice]), result)
    return (
        result if windows.clamps else graph.map("select", starts.fits[windows.rows], result, fill)
    )


def _scatter(at: Context, *operands: Cells) -> Cells:
    graph, windows, name = at.graph, Windows.of(at.step, at.program), COMBINING[at.step.name]
    target, updates = operands[0], operands[1 if at.step.name == "dynamic_update_slice" else 2]
    if not updates.size or (windows.limits < 0).any():
        return target
    updates = (graph.map("neg", updates) if at.step.name == "scatter-sub" else updates).ravel()
    starts, rows = (
        _Starts.of(graph, windows, windows.starts(at.step, operands)),
        windows.rows.ravel(),
    )
    first, result = windows.offsets.ravel() + starts.known[rows], target.flatten()
    if starts.choices == [0] and graph.are_constant(starts.fits):
        kept = graph.values(starts.fits)[rows]
        _write(graph, name, result, first[kept], updates[kept])
    elif starts.choices is not None and len(starts.choices) * len(starts.fits) <= _CHOICES:
        for row in range(len(starts.fits)):  # Where windows overlap, the later one wins.
            for choice in starts.choices:
                applies = graph.map("and", starts.fits, starts.is_at(graph, choice))
                old, new = result[places := first[rows == row] + choice], updates[rows == row]
                new = new if name == "set" else graph.map(name, old, new)
                result[places] = graph.map("select", applies[row], new, old)
    else:
        places = starts.places(graph, windows).ravel()
        places = graph.map("select", starts.fits[rows], places, graph.constant(-1, INDEX))
        result = graph.packed(result)
        arguments = Pointer(result[0]), Addresses(places), Addresses(updates), places.size
        reads = np.concatenate([result, places, updates])
        name = graph.operation(name, at.dtype).name
        graph.nodes.append(Call(f"put_{name}", at.dtype, arguments, reads, result))
    return result.reshape(target.shape)


def _write(graph: Graph, name: str, target: Cells, places: np.ndarray, updates: Cells) -> None:
    if name == "set":
        target[places] = updates
        return
    order = np.argsort(places, kind="stable")
    places, combined = reduce_groups(
        graph, name, graph.dtype(target), places[order], updates[order]
    )
    target[places] = graph.map(name, target[places], combined)


RULES: dict[str, Rule] = {
    **dict.fromkeys(("dynamic_slice", "gather"), _gather),
    **dict.fromkeys(COMBINING, _scatter),
}
