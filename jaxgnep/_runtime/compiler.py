"""`jit` for the entry points."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from .._native.choice import WHOLE_CALL
from .._native.region import natively
from .._transforms.hardware import Hardware, building_for
from .._transforms.meshes import on_their_mesh
from .._transforms.tracing import is_transformed, with_gc_paused
from .notice import begin_wait, noticing_long_waits

P = ParamSpec("P")
T = TypeVar("T")

# Before JAX 0.11, XLA still has an older code generator for the CPU. It compiles a solve's many
# small kernels in half the time, and they run no slower.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Also asks for full precision in matrix products, which accelerators do not default to.

    Outside a transformation no derivative can be asked of it, so all of it may be native code.
    """

    def traced(hardware: Hardware, *args: Any, **kwargs: Any) -> T:
        begin_wait()
        with jax.default_matmul_precision("highest"), building_for(hardware):
            return with_gc_paused(functools.partial(on_their_mesh, function, *args, **kwargs))

    def whole(hardware: Hardware, *args: Any, **kwargs: Any) -> T:
        with building_for(hardware):
            return natively(WHOLE_CALL, functools.partial(inner, hardware, *args, **kwargs))

    traced.__name__ = whole.__name__ = function.__name__  # For JAX's messages.
    inner = eqx.filter_jit(traced)
    outermost = eqx.filter_jit(whole, compiler_options=_CPU_OPTIONS)  # type: ignore[call-overload]

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        hardware = Hardware.current()
        if is_transformed():  # Only the outermost `jit` may carry compiler options.
            return inner(hardware, *args, **kwargs)
        with noticing_long_waits():
            is_cpu = jax.default_backend() == "cpu"
            return (outermost if is_cpu else inner)(hardware, *args, **kwargs)

    return call
