"""`jit` for the entry points."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core

P = ParamSpec("P")
T = TypeVar("T")

# A solve is some 150 small kernels. Where XLA still has its older CPU code generator, that one
# compiles them in half the time, and they run no slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Also asks for full precision in matrix products, which accelerators do not default to."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    plain = eqx.filter_jit(precise)
    quick = eqx.filter_jit(precise, compiler_options=_QUICK)  # type: ignore[call-overload]

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # Only the outermost `jit` may carry compiler options.
        return (quick if not is_transformed() and _can_be_quick() else plain)(*args, **kwargs)

    return call


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return jax.extend.core.get_opaque_trace_state() != _untransformed()


@functools.cache
def _untransformed() -> Any:
    with jax.core.eval_context():
        return jax.extend.core.get_opaque_trace_state()


@functools.cache
def _can_be_quick() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
