"""Which entries of an array a gather reads, or a scatter writes, as XLA defines it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode
from jaxtyping import Int

from .flat import Program, Step

Shape = tuple[int, ...]


class Windows(NamedTuple):
    """Each window begins at a row of the indices, which has a start for each of some `axes`.

    `rows` and `offsets` are shaped like a gather's result, or like a scatter's updates.
    """

    rows: Int[np.ndarray, "..."]  # The window that each entry lies in.
    offsets: Int[np.ndarray, "..."]  # Its place in the flat array, were all the starts zero.
    axes: tuple[int, ...]
    strides: Int[np.ndarray, " axes"]
    limits: Int[np.ndarray, " axes"]  # The last start at which a window fits.
    clamps: bool  # A window that does not fit is moved until it does. Otherwise it is left out.

    @staticmethod
    def of(step: Step, program: Program) -> "Windows":
        """Of a step of the kind `GATHER` or `SCATTER`."""
        shapes, params = [program.shape(slot) for slot in step.inputs], step.params
        if step.name in ("dynamic_slice", "dynamic_update_slice"):
            sizes = params["slice_sizes"] if step.name == "dynamic_slice" else shapes[1]
            every = tuple(range(len(sizes)))
            return _windows(shapes[0], (), GatherDimensionNumbers(every, (), every), sizes, True)
        mode, count = params["mode"], shapes[1][:-1]
        if step.name == "gather":
            clamps = mode != GatherScatterMode.FILL_OR_DROP
            numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
            return _windows(shapes[0], count, numbers, sizes, clamps)
        numbers = GatherDimensionNumbers._make(params["dimension_numbers"])
        single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        window = (shapes[2][axis] for axis in numbers.offset_dims)
        sizes = [1 if axis in single else next(window) for axis in range(len(shapes[0]))]
        return _windows(shapes[0], count, numbers, sizes, mode == GatherScatterMode.CLIP)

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


def _windows(shape: Shape, count: Shape, numbers: Any, sizes: Any, clamps: bool) -> Windows:
    """`count` is the shape of the indices, less their last axis."""
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)
    single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    spanned = [axis for axis in range(len(shape)) if axis not in single]
    whole = (*count, *(sizes[axis] for axis in spanned))
    grid = np.indices(whole, sparse=True)
    steps = [
        *zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True),
        *enumerate(spanned, len(count)),
    ]
    offsets = sum((grid[k] * strides[axis] for k, axis in steps), np.zeros(whole, np.int64))
    rows = np.arange(math.prod(count)).reshape(count + (1,) * len(spanned))
    rows, offsets = (
        np.moveaxis(np.broadcast_to(a, whole), range(len(count), len(whole)), numbers.offset_dims)
        for a in (rows, offsets)
    )
    axes = tuple(numbers.start_index_map)
    limits = np.array([shape[axis] - sizes[axis] for axis in axes], np.int64)
    return Windows(rows, offsets, axes, strides[list(axes)], limits, clamps)
