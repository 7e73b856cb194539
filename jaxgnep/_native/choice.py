"""Whether a program gets native code, and on how many lanes and threads. Nothing is timed."""

import math
import os
from typing import NamedTuple

import numpy as np

from .._program.flat import Program, Step, once_for_each
from .._program.table import HOST_CALL, Kind
from .._transforms.hardware import Hardware
from .llvm import host
from .llvm.routines import Layout

SWITCH = "JAXGNEP_LOWERING"
WHOLE_CALL = "call"  # The name of a region that is all of a call outside any transformation.
TICK = "tick"  # Likewise, but of a closed loop, which makes that call many times.

# A larger program would pass `graph.MOST_CELLS`, and is spared the attempt.
MOST_ENTRIES = {False: 1e7, True: 3e7}  # For a lone program, and for a batch.
# From so many operations in the mean step, loops over arrays run as fast, and compile much sooner.
LONG_STEP = {False: 700, True: 2000}  # For a lone program, and for a batch or a `TICK`.

_EXCESS = {np.dtype(np.float64): 1, np.dtype(np.float32): -1}
_LITTLE_DATA, _LEAST_USES = 1e4, 16  # Entries, and operations for each of any more.
_FEW = 5e5  # Entries, whose cells are quick to compile.
_PASSES = 8  # What a `while` is taken to make.
_WORTH_OPTIMISING = 1e6  # Operations.
_WORTH_A_CALL = 2e5  # Operations that repay another thread, or another region.


class Size(NamedTuple):
    entries: int  # Of all the arrays that it computes. The time to build a graph follows it.
    work: float  # Operations in one run.
    steps: float  # On whole arrays, in one run.
    float64_excess: int  # The entries in float64, less those in float32.
    data: int = 0  # Entries of its arguments and constants, which every run copies.

    @staticmethod
    @once_for_each
    def of(program: Program) -> "Size":
        read = {slot for step in program.steps for slot in step.inputs}
        given = read.intersection([*program.inputs, *program.constants])
        data = sum(math.prod(program.shape(slot)) for slot in given)
        size = Size.of_steps(program, program.steps)
        return size._replace(entries=size.entries + data, data=data)

    @staticmethod
    def of_steps(program: Program, steps: list[Step]) -> "Size":
        entries, work, count, excess = 0, 0.0, 0.0, 0
        for step in steps:
            if step.outputs and step.kind not in (Kind.COPY, Kind.CUSTOM):
                own = max(math.prod(program.shape(slot)) for slot in step.outputs)
                entries, work = entries + own, work + _operations(program, step, own)
                count += step.kind is not Kind.MOVE
                excess += own * _EXCESS.get(program.types[step.outputs[0]].dtype, 0)
            passes = _PASSES if step.name == "while" else step.params.get("length", 1)
            for body in (Size.of(each.program) for each in step.bodies):
                entries, excess = entries + body.entries, excess + body.float64_excess
                work, count = work + passes * body.work, count + passes * body.steps
        return Size(entries, work, count, excess)


def _operations(program: Program, step: Step, entries: int) -> int:
    if step.kind is Kind.PRODUCT:
        shape, summed = program.shape(step.inputs[0]), step.params["dimension_numbers"][0][0]
        return entries * math.prod(shape[axis] for axis in summed)
    if step.kind is Kind.FACTORIZATION:
        return entries * program.shape(step.inputs[0])[-1] // 2
    return 0 if step.kind is Kind.MOVE else entries


def unavailable() -> str | None:
    """Why this process runs no native code at present, even on the host."""
    if (setting := os.environ.get(SWITCH) or "auto") not in ("auto", "xla"):
        raise ValueError(f'{SWITCH} must be "auto" or "xla", but is {setting!r}.')
    return f"{SWITCH}=xla" if setting == "xla" else host.obstacle()


def ruled_out() -> str | None:
    """Why no program gets native code at present."""
    reason = unavailable()
    return reason or ("the device is not a CPU" if Hardware.current().is_accelerator else None)


def is_small(program: Program, is_batch: bool, is_tick: bool = False) -> bool:
    """Whether each entry is to have a cell of its own. Otherwise its arrays lie in memory."""
    size = Size.of(program)
    is_worth_copying = size.data <= max(_LITTLE_DATA, size.work / _LEAST_USES)
    calls_the_host = any(step.name == HOST_CALL for _, step in program.walk())
    has_short_steps = size.work <= LONG_STEP[is_batch or is_tick] * size.steps
    fits = size.entries <= MOST_ENTRIES[is_batch] and has_short_steps
    return (fits or size.entries < _FEW) and is_worth_copying and not calls_the_host


def repays_optimising(name: str, size: Size) -> bool:
    """A `WHOLE_CALL` is made from Python, which takes far longer than a small program does."""
    return name != WHOLE_CALL or size.work > _WORTH_OPTIMISING


def is_worth_sharing(program: Program, common: list[Step]) -> bool:
    """Whether these steps, which every lane would repeat, repay a region of their own."""
    work = Size.of_steps(program, common).work
    return work > max(Size.of(program).work / 2, _WORTH_A_CALL)


def layout_for(size: Size, is_batch: bool) -> Layout:
    """A vector of its usual floats fills a register."""
    itemsize = 8 if size.float64_excess >= 0 else 4
    return Layout(lanes(itemsize) if is_batch else 1, itemsize)


def lanes(itemsize: int) -> int:
    return host.host().vector_bytes // itemsize


def threads(size: Size, groups: int, cores: int) -> int:
    return max(1, min(cores, groups, int(groups * size.work / _WORTH_A_CALL)))
