"""Ordinary data, such as a pandas table or a range, in the place of an array."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy.sparse import issparse

from .._transforms.tracing import is_traced, untransformed
from .integers import fits, without_overflow
from .objects import unwrapped

_NOT_NUMBERS = "MOSUm"  # NumPy's kinds of dates, objects and text.


def as_arrays(tree: PyTree, name: str, keep_ranges: bool = False) -> PyTree:
    """`tree`, with an array for whatever stands for one. Only `params` may hold plain objects."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, range):
            is_kept = keep_ranges and fits(leaf.start) and fits(leaf.stop)
            return leaf if is_kept else _numbers(np.asarray(leaf))
        if isinstance(leaf, np.ndarray | np.generic):
            return _numbers(leaf)
        if isinstance(leaf, jax.Array) or _is_hashable(leaf):
            return leaf
        if issparse(leaf):
            raise TypeError(
                "is a SciPy sparse matrix, which JAX cannot trace. Convert it to one of JAX's own "
                "with `BCOO.from_scipy_sparse`, or to a dense one with `.toarray()`."
            )
        if hasattr(leaf, "__array__"):
            return _numbers(np.asarray(leaf))
        if name == "params" and (hasattr(leaf, "__dict__") or hasattr(leaf, "__slots__")):
            return leaf
        raise TypeError(
            f"is a {type(leaf).__name__}, which is neither an array nor hashable. Use a dict, "
            "a NamedTuple or an Equinox module to hold numbers, and a tuple for a collection."
        )

    leaves, structure = jax.tree.flatten(tree)
    converted = []
    for k, leaf in enumerate(leaves):
        try:
            converted.append(convert(leaf))
        except TypeError as error:
            path = jax.tree_util.keystr(jax.tree.leaves_with_path(tree)[k][0])
            raise TypeError(f"`{name}{path}` {error}") from None
    is_unchanged = all(map(operator.is_, leaves, converted))
    return tree if is_unchanged else jax.tree.unflatten(structure, converted)


def _numbers(array: Any) -> Any:
    if array.dtype.kind not in _NOT_NUMBERS:
        return without_overflow(array)
    # A table whose columns differ in type comes as objects.
    if array.dtype.kind == "O" and all(map(eqx.is_array_like, array.flat)):
        numbers = np.array(array.tolist())  # Still objects, if an integer has over 64 bits.
        return numbers.astype(float) if numbers.dtype == object else without_overflow(numbers)
    example = next((entry for entry in array.flat if not isinstance(entry, int | float)), None)
    raise TypeError(f"must hold only numbers, but holds {example!r}.")


def _is_hashable(leaf: Any) -> bool:
    try:
        hash(leaf)
    except TypeError:
        return False
    return True


def as_static(count: Any) -> Any:
    """A NumPy scalar as a Python one, which a static field can hold."""
    return count.item() if isinstance(count, np.generic) else count


def with_static_indices(tree: PyTree) -> PyTree:
    """Integer arrays whose values are known become leaves that `jit` hashes, and does not trace."""

    def hide(leaf: Any) -> Any:
        is_known = eqx.is_array(leaf) and leaf.ndim and not is_traced(leaf)
        if not (is_known and jnp.issubdtype(leaf.dtype, jnp.integer)):
            return leaf
        return _Indices(np.asarray(leaf).tobytes(), leaf.dtype, leaf.shape)

    return jax.tree.map(hide, tree)


def for_functions(tree: PyTree) -> PyTree:
    """With what they stand for, in the place of the leaves that are never traced."""

    def reveal(leaf: Any) -> Any:
        if isinstance(leaf, _Indices):
            values = np.frombuffer(leaf.data, leaf.dtype).reshape(leaf.shape)
            return untransformed(jnp.asarray, values)
        return _Range.of(leaf) if isinstance(leaf, range) else unwrapped(leaf)

    return jax.tree.map(reveal, tree)


@dataclass(frozen=True)
class _Indices:
    data: bytes = field(repr=False)
    dtype: np.dtype
    shape: tuple[int, ...]


class _Range(np.ndarray):
    """An array that also does what a range does, and takes a traced index."""

    @staticmethod
    def of(values: range) -> "_Range":
        array = np.arange(values.start, values.stop, values.step).view(_Range)
        for name in "start", "stop", "step", "index", "count":
            setattr(array, name, getattr(values, name))
        return array

    def __array_wrap__(self, result: Any, context: Any = None, scalar: bool = False) -> Any:
        return result[()] if scalar else result.view(_Range)

    def __bool__(self) -> bool:
        return len(self) > 0 if hasattr(self, "start") else bool(np.asarray(self))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist() if hasattr(self, "start") else np.asarray(self))

    def __getitem__(self, index: Any) -> Any:
        if any(map(is_traced, jax.tree.leaves(index))):
            return jnp.asarray(np.asarray(self))[index]
        return super().__getitem__(index)
