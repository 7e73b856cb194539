"""Using what JAX may move or take away."""

import functools
import pkgutil
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def find(*names: str) -> Any:
    """The first of these dotted names that exists, else `None`."""
    for name in names:
        try:
            return pkgutil.resolve_name(name)
        except (AttributeError, ImportError):
            continue
    return None


def or_else(fallback: Any) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function that reads JAX's internals: if they have changed, it returns `fallback`."""

    def guard(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            try:
                return function(*args, **kwargs)
            except (AttributeError, LookupError, TypeError):
                return fallback

        return guarded

    return guard
