"""A flat program as a graph, and whether it can be one."""

import math
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from ..._program.flat import Program, Step, once_for_each
from ..._program.moves import move
from ..._program.table import HOST_CALL, REGION, Kind
from ..graph.graph import Graph
from ..graph.nodes import DTYPES, Cells, Transfer
from . import control, entrywise, factorizations, indexing, powers, products, reductions
from .context import Context, Rule, translated


def _iota(at: Context) -> Cells:
    shape, axis = at.params["shape"], at.params["dimension"]
    return np.broadcast_to(at.graph.constant(np.indices(shape, sparse=True)[axis], at.dtype), shape)


def _platform_index(at: Context) -> Cells:
    names = at.params["platforms"]
    return at.graph.constant(
        [each is None or "cpu" in each for each in names].index(True), at.dtype
    )


RULES: dict[str, Rule] = {
    **control.RULES,
    **entrywise.RULES,
    **factorizations.RULES,
    **indexing.RULES,
    **powers.RULES,
    **products.RULES,
    **reductions.RULES,
    "empty": lambda at: at.graph.constant(np.zeros(at.params["shape"]), at.dtype),
    "empty2": lambda at: at.graph.constant(0, at.dtype),
    "iota": _iota,
    "platform_index": _platform_index,
}
BY_KIND: dict[Kind | None, Rule] = {
    Kind.COPY: lambda at, *operands: list(operands[: len(at.step.outputs)]),
    Kind.CUSTOM: lambda at, *operands: at.run(0, operands),
    Kind.MOVE: lambda at, *operands: move(at.step, *operands),
}


@once_for_each
def obstacle(program: Program) -> str | None:
    """The first thing in it for which there is no native code."""
    slots = set(program.outputs)
    for step in program.steps:
        if isinstance(step.rule, str) and step.name != HOST_CALL:
            return "a batch of solves within it" if step.name == REGION else step.rule
        if _rule(step) is None and step.name != HOST_CALL:
            return f"`{step.name}`"
        if step.name == "pow" and not jnp.issubdtype(
            program.types[step.outputs[0]].dtype, jnp.floating
        ):
            return "`pow` of integers"
        for body in step.bodies:
            if inner := obstacle(body.program):
                return inner
        slots.update(step.inputs, step.outputs)
    kinds = {getattr(program.types[slot], "dtype", "token") for slot in slots}
    return min((f"values of the type {kind}" for kind in kinds - set(DTYPES)), default=None)


def graph_of(program: Program, is_batched: Sequence[bool], lanes: int) -> Graph:
    """It reads the arguments and writes the results. There must be no `obstacle`."""
    graph, arguments = Graph(lanes), []

    def transfer(is_result: bool, index: int, cells: Cells, has_rows: bool) -> None:
        if cells.size:
            layout = cells.size * has_rows, np.arange(cells.size), cells.ravel()
            graph.nodes.append(Transfer(is_result, index, graph.dtype(cells), *layout))

    for index, slot in enumerate(program.inputs):
        kind = program.types[slot]
        is_read = kind.dtype in DTYPES  # Otherwise it would be an obstacle.
        arguments.append(graph.variables(kind.shape, kind.dtype) if is_read else np.zeros(0, int))
        transfer(False, index, arguments[-1], is_batched[index])
    for index, result in enumerate(_translate(graph, program, arguments)):
        transfer(True, index, result, True)
    return graph


def _translate(graph: Graph, program: Program, arguments: Sequence[Cells]) -> list[Cells]:
    def apply(step: Step, operands: Iterator[Cells]) -> list[Cells]:
        shapes, rule = [program.types[slot].shape for slot in step.outputs], _rule(step)
        assert rule is not None
        if not any(map(math.prod, shapes)):
            return [np.zeros(shape, np.int32) for shape in shapes]
        results = rule(Context(graph, program, step, _translate), *operands)
        results = results if isinstance(results, list) else [results]
        assert [each.shape for each in results] == shapes, step.name
        return list(map(np.asarray, results))

    return translated(graph, program, arguments, apply)


def _rule(step: Step) -> Rule | None:
    return RULES.get(step.name) or BY_KIND.get(step.kind)
