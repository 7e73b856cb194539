"""A flat program as loops over its arrays, which XLA runs through a function of Python's."""

import ctypes
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._program.flat import Program
from ..._transforms.threads import Pool, one_blas_thread
from ..host_calls import register
from ..llvm.assembly import module_text
from ..llvm.machine_code import addresses_of
from . import interpreter as op
from .instructions import Instructions
from .rules.translation import block_of
from .views import Buffer, View

_MODULES = 8  # Parts of the code, which can be compiled side by side.
_FIRST_SLAB = 2**22  # Bytes. Pages that are never touched cost nothing.


class Place(NamedTuple):
    """A `View` whose buffer is in a slot."""

    slot: int
    view: View


class HostStep(NamedTuple):
    function: Callable[..., Any]
    options: dict[str, Any]
    operands: list[Place]
    results: list[Place]


class Plan(NamedTuple):
    """All that a run needs, but for the arguments and the constants. It holds no large array."""

    words: np.ndarray
    size: int  # Words of the interpreter's state.
    most_pointers: int
    arguments: list[tuple[int, int]]  # A slot, and the bytes from one row to the next.
    constants: list[tuple[int, int]]  # A slot, and an offset among the constants.
    hosts: list[HostStep]
    results: list[Place]
    is_dense: bool  # The cores go to BLAS or else to the loops, as BLAS's threads spin when idle.


class ArrayKernel(NamedTuple):
    program: Program
    name: str
    constants: np.ndarray
    used: list[int]  # The arguments that it reads.

    @staticmethod
    def of(program: Program, is_batched: Sequence[bool]) -> "ArrayKernel":
        block, arguments, results = block_of(program)
        code = Instructions(block)

        def place(view: View, buffer: Buffer | None = None) -> Place:
            bare = view._replace(buffer=Buffer(view.buffer.size, view.dtype))
            return Place(code.slot(buffer or view.buffer), bare)

        used = [k for k, each in enumerate(arguments) if each.buffer in code.slots]
        rows = (arguments[k].size * arguments[k].dtype.itemsize * is_batched[k] for k in used)
        constants, offsets = _packed(code.slots)
        finals = dict(zip(block.results, code.results, strict=True))
        hosts = [
            HostStep(h.function, h.options, [*map(place, h.operands)], [*map(place, h.results)])
            for h in code.hosts
        ]
        ends = [place(each, finals.get(each.buffer)) for each in results]
        slots = [code.slots[arguments[k].buffer] for k in used]
        inputs = list(zip(slots, rows, strict=True))
        plan = Plan(
            code.array(), code.size, code.most_pointers, inputs, offsets, hosts, ends, code.is_dense
        )

        kernels = [text.replace("@kernel(", f"@kernel{k}(", 1) for text, k in code.kernels.items()]
        modules = [module_text(kernels[k::_MODULES], code.callees) for k in range(_MODULES)]
        steps = [(f"{h.function.__module__}.{h.function.__name__}", *h[1:]) for h in hosts]
        summary = repr((plan._replace(hosts=[])[1:], plan.words.tolist(), steps, modules))
        name = f"jaxgnep_{hashlib.sha256(summary.encode()).hexdigest()[:32]}"
        register(name, lambda: _Target(plan, modules, len(kernels)))
        return ArrayKernel(program, name, constants, used)

    def __call__(
        self, arguments: Sequence[Array], batch: tuple[int, ...], threads: int
    ) -> list[Array]:
        """An argument that is batched has the leading axes `batch`, and so has every result."""
        types = (self.program.types[slot] for slot in self.program.outputs)
        results = [jax.ShapeDtypeStruct((*batch, *kind.shape), kind.dtype) for kind in types]
        sizes = np.array([math.prod(batch), threads], np.int32)
        given = (arguments[k] for k in self.used)
        return list(jax.ffi.ffi_call(self.name, results)(sizes, self.constants, *given))


