"""A graph of arrays as instructions for `interpreter.py`, and the kernels that they run."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence, Set
from dataclasses import replace

import numpy as np

from . import interpreter as op
from .calls import call_code
from .fusion import Item, Loop, fused
from .loops import LoopCode, Walk
from .nodes import Block, Call, Host, Map, Switch, While
from .parts import in_parts
from .views import Buffer, View

_DENSE = 128  # Uses of each entry.


class Instructions:
    """A buffer is released after its last use in the block that made it.

    Slots and lists are known by their places in the interpreter's state.
    """

    def __init__(self, block: Block) -> None:
        self.words: list[int] = []
        self.kernels: dict[str, int] = {}  # By their assembly.
        self.callees: dict[str, str] = {}
        self.hosts: list[Host] = []
        self.is_dense = False  # Whether it has work that BLAS would share among threads.
        self.slots: dict[Hashable, int] = {}
        self.size, self.most_pointers = op.FIRST_SLOT, 1
        self._lists: dict[int, int] = {}
        self.slot(None)  # The base of a buffer that has none.
        self.results = [Buffer(each.size, each.dtype) for each in block.results]
        self._block(block, self.results)
        self._add(op.HOST, len(self.hosts))  # The results are read here.
        self._release(self.results)
        self._add(op.HOST, len(self.hosts))
        self._add(op.JUMP, 0)

    def slot(self, buffer: Buffer | None) -> int:
        if buffer not in self.slots:
            self.slots[buffer], self.size = self.size, self.size + 2
        return self.slots[buffer]

    def _add(self, kind: int, *arguments: int) -> int:
        """It returns the place of the first argument."""
        self.words += [len(arguments) + 2, kind, *arguments]
        return len(self.words) - len(arguments)

    def _share(self, targets: Sequence[Buffer], sources: Sequence[Buffer]) -> None:
        pairs = zip(targets, sources, strict=True)
        self._add(op.SHARE, *(self.slot(b) for pair in pairs if pair[0].size for b in pair))

    def _release(self, buffers: Iterable[Buffer]) -> None:
        if slots := sorted(self.slot(each) for each in buffers if each.size):
            self._add(op.RELEASE, *slots)

    def _new(self, buffer: Buffer, is_base_spent: bool) -> None:
        size = buffer.size * buffer.dtype.itemsize
        # Like sizes share a list.
        unit = max(op.HEADER, 1 << max(size.bit_length() - 4, 0))
        if (rounded := -(-size // unit) * unit + op.HEADER) not in self._lists:
            self._lists[rounded], self.size = self.size, self.size + 1
        base = self.slot(buffer.base), size * bool(buffer.base), is_base_spent
        self._add(op.NEW, self.slot(buffer), self._lists[rounded], rounded, *base)

    def _block(self, block: Block, targets: list[Buffer]) -> None:
        items = [each for item in fused(block) for each in in_parts(item)]
        reads, last = [set(item.reads) for item in items], dict.fromkeys(block.inputs, -1)
        for k, item in enumerate(items):
            last |= dict.fromkeys([*item.writes, *reads[k]], k)
        last |= dict.fromkeys(block.results, len(items))
        held = dict.fromkeys(block.inputs)

        def give_up(k: int, kept: Set[Buffer] = frozenset()) -> list[Buffer]:
            spent = [each for each in held if last[each] <= k and each not in kept]
            for each in spent:
                del held[each]
            return spent

        self._release(give_up(-1))
        for k, item in enumerate(items):
            stored = [each for each in dict.fromkeys(item.writes) if each not in held]
            if isinstance(item, Loop):
                passing = {n.target.buffer for n in item.nodes if isinstance(n, Map)}
                stored = [each for each in stored if last[each] > k or each not in passing]
            if isinstance(item, While):
                self._share(item.writes, item.first)
                self._release(give_up(k, item.body.outside()))
                self._while(item)
            elif isinstance(item, Switch):
                self._switch(item, give_up(k))
            else:
                uses = Counter(item.reads)
                for each in filter(lambda each: each.size, stored):
                    base = each.base
                    self._new(each, base in held and last[base] == k and uses[base] == 1)
                self._run(item, set(stored))
            held |= dict.fromkeys(stored)
            self._release(give_up(k))
        self._share(targets, block.results)
        self._release(give_up(len(items)))

    def _run(self, item: Item, stored: set[Buffer]) -> None:
        if isinstance(item, Host):
            self._add(op.HOST, len(self.hosts))
            self.hosts.append(item)
            self.is_dense |= item.uses_blas
            for buffer in item.reads + item.writes:
                self.slot(buffer)
            return
        assert isinstance(item, Loop | Call)
        walk: Walk = LoopCode(item, stored) if isinstance(item, Loop) else call_code(item)
        self.is_dense |= isinstance(item, Call) and item.reuse >= _DENSE
        self.callees |= walk.f.callees
        number = self.kernels.setdefault(str(walk.f), len(self.kernels))
        pairs = ((self.slot(b), offset * b.dtype.itemsize) for b, offset in walk.pointers)
        self._add(op.RUN, number, walk.parts, *(word for pair in pairs for word in pair))
        self.most_pointers = max(self.most_pointers, len(walk.pointers))

    def _unless(self, index: View, value: int) -> int:
        return self._add(op.JUMP_UNLESS, 0, self.slot(index.buffer), index.offset * 4, value)

    def _switch(self, node: Switch, spent: list[Buffer]) -> None:
        """The chosen branch owns what nothing later reads, and so can free or overwrite it."""
        ends, (*others, last) = [], (replace(branch, inputs=spent) for branch in node.branches)
        for number, branch in enumerate(others):
            skip = self._unless(node.index, number)
            self._block(branch, node.writes)
            ends.append(self._add(op.JUMP, 0))
            self.words[skip] = len(self.words)
        self._block(last, node.writes)
        for end in ends:
            self.words[end] = len(self.words)

    def _while(self, node: While) -> None:
        top, end = len(self.words), self._unless(View.of(node.writes[0], ()), 1)
        self._share(node.body.inputs, node.writes)
        self._release(node.writes)
        self._block(node.body, node.writes)
        self._add(op.JUMP, top)
        self.words[end] = len(self.words)

    def array(self) -> np.ndarray:
        return np.array(self.words, np.int64)
