"""`jit` for the entry points."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._native.choice import WHOLE_CALL
from .._native.region import natively
from .._transforms.cores import usable_cores
from .._transforms.hardware import Hardware, building_for
from .._transforms.meshes import on_their_mesh
from .._transforms.tracing import is_transformed, with_gc_paused
from .._transforms.trees import Rest, divided
from .notice import begin_wait, noticing_long_waits
from .recent import Recent

P = ParamSpec("P")
T = TypeVar("T")

MOST_PROGRAMS = 64  # For each function, and each with all its sets of shapes.
# Before JAX 0.11, XLA still has an older code generator for the CPU. It compiles a solve's many
# small kernels in half the time, and they run no slower.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


class _Programs(NamedTuple):
    """JAX lets go of what it has compiled for them once these are dropped."""

    inner: Callable[..., tuple[list[Array], Rest]]
    outermost: Callable[..., tuple[list[Array], Rest]]

    @staticmethod
    def of(function: Callable[..., Any], rest: Rest, hardware: Hardware, name: str) -> "_Programs":
        def traced(arrays: list[Array]) -> tuple[list[Array], Rest]:
            begin_wait()
            args, kwargs = rest.with_arrays(arrays)
            call = functools.partial(on_their_mesh, function, *args, **kwargs)
            with jax.default_matmul_precision("highest"), building_for(hardware):
                return divided(with_gc_paused(call))

        def whole(arrays: list[Array]) -> tuple[list[Array], Rest]:
            with building_for(hardware):
                return natively(name, functools.partial(inner, arrays))

        traced.__name__ = whole.__name__ = function.__name__  # For JAX's messages.
        inner = jax.jit(traced)
        if jax.default_backend() != "cpu":
            return _Programs(inner, inner)
        return _Programs(inner, jax.jit(whole, compiler_options=_CPU_OPTIONS))


def compiled(function: Callable[P, T], name: str = WHOLE_CALL) -> Callable[P, T]:
    """Equinox's `filter_jit` with a bounded cache, and with full precision in matrix products.

    Outside a transformation no derivative can be asked of it, so all of it may be native code,
    as a region of this `name`.
    """
    recent = Recent[_Programs](MOST_PROGRAMS)

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        (arrays, rest), hardware = divided((args, kwargs)), Hardware.current()
        key = rest.structure, rest.leaves, hardware, usable_cores()
        programs = recent.get(key) or recent.put(key, _Programs.of(function, rest, hardware, name))
        # JAX 0.10 remembers by its identity the dtype that a NumPy array had in another precision.
        arrays = [each.view() if isinstance(each, np.ndarray) else each for each in arrays]
        if is_transformed():  # Only the outermost `jit` may carry compiler options.
            arrays, rest = programs.inner(arrays)
        else:
            with noticing_long_waits():
                arrays, rest = _to_the_end(programs.outermost, arrays)
        return rest.with_arrays(arrays)

    return call


def _to_the_end(program: Callable[..., Any], arrays: list[Array]) -> tuple[list[Array], Rest]:
    """So that an `eqx.error_if` in the user's functions is raised here, as Equinox raises it."""
    try:
        arrays, rest = program(arrays)
        jax.block_until_ready(arrays[:1])
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if message := str(error).partition("_EquinoxRuntimeError: ")[2]:
            raise eqx.EquinoxRuntimeError(message) from None
        raise
    return arrays, rest