def _packed(slots: dict[Any, int]) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The constants' bytes, and where each slot's begin."""
    data, offsets = bytearray(op.HEADER), []
    for buffer, slot in slots.items():
        if buffer is not None and buffer.values is not None:
            offsets.append((slot, len(data)))
            data += buffer.values.tobytes() + bytes(-buffer.values.nbytes % 8)
    return np.frombuffer(data, np.uint8), offsets


class _Target:
    def __init__(self, plan: Plan, modules: list[str], count: int) -> None:
        found = addresses_of(modules, shared=[str(op.interpreter_module())])
        self.plan, self.kernels = plan, np.array([found[f"kernel{k}"] for k in range(count)])
        self.interpret = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(found[op.FUNCTION])

    def __call__(self, operands: list[np.ndarray], results: list[np.ndarray]) -> None:
        rows, cores = operands[0].tolist()
        waiting, threads = iter(range(rows)), max(min(rows, cores), 1)
        shapes = ((rows, *place.view.shape) for place in self.plan.results)
        results = [each.reshape(shape) for each, shape in zip(results, shapes, strict=True)]

        def work(own_cores: int) -> None:
            _Run(self, operands[1], own_cores).through(waiting, operands[2:], results)

        if threads == 1 and self.plan.is_dense:
            return work(1)
        with one_blas_thread(), Pool(threads - 1) as pool:
            futures = [pool.submit(partial(work, cores // threads)) for _ in range(threads - 1)]
            work(cores // threads)
        for future in futures:
            future.result()


class _Run:
    """The memory of one thread."""

    def __init__(self, target: _Target, constants: np.ndarray, threads: int) -> None:
        self._target, self._plan, self._slabs = target, target.plan, list[np.ndarray]()
        self._state = np.zeros(self._plan.size, np.int64)
        self._spare = np.zeros(self._plan.most_pointers, np.int64)  # For a kernel's arguments.
        self._lasting = np.array([2**62])  # The header of all memory that is not the interpreter's.
        self._state[op.FIRST_SLOT + 1] = self._lasting.ctypes.data
        self._state[op.THREADS] = threads
        self._lend(self._plan.constants, constants.ctypes.data)

    def through(self, rows: Iterator[int], arguments: list[Any], results: list[np.ndarray]) -> None:
        addresses = [each.ctypes.data for each in arguments]
        for row in rows:
            pairs = zip(self._plan.arguments, addresses, strict=True)
            self._lend([(slot, first + row * step) for (slot, step), first in pairs], 0)
            self._follow()
            for result, place in zip(results, self._plan.results, strict=True):
                result[row] = self._array(place)
            self._follow()

    def _lend(self, places: list[tuple[int, int]], first: int) -> None:
        slots, offsets = np.array(places, np.int64).reshape(-1, 2).T
        self._state[slots], self._state[slots + 1] = first + offsets, self._lasting.ctypes.data

    def _follow(self) -> None:
        state, words, hosts = self._state, self._plan.words, self._plan.hosts
        pointers = [each.ctypes.data for each in (words, self._target.kernels, state, self._spare)]
        while True:
            self._target.interpret(*pointers)
            length, kind, number = words[state[op.COUNTER] :][:3]
            if kind == op.NEW:
                self._grow()
                continue
            state[op.COUNTER] += length
            if number == len(hosts):
                return
            self._call(hosts[number])

    def _grow(self) -> None:
        held = sum(slab.size for slab in self._slabs)
        size = max(int(self._state[op.WANTED]), held // 2, _FIRST_SLAB)
        self._slabs.append(slab := np.empty(size + op.HEADER, np.uint8))
        first = slab.ctypes.data + -slab.ctypes.data % op.HEADER
        self._state[op.CURSOR], self._state[op.LIMIT] = first, first + size

    @np.errstate(all="ignore")
    def _call(self, step: HostStep) -> None:
        found = step.function(*map(self._array, step.operands), **step.options)
        values = found if isinstance(found, list) else [found]
        for place, value in zip(step.results, values, strict=True):
            self._array(place)[...] = value

    def _array(self, place: Place) -> np.ndarray:
        memory = ctypes.c_char * (place.view.buffer.size * place.view.dtype.itemsize)
        return place.view.array(memoryview(memory.from_address(int(self._state[place.slot]))))
