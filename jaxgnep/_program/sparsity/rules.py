"""Which entries of its tangent operands each entry of a primitive's result depends on.

A rule may name too many, but never too few. Only values that are the same on every run count as
known, so that a pattern holds for all others.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from ..._linalg.sparse.graph import Indices
from ..flat import Slot, Step
from ..moves import move
from ..table import Kind
from ..windows import Windows
from .seeded import SeededProgram

Numbers = Int[np.ndarray, "..."]  # Of entries, shaped like their array. -1 stands for none.

_DIGIT = 8  # Bits.


class Dependence(NamedTuple):
    """Pairs of an entry of the result and one of the tangent operands, laid end to end."""

    targets: Indices
    sources: Indices
    is_sum: bool = False  # The result is the sum of its sources, times any `factors`.
    factors: tuple[Slot, Indices] | None = None


class TooDense(Exception):
    """Its argument is the number of entries."""


class Operands:
    """A step, and what is known of its inputs."""

    def __init__(
        self, step: Step, program: SeededProgram, known: dict[Slot, np.ndarray], most: int
    ) -> None:
        self.step, self.program, self.params, self.most = step, program, step.params, most
        self.shapes = [program.shape(slot) for slot in step.inputs]
        self.results = [program.shape(slot) for slot in step.outputs]
        self.values = [known.get(slot) for slot in step.inputs]
        self.is_tangent = [slot in program.varying for slot in step.inputs]
        self.numbers, self.count = list[Numbers](), 0
        for shape, is_tangent in zip(self.shapes, self.is_tangent, strict=True):
            self.numbers.append(_numbers(shape, self.count) if is_tangent else _none(shape))
            self.count += is_tangent * math.prod(shape)

    def allow(self, entries: int) -> None:
        if entries > self.most:
            raise TooDense(entries)

    def pairs(self, targets: Numbers, sources: Numbers) -> Dependence:
        """The two broadcast against each other."""
        self.allow(math.prod(np.broadcast_shapes(targets.shape, sources.shape)))
        targets, sources = np.broadcast_arrays(targets, sources)
        exists = (targets >= 0) & (sources >= 0)
        return Dependence(targets[exists], sources[exists])

    def moved(self, sources: Numbers) -> Dependence:
        return self.pairs(_numbers(sources.shape), sources)


def dependences(at: Operands) -> list[Dependence] | None:
    """One for each result of a linear step, or `None` if every entry may depend on all."""
    kind = at.step.kind
    if kind is Kind.COPY:
        return [at.moved(numbers) for numbers in at.numbers[: len(at.results)]]
    if kind is Kind.MOVE:
        at.allow(max(map(math.prod, at.results), default=0))
        return [at.moved(numbers) for numbers in move(at.step, *at.numbers)]
    found = _RULES[kind](at) if kind in _RULES else None
    return None if found is None else [found]


def _numbers(shape: tuple[int, ...], first: int = 0) -> Numbers:
    return np.arange(first, first + math.prod(shape), dtype=np.int32).reshape(shape)


def _none(shape: tuple[int, ...]) -> Numbers:
    return np.broadcast_to(np.int32(-1), shape)


def _joined(parts: Iterator[Dependence] | list[Dependence]) -> Dependence:
    targets, sources, *_ = zip(*parts, strict=True)
    return Dependence(np.concatenate(targets), np.concatenate(sources))


def _entrywise(at: Operands) -> Dependence:
    result, numbers = _numbers(at.results[0]), at.numbers
    if at.step.name == "select_n" and (which := at.values[0]) is not None:
        which = np.clip(which.astype(np.int64), 0, len(numbers) - 2)
        numbers = [np.where(which == k, case, -1) for k, case in enumerate(numbers[1:])]
    if at.step.name == "mul" and (factor := at.values[at.is_tangent[0]]) is not None:
        numbers = [np.where(factor != 0, numbers[at.is_tangent[1]], -1)]
    return _joined(at.pairs(result, each) for each in numbers)


def _sum(at: Operands) -> Dependence:
    targets = np.expand_dims(_numbers(at.results[0]), at.params["axes"])
    return at.pairs(targets, at.numbers[0])._replace(is_sum=True)


def _running_sum(at: Operands) -> Dependence:
    axis = at.params["axis"]
    numbers = np.moveaxis(at.numbers[0], axis, -1)
    at.allow(numbers.size * numbers.shape[-1] // 2)
    triangle = np.triu_indices if at.params["reverse"] else np.tril_indices
    later, earlier = triangle(numbers.shape[-1])
    return at.pairs(numbers[..., later], numbers[..., earlier])._replace(is_sum=True)


def _contraction(at: Operands) -> Dependence:
    contracted, batch = at.params["dimension_numbers"]
    side = int(at.is_tangent[1])

    def arranged(array: np.ndarray, k: int) -> np.ndarray:
        """With the axes (batch, contracted, free)."""
        free = [axis for axis in range(array.ndim) if axis not in (*batch[k], *contracted[k])]
        groups = batch[k], contracted[k], free
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose(*batch[k], *contracted[k], *free).reshape(sizes)

    tangent, factors = arranged(at.numbers[side], side), _numbers(at.shapes[1 - side])
    if (values := at.values[1 - side]) is not None:
        factors = np.where(values != 0, factors, -1)
    factors = arranged(factors, 1 - side)
    own, other = tangent.shape[2], factors.shape[2]
    result = _numbers((len(tangent), other, own) if side else (len(tangent), own, other))
    b, k, j = np.nonzero(factors >= 0)
    at.allow(b.size * own)
    targets = result[b, j] if side else result[b, :, j]
    places = at.step.inputs[1 - side], factors[b, k, j].repeat(own)
    return Dependence(targets.ravel(), tangent[b, k].ravel(), True, places)


def _convolution(at: Operands) -> Dependence | None:
    """A kernel with a single one moves its input, so each of its entries is tried alone."""
    if at.is_tangent[1]:
        return None
    size, kernel = math.prod(at.shapes[1]), at.values[1]
    entries = np.arange(size) if kernel is None else np.flatnonzero(kernel)
    at.allow(entries.size * max(size, math.prod(at.results[0])))
    units = (entries[:, None] == np.arange(size)).astype(np.float32)
    units = units.reshape(entries.size, *at.shapes[1])
    step = at.step._replace(params=at.params | {"preferred_element_type": None})

    def moved(digits: Numbers) -> Numbers:
        found = jax.vmap(lambda unit: step(digits.astype(np.float32), unit)[0])(units)
        return np.rint(found).astype(np.int64)

    # A GPU convolves only floats, and may round them to 11 bits. So the numbers go digit by digit.
    numbers = at.numbers[0] + 1
    shifts = range(0, int(numbers.max(initial=1)).bit_length(), _DIGIT)
    sources = np.sum([moved((numbers >> k) % 2**_DIGIT) << k for k in shifts], axis=0) - 1
    return at.pairs(_numbers(at.results[0]), sources)


def _places(at: Operands) -> tuple[Numbers, bool]:
    """Along a last axis, where each entry of the windows may lie. Also whether that is certain."""
    windows, types = Windows.of(at.step, at.program), [at.program.types[k] for k in at.step.inputs]

    def starts(arrays: Iterator[Any]) -> np.ndarray:
        return windows.starts(at.step, list(map(np.broadcast_to, arrays, at.shapes)))

    known = zip(at.values, types, strict=True)
    first = windows.places(starts(np.zeros((), t.dtype) if v is None else v for v, t in known))
    is_free = starts(value is None for value in at.values).any(axis=0)
    counts = np.maximum(windows.limits[is_free] + 1, 1).tolist()
    at.allow(first.size * math.prod(counts))
    shifts = windows.strides[is_free] @ np.indices(counts).reshape(len(counts), math.prod(counts))
    places = np.where(first[..., None] >= 0, first[..., None] + shifts, -1).astype(np.int32)
    return places, shifts.size == 1 and (windows.clamps or not is_free.any())


def _gather(at: Operands) -> Dependence:
    return at.pairs(_numbers(at.results[0])[..., None], _places(at)[0])


def _scatter(at: Operands) -> Dependence:
    name, (places, is_certain) = at.step.name, _places(at)
    kept, updates = at.numbers[0].flatten(), at.numbers[1 if name == "dynamic_update_slice" else 2]
    if is_certain and name in ("dynamic_update_slice", "scatter"):
        kept[places[places >= 0]] = -1
    written = _joined([at.moved(kept), at.pairs(places, updates[..., None])])
    return written._replace(is_sum=is_certain and name == "scatter-add")


# The only reduction and the only cumulative step that are linear are sums.
_RULES: dict[Kind | None, Callable[[Operands], Dependence | None]] = {
    Kind.CONVOLUTION: _convolution,
    Kind.CUMULATIVE: _running_sum,
    Kind.ENTRYWISE: _entrywise,
    Kind.GATHER: _gather,
    Kind.PRODUCT: _contraction,
    Kind.REDUCTION: _sum,
    Kind.SCATTER: _scatter,
}
