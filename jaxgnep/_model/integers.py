"""Integers that are too large for JAX's 32 bits, which it would wrap without a word."""

import functools
import inspect
import types
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import jax
import numpy as np

from .._program.flat import Program
from .._transforms.tracing import is_traced

_CURE = 'Convert it with `.astype(float)`, or set `jax.config.update("jax_enable_x64", True)`.'
_DEEPEST, _WIDEST = 6, 256  # How far the search goes among the things that a function refers to.


def fits(number: int) -> bool:
    return abs(number) <= np.iinfo(jax.dtypes.canonicalize_dtype(int)).max


def without_overflow(array: Any) -> Any:
    """As floats if need be, unless that makes distinct entries equal: those may be labels."""
    if not (too_large := _too_large(array)).size:
        return array
    floats = array.astype(jax.dtypes.canonicalize_dtype(float))
    if np.unique(floats).size < np.unique(array).size:
        raise TypeError(
            f"holds {too_large[0]}, which is too large for int32, and float32 cannot tell all its "
            f"entries apart. {_CURE}"
        )
    return floats


def check_constants(program: Program, sources: Any) -> None:
    """Refuse a traced function that has wrapped an integer which it took from these `sources`."""
    if jax.dtypes.canonicalize_dtype(int) == np.int64:
        return
    for name, array in _arrays(sources, "", _DEEPEST, set()):
        if (too_large := _too_large(array)).size:
            wrapped = too_large.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            for constant in _constants(program, wrapped.dtype):
                for found in too_large[np.isin(wrapped, constant)]:
                    raise ValueError(f"`{name}` holds {found}, too large for int32. {_CURE}")


def _constants(program: Program, dtype: np.dtype) -> Iterator[np.ndarray]:
    for part in {program, *(part for part, _ in program.walk())}:
        for slot, value in part.constants.items():
            if part.types[slot].dtype == dtype and not is_traced(value):
                yield np.asarray(value)


def _too_large(array: Any) -> np.ndarray:
    dtype = array.dtype
    if dtype.kind not in "iu" or (narrow := jax.dtypes.canonicalize_dtype(dtype)) == dtype:
        return np.zeros(0)
    array, limits = np.asarray(array), np.iinfo(narrow)
    return array[(array < limits.min) | (array > limits.max)]


def _arrays(value: Any, name: str, depth: int, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """The NumPy arrays that it refers to, each with the last name on the way to it."""
    if isinstance(value, np.ndarray | np.generic):
        yield name, value
    elif depth and id(value) not in seen and not isinstance(value, jax.Array | types.ModuleType):
        seen.add(id(value))
        for key, part in islice(_parts(value), _WIDEST):
            yield from _arrays(part, key if isinstance(key, str) else name, depth - 1, seen)


def _parts(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, types.FunctionType):
        code, scope = value.__code__, value.__globals__
        yield from ((name, scope[name]) for name in code.co_names if name in scope)
        yield from enumerate(value.__defaults__ or ())
        for name, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
            if cell != types.CellType():
                yield name, cell.cell_contents
    elif isinstance(value, types.MethodType):
        yield from enumerate([value.__func__, value.__self__])
    elif isinstance(value, functools.partial):
        yield from enumerate([value.func, value.args, value.keywords])
    elif type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        yield from value.items() if value.ndim == 2 else [(value.name, value.to_numpy())]
    elif isinstance(value, Mapping | list | tuple):
        yield from value.items() if isinstance(value, Mapping) else enumerate(value)
    elif not inspect.isclass(value):
        yield from getattr(value, "__dict__", {}).items()
