"""Arrays as strided views of buffers, so that slices, transposes and broadcasts cost nothing."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]


@dataclass(slots=True, eq=False)
class Buffer:
    """It is written once, and then only read."""

    size: int
    dtype: np.dtype
    depth: int = 0  # How many loops and branches are around the place where it is made.
    values: np.ndarray | None = None  # Of a constant.
    base: "Buffer | None" = None  # It begins as a copy of this, or in its place if that is spent.
    pieces: tuple["View", ...] = ()  # What it is a concatenation of, if they lie one after another.


class View(NamedTuple):
    """The offset and the strides count entries. An axis of length one has the stride zero."""

    buffer: Buffer
    offset: int
    shape: Shape
    strides: Shape

    @staticmethod
    def of(buffer: Buffer, shape: Sequence[int]) -> "View":
        return View(buffer, 0, tuple(shape), row_major(shape))

    @property
    def dtype(self) -> np.dtype:
        return self.buffer.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_uniform(self) -> bool:
        return not any(self.strides)

    @property
    def is_contiguous(self) -> bool:
        return self.strides == row_major(self.shape)

    @property
    def is_whole(self) -> bool:
        """Whether it is all of its buffer, in order."""
        return self.size == self.buffer.size and self.is_contiguous

    def axes(self, axes: Iterable[int]) -> "View":
        """These axes in this order, at the first entry of all others."""
        axes = tuple(axes)
        shape, strides = (tuple([each[k] for k in axes]) for each in (self.shape, self.strides))
        return View(self.buffer, self.offset, shape, strides)

    def spread(self, shape: Sequence[int], axes: Iterable[int]) -> "View":
        """Broadcast to `shape`, in which its own axes are `axes`."""
        strides = [0] * len(shape)
        for axis, stride in zip(axes, self.strides, strict=True):
            strides[axis] = stride
        return View(self.buffer, self.offset, tuple(shape), tuple(strides))

    def broadcast(self, shape: Shape) -> "View":
        """By NumPy's rule."""
        if shape == self.shape:
            return self
        return self.spread(shape, range(len(shape) - len(self.shape), len(shape)))

    def cut(self, axis: int, start: int, length: int, step: int = 1) -> "View":
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = length, strides[axis] * step * (length > 1)
        offset = self.offset + start * self.strides[axis]
        return View(self.buffer, offset, tuple(shape), tuple(strides))

    def reshaped(self, shape: Sequence[int]) -> "View | None":
        """`None` if that needs a copy."""
        runs, strides, inner = list(zip(*collapsed([self]), strict=True)), [], 1
        for length in reversed(shape):
            if length == 1 or not self.size:
                strides.append(0)
                continue
            whole, (stride,) = runs[-1]
            if whole % (inner * length):
                return None
            strides.append(stride * inner)
            if (inner := inner * length) == whole:
                runs, inner = runs[:-1], 1
        return View(self.buffer, self.offset, tuple(shape), tuple(strides[::-1]))

    def array(self, memory: np.ndarray | memoryview) -> np.ndarray:
        """In `memory`, which holds the buffer."""
        if not self.size:
            return np.empty(self.shape, self.dtype)
        size = self.dtype.itemsize
        strides = [stride * size for stride in self.strides]
        return np.ndarray(self.shape, self.dtype, memory, self.offset * size, strides)


def row_major(shape: Sequence[int]) -> Shape:
    strides, stride = [], 1
    for length in reversed(shape):
        strides.append(stride if length > 1 else 0)
        stride *= length
    return tuple(strides[::-1])


def collapsed(views: Sequence[View]) -> tuple[list[int], list[Shape]]:
    """The fewest axes along which views of one shape all move evenly, and their strides on each."""
    lengths, steps = list[int](), list[Shape]()
    for axis, length in enumerate(views[0].shape):
        if length == 1:
            continue
        strides = tuple([view.strides[axis] for view in views])
        if steps and steps[-1] == tuple([stride * length for stride in strides]):
            lengths[-1], steps[-1] = lengths[-1] * length, strides
        else:
            lengths.append(length)
            steps.append(strides)
    return lengths, steps


def memory_order(views: Sequence[View], axes: Sequence[int]) -> list[int]:
    """The `axes` from the slowest to the fastest, in the first view that moves along them all."""
    for view in views if len(axes) > 1 else ():
        if all(view.strides[axis] for axis in axes):
            return sorted(axes, key=lambda axis: -abs(view.strides[axis]))
    return list(axes)


def rejoined(parts: Sequence[View], axis: int) -> View | None:
    """Their concatenation, if they are the slices of one view."""
    first = parts[0]
    step = (
        first.strides[axis]
        if first.shape[axis] > 1
        else parts[len(parts) > 1].offset - first.offset
    )
    shape, strides = list(first.shape), list(first.strides)
    shape[axis], strides[axis] = sum(part.shape[axis] for part in parts), step
    whole, start = View(first.buffer, first.offset, tuple(shape), tuple(strides)), 0
    for part in parts:
        if part != whole.cut(axis, start, part.shape[axis]):
            return None
        start += part.shape[axis]
    return whole
