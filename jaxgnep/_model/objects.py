"""Plain objects in `params`, such as a dataclass or a namespace, which JAX cannot look into."""

import enum
import functools
import types
from collections.abc import Container, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .._program.equality import value_key
from .._transforms.tracing import is_traced

_IMMUTABLE = str | bytes | int | float | complex | range | enum.Enum | np.dtype | None
_FUNCTIONS = types.FunctionType | types.BuiltinFunctionType | np.ufunc
_DEEPEST = 64  # Anything nested more deeply counts as changed.
_HEAP_TYPE = 1 << 9  # CPython's flag for a class that may have been written in Python.
_IMMUTABLE_TYPE = 1 << 8  # And that for one which was not.


@dataclass(frozen=True)
class Plain:
    """Such an object as an argument of `jit`. It equals only itself, and only while unchanged."""

    value: Any = field(compare=False)
    state: Hashable
    identity: int

    @staticmethod
    def of(leaf: Any) -> Any:
        """Any other leaf stays as it is."""
        return Plain(leaf, state_of(leaf), id(leaf)) if is_plain(leaf) else leaf


def unwrapped(leaf: Any) -> Any:
    return leaf.value if isinstance(leaf, Plain) else leaf


def is_plain(leaf: Any) -> bool:
    """Whether it is no array, and may hold other values at another call."""
    if isinstance(leaf, _IMMUTABLE | _FUNCTIONS | np.ndarray | np.generic | jax.Array):
        return False
    return type(leaf).__module__.partition(".")[0] not in ("jax", "jaxlib", "jaxgnep", "equinox")


def state_of(value: Any) -> Hashable:
    """All that it holds now. What cannot be read in full is unequal to every other state."""
    seen: dict[int, tuple[int, Any]] = {}  # It keeps them alive, so that no `id` is reused.

    def state(value: Any, depth: int) -> Hashable:
        if not is_plain(value) or _is_a_built_in_constant(value):
            return _state_of_a_leaf(value)
        if id(value) in seen:
            return seen[id(value)][0]
        seen[id(value)] = len(seen), value
        if not depth or (parts := _parts(value)) is None:
            return object()
        return type(value), *(state(part, depth - 1) for part in parts)

    return state(value, _DEEPEST)


def _state_of_a_leaf(value: Any) -> Hashable:
    if isinstance(value, float):
        return value.hex(), isinstance(value, np.generic)
    if isinstance(value, np.ndarray | np.generic):
        is_whole = type(value) is np.ndarray or np.isscalar(value)  # A subclass may hold more.
        return (type(value), value_key(value)) if is_whole and value.dtype != object else object()
    if isinstance(value, jax.Array):
        return object() if is_traced(value) else Plain(value, None, id(value))
    is_constant = isinstance(value, _IMMUTABLE) or callable(value) or is_plain(value)
    return (type(value), value) if is_constant and isinstance(value, Hashable) else object()


def _parts(value: Any) -> Iterable[Any] | None:
    if type(value) in (dict, frozenset, list, set) or isinstance(value, tuple):
        return value.items() if isinstance(value, dict) else value
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if type(value) is functools.partial:
        return value.func, value.args, value.keywords
    return _attributes(value)


def _is_a_built_in_constant(value: Any) -> bool:
    """Such as a date, which is hashed by its value, or the class `float`."""
    if isinstance(value, type):
        return not _is_in_python(value)
    is_by_value = type(value).__hash__ not in (None, object.__hash__)
    holds_others = isinstance(value, Container | types.MethodType)
    return is_by_value and not _is_in_python(type(value)) and not holds_others


def _is_in_python(kind: type) -> bool:
    return kind.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE


def _attributes(value: Any) -> list[Any] | None:
    """Those of its classes too. `None` if some are computed, or are kept by compiled code."""
    is_class = isinstance(value, type)
    found = [] if is_class else list(getattr(value, "__dict__", {}).items())
    for kind in (value if is_class else type(value)).__mro__:
        if kind in (object, types.SimpleNamespace):
            continue
        if not _is_in_python(kind):
            return None
        for name, member in vars(kind).items():
            if name in ("__getattr__", "__getattribute__"):
                return None
            if name.startswith(("__", "_abc_")) or isinstance(member, staticmethod | classmethod):
                continue
            is_slot = isinstance(member, types.MemberDescriptorType) and not is_class
            found.append((name, getattr(value, name, None) if is_slot else member))
    return found
