"""What a graph of arrays is made of. Each node lists the buffers that it `reads` and `writes`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..graph.nodes import Operation
from .views import Buffer, Shape, View


@dataclass(slots=True, eq=False)
class Map:
    """One operation on each entry. `take` reads its first operand so far on as its second says."""

    operation: Operation
    target: View  # All of a new buffer, in order.
    operands: tuple[View, ...]

    @property
    def reads(self) -> list[Buffer]:
        return [each.buffer for each in self.operands]

    @property
    def writes(self) -> list[Buffer]:
        return [self.target.buffer]


@dataclass(slots=True, eq=False)
class Put:
    """Combines values with the target's entries, so far on as a second operand says, if any does.

    Without a `base`, the target begins as the operation's identity. `set` skips a negative index.
    """

    operation: Operation
    target: View
    operands: tuple[View, ...]

    @property
    def reads(self) -> list[Buffer]:
        return _with_bases(self.operands, self.writes)

    @property
    def writes(self) -> list[Buffer]:
        return [self.target.buffer]


@dataclass(slots=True, eq=False)
class Call:
    """A routine with Fortran's arguments, once for each entry of the `batch`.

    The views have the batch's shape, and point at the first entry of an array.
    """

    routine: str
    batch: Shape
    arguments: tuple[View | int | float | str, ...]
    writes: list[Buffer]
    reuse: int  # About how often it uses each entry.

    @property
    def views(self) -> list[View]:
        return [each for each in self.arguments if isinstance(each, View)]

    @property
    def operands(self) -> list[View]:
        return [each for each in self.views if each.buffer not in self.writes]

    @property
    def reads(self) -> list[Buffer]:
        return _with_bases(self.operands, self.writes)


@dataclass(slots=True, eq=False)
class Host:
    """`function(*arrays, **options)`, a module's function of NumPy arrays."""

    function: Callable[..., Any]
    options: dict[str, Any]
    operands: tuple[View, ...]
    results: list[View]
    uses_blas: bool

    @property
    def reads(self) -> list[Buffer]:
        return [each.buffer for each in self.operands]

    @property
    def writes(self) -> list[Buffer]:
        return [each.buffer for each in self.results]


@dataclass(slots=True, eq=False)
class Block:
    nodes: list["Node"]
    results: list[Buffer]
    inputs: list[Buffer]  # They are its own, and it may overwrite them.

    def outside(self) -> set[Buffer]:
        """What it reads, and has not made."""
        read = {buffer for node in self.nodes for buffer in node.reads}.union(self.results)
        return read.difference(self.inputs, *(node.writes for node in self.nodes))


@dataclass(slots=True, eq=False)
class Switch:
    """Its results share the memory of the chosen branch's. An index out of range picks the last."""

    index: View
    branches: list[Block]
    writes: list[Buffer]

    @property
    def reads(self) -> list[Buffer]:
        return [self.index.buffer, *set().union(*(branch.outside() for branch in self.branches))]


@dataclass(slots=True, eq=False)
class While:
    """It runs while the first of the buffers that it carries is one."""

    first: list[Buffer]
    body: Block
    writes: list[Buffer]

    @property
    def reads(self) -> list[Buffer]:
        return [*self.first, *self.body.outside()]


Node = Map | Put | Call | Host | Switch | While


def _with_bases(operands: Any, writes: list[Buffer]) -> list[Buffer]:
    return [each.buffer for each in operands] + [each.base for each in writes if each.base]


def pruned(block: Block) -> Block:
    """Without the work that leads to none of its results."""
    live, kept = set(block.results), list[Node]()
    for node in reversed(block.nodes):
        if live.isdisjoint(node.writes):
            continue
        if isinstance(node, Switch):
            used = [k for k, buffer in enumerate(node.writes) if buffer in live]
            branches = (Block(b.nodes, [b.results[k] for k in used], []) for b in node.branches)
            node = Switch(node.index, list(map(pruned, branches)), [node.writes[k] for k in used])
        elif isinstance(node, While):
            node = While(node.first, pruned(node.body), node.writes)
        live.update(node.reads)
        kept.append(node)
    return Block(kept[::-1], block.results, block.inputs)
