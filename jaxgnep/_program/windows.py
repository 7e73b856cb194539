"""Which entries of an array a gather reads, or a scatter writes, as XLA defines it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode
from jaxtyping import Int

from .flat import Program, Step

Shape = tuple[int, ...]


class Layout(NamedTuple):
    """Each window begins at a row of the indices, which has a start for each of some `axes`."""

    shape: Shape  # Of a gather's result, or of a scatter's updates.
    index_axes: Shape  # The axes of that which run over the windows.
    moves: list[tuple[int, int]]  # An axis of that, and the axis of the array that it runs along.
    axes: Shape
    limits: list[int]  # The last start at which a window fits.
    clamps: bool  # A window that does not fit is moved until it does. Otherwise it is left out.

    @staticmethod
    def of(step: Step, program: Program) -> "Layout":
        """Of a step of the kind `GATHER` or `SCATTER`."""
        shapes, params = [program.shape(slot) for slot in step.inputs], step.params
        if step.name in ("dynamic_slice", "dynamic_update_slice"):
            sizes = params["slice_sizes"] if step.name == "dynamic_slice" else shapes[1]
            every = tuple(range(len(sizes)))
            return _layout(shapes[0], (), GatherDimensionNumbers(every, (), every), sizes, True)
        mode, count = params["mode"], shapes[1][:-1]
        if step.name == "gather":
            clamps = mode != GatherScatterMode.FILL_OR_DROP
            numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
            return _layout(shapes[0], count, numbers, sizes, clamps)
        numbers = GatherDimensionNumbers._make(params["dimension_numbers"])
        single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        window = (shapes[2][axis] for axis in numbers.offset_dims)
        sizes = [1 if axis in single else next(window) for axis in range(len(shapes[0]))]
        return _layout(shapes[0], count, numbers, sizes, mode == GatherScatterMode.CLIP)


class Windows(NamedTuple):
    """A `Layout`, entry by entry. `rows` and `offsets` have its shape."""

    rows: Int[np.ndarray, "..."]  # The window that each entry lies in.
    offsets: Int[np.ndarray, "..."]  # Its place in the flat array, were all the starts zero.
    axes: Shape
    strides: Int[np.ndarray, " axes"]
    limits: Int[np.ndarray, " axes"]
    clamps: bool

    @staticmethod
    def of(step: Step, program: Program) -> "Windows":
        whole, index_axes, moves, axes, limits, clamps = Layout.of(step, program)
        shape, grid = program.shape(step.inputs[0]), np.indices(whole, sparse=True)
        strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)
        offsets = sum((grid[k] * strides[axis] for k, axis in moves), np.zeros(whole, np.int64))
        count = [length if k in index_axes else 1 for k, length in enumerate(whole)]
        rows = np.broadcast_to(np.arange(math.prod(count)).reshape(count), whole)
        return Windows(rows, offsets, axes, strides[list(axes)], np.array(limits, np.int64), clamps)

    def starts(self, step: Step, operands: Sequence[np.ndarray]) -> Int[np.ndarray, "windows axes"]:
        """The indices among the step's `operands`, or whatever stands for them."""
        if step.name in ("dynamic_slice", "dynamic_update_slice"):
            scalars = operands[len(operands) - len(self.axes) :]
            return np.array(scalars, None if scalars else np.int32).reshape(1, len(self.axes))
        return operands[1].reshape(math.prod(operands[1].shape[:-1]), len(self.axes))

    def places(self, starts: Int[np.ndarray, "windows axes"]) -> Int[np.ndarray, "..."]:
        """Of each entry in the flat array, or -1 if it is left out."""
        last = np.maximum(self.limits, 0)
        wide = np.minimum(starts, 2**62).astype(np.int64) if starts.dtype == np.uint64 else starts
        clamped = np.clip(wide.astype(np.int64), 0, last)
        fits = (self.clamps | (clamped == wide).all(axis=1)) & (self.limits >= 0).all()
        return np.where(fits[self.rows], (clamped @ self.strides)[self.rows] + self.offsets, -1)


def _layout(shape: Shape, count: Shape, numbers: Any, sizes: Any, clamps: bool) -> Layout:
    """`count` is the shape of the indices, less their last axis."""
    single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    spanned = [axis for axis in range(len(shape)) if axis not in single]
    moves = list(zip(numbers.offset_dims, spanned, strict=True))
    index_axes = tuple(k for k in range(len(count) + len(moves)) if k not in numbers.offset_dims)
    lengths = dict(zip(index_axes, count, strict=True)) | {k: sizes[axis] for k, axis in moves}
    batches = zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True)
    moves += [(index_axes[k], axis) for k, axis in batches]
    axes, whole = tuple(numbers.start_index_map), tuple(lengths[k] for k in sorted(lengths))
    return Layout(whole, index_axes, moves, axes, [shape[k] - sizes[k] for k in axes], clamps)
