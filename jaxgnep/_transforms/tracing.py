"""Which transformations a call is inside."""

import functools
from typing import Any

import jax

from .optional import find, or_else

_trace_state = find("jax.extend.core.get_opaque_trace_state", "jax.core.get_opaque_trace_state")
_untraced = find("jax.extend.core.eval_context", "jax.core.eval_context")


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


@or_else(True)
def is_transformed() -> bool:
    """Whether the caller may be inside `jit`, `vmap`, `grad` or the like."""
    return _trace_state() != _untransformed()


@functools.cache
def _untransformed() -> Any:
    with _untraced():
        return _trace_state()
