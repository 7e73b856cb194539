"""Which entries of its tangent operands each entry of a primitive's result depends on.

A rule may name too many, but never too few. Only values that are the same on every run count as
known, so that a pattern holds for all others.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..._linalg.sparse.graph import Indices
from .steps import PLACEMENTS, FlatProgram, Slot, Step

Numbers = Int[np.ndarray, "..."]  # Of entries, shaped like their array. -1 stands for none.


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
        self, step: Step, program: FlatProgram, known: dict[Slot, np.ndarray], most: int
    ) -> None:
        self.step, self.params, self.most = step, step.params, most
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
    """One for each result, or `None` if every entry may depend on all."""
    name = at.step.name
    if name in _EACH_ALONE:
        return [at.moved(numbers) for numbers in at.numbers]
    if name in _MOVES:
        moved = _MOVES[name](*at.numbers, **at.params)
        return [at.moved(each) for each in (moved if isinstance(moved, list) else [moved])]
    found = _RULES[name](at) if name in _RULES else None
    return None if found is None else [found]


def _numbers(shape: tuple[int, ...], first: int = 0) -> Numbers:
    return np.arange(first, first + math.prod(shape), dtype=np.int32).reshape(shape)


def _none(shape: tuple[int, ...]) -> Numbers:
    return np.broadcast_to(np.int32(-1), shape)


def _joined(parts: Iterator[Dependence] | list[Dependence]) -> Dependence:
    targets, sources, *_ = zip(*parts, strict=True)
    return Dependence(np.concatenate(targets), np.concatenate(sources))


def _broadcast(a: Numbers, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Numbers:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(a, new), shape)


def _slice(a: Numbers, *, start_indices: Any, limit_indices: Any, strides: Any) -> Numbers:
    return np.asarray(a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))])


def _pad(a: Numbers, value: Numbers, *, padding_config: Any) -> Numbers:
    for axis, (low, high, interior) in enumerate(padding_config):
        a, size = np.moveaxis(a, axis, 0), a.shape[axis]
        padded = np.full((low + high + size + max(size - 1, 0) * interior, *a.shape[1:]), value)
        places = low + (interior + 1) * np.arange(size)
        inside = (places >= 0) & (places < len(padded))
        padded[places[inside]] = a[inside]
        a = np.moveaxis(padded, 0, axis)
    return a


_EACH_ALONE = {"conj", "convert_element_type", "copy", "imag", "name", "neg", "real", *PLACEMENTS}
_EACH_ALONE |= {"optimization_barrier", "reduce_precision"}
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "pad": _pad,
    "reshape": lambda a, *, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda a, *, reps: np.tile(a, reps),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: list(map(np.asarray, np.moveaxis(a, axis, 0))),
}


def _entrywise(at: Operands) -> Dependence:
    result = _numbers(at.results[0])
    return _joined(at.pairs(result, numbers) for numbers in at.numbers)


def _product(at: Operands) -> Dependence:
    factor = at.values[at.is_tangent[0]]
    if factor is None:
        return _entrywise(at)
    return at.pairs(
        _numbers(at.results[0]), np.where(factor != 0, at.numbers[at.is_tangent[1]], -1)
    )


def _selection(at: Operands) -> Dependence:
    if (which := at.values[0]) is None:
        return _entrywise(at)
    return at.moved(np.choose(which.astype(int), at.numbers[1:], mode="clip"))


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
    units = (entries[:, None] == np.arange(size)).reshape(-1, *at.shapes[1]).astype(np.int32)
    step = at.step._replace(params=at.params | {"preferred_element_type": None})
    sources = np.asarray(jax.vmap(lambda unit: step(at.numbers[0] + 1, unit)[0])(units)) - 1
    return at.pairs(_numbers(at.results[0]), sources)


def _anywhere(shape: tuple[int, ...], axes: list[int]) -> tuple[Numbers, Numbers]:
    """Where an index along `axes` is not known, an entry stands for all that differ only there.

    Returns the first of those for each entry, and the offsets from it to the rest.
    """
    numbers, every = _numbers(shape), range(len(shape))
    first = numbers[tuple(slice(1) if axis in axes else slice(None) for axis in every)]
    offsets = numbers[tuple(slice(None) if axis in axes else slice(1) for axis in every)]
    return np.broadcast_to(first, shape), np.ravel(offsets)


def _with_offsets(at: Operands, first: Numbers, offsets: Numbers) -> Numbers:
    at.allow(first.size * offsets.size)
    return np.where(first[..., None] >= 0, first[..., None] + offsets, -1)


def _window(at: Operands, sizes: tuple[int, ...]) -> Numbers:
    """For each entry of a dynamic slice, those of the first operand that it may be."""
    shape, starts = at.shapes[0], at.values[len(at.values) - len(sizes) :]
    unknown = [k for k, start in enumerate(starts) if start is None and sizes[k] < shape[k]]
    first, offsets = _anywhere(shape, unknown)
    lows = [np.clip(s or 0, 0, n - size) for s, n, size in zip(starts, shape, sizes, strict=True)]
    window = tuple(slice(low, low + size) for low, size in zip(lows, sizes, strict=True))
    return _with_offsets(at, np.asarray(first[window]), offsets)


def _dynamic_slice(at: Operands) -> Dependence:
    return at.pairs(_numbers(at.results[0])[..., None], _window(at, at.results[0]))


def _dynamic_update(at: Operands) -> Dependence:
    return _written(at, _window(at, at.shapes[1]), at.numbers[1], overwrites=True)


def _written(at: Operands, places: Numbers, updates: Numbers, overwrites: bool) -> Dependence:
    kept = at.numbers[0].flatten()
    if overwrites and places.shape[-1] == 1:
        kept[places[places >= 0]] = -1
    return _joined([at.moved(kept), at.pairs(places, updates[..., None])])


def _indices(at: Operands, axes: list[int]) -> tuple[np.ndarray, Numbers, Numbers]:
    """A gather's or a scatter's indices, or zeros in their place, and `_anywhere` for them."""
    if (indices := at.values[1]) is None:
        return np.zeros(at.shapes[1], np.int32), *_anywhere(at.shapes[0], axes)
    return indices, *_anywhere(at.shapes[0], [])


def _gather(at: Operands) -> Dependence:
    axes, sizes = at.params["dimension_numbers"], at.params["slice_sizes"]
    moving = [axis for axis in axes.start_index_map if sizes[axis] < at.shapes[0][axis]]
    indices, first, offsets = _indices(at, moving)
    found = jax.lax.gather(first + 1, indices, axes, sizes, mode=at.params["mode"], fill_value=0)
    sources = _with_offsets(at, np.asarray(found) - 1, offsets)
    return at.pairs(_numbers(at.results[0])[..., None], sources)


def _scatter(at: Operands) -> Dependence:
    axes, adds = at.params["dimension_numbers"], at.step.name == "scatter-add"
    indices, first, offsets = _indices(at, list(axes.scatter_dims_to_operand_dims))
    mode = "clip" if at.params["mode"] == jax.lax.GatherScatterMode.CLIP else "fill"

    @jax.jit
    def places(first: Any, indices: Any) -> Any:
        def scatter(updates: Any) -> Any:
            return jax.lax.scatter_add(jnp.zeros_like(first), indices, updates, axes, mode=mode)

        return jax.linear_transpose(scatter, jnp.zeros(at.shapes[2], first.dtype))(first + 1)[0] - 1

    is_known = at.values[1] is not None
    found = _with_offsets(at, np.asarray(places(first, indices)), offsets)
    overwrites = is_known and at.step.name == "scatter"
    return _written(at, found, at.numbers[2], overwrites)._replace(is_sum=adds and is_known)


_RULES: dict[str, Callable[[Operands], Dependence | None]] = {
    **dict.fromkeys(("add", "add_any", "complex", "div", "sub"), _entrywise),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-mul", "scatter-sub"), _scatter),
    "conv_general_dilated": _convolution,
    "cumsum": _running_sum,
    "dot_general": _contraction,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "mul": _product,
    "reduce_sum": _sum,
    "select_n": _selection,
}
