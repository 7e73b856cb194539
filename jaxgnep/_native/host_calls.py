"""Calling NumPy code from a compiled program that JAX's persistent cache can still hold.

That cache skips a program with a `pure_callback`. On a CPU the function is therefore a target of
`jax.ffi`, which XLA finds by its name and which reads XLA's buffers in place.
"""

import ctypes
import threading
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .._program.table import HOST_CALL
from .._transforms.callbacks import on_the_host
from .._transforms.shards import vary, varying_axes
from . import choice
from .llvm import frame

Function = Callable[..., np.ndarray]
Target = Callable[
    [list[np.ndarray], list[np.ndarray]], None
]  # It writes the second from the first.


@dataclass(frozen=True, eq=False, repr=False)
class HostCall:
    """`function(*constants, *vectors)`, a vector of the given `length` and `dtype`.

    The function is one of a module's, and keeps no view of its arguments. Each `vmap` gives every
    vector a leading axis, of length one if it has none of its own.
    """

    function: Function
    constants: Callable[[], Sequence[Any]]  # Arrays.
    length: int
    dtype: np.dtype
    is_optional: bool  # An exported program cannot hold the call, and then gives NaN or false.

    def __repr__(self) -> str:
        return self.function.__name__

    def __call__(self, *vectors: Array) -> Array:
        return _primitive.bind(*vary(vectors, varying_axes(vectors)), call=self)


def _at_once(*vectors: Array, call: HostCall) -> Array:
    return jnp.asarray(call.function(*map(np.asarray, (*call.constants(), *vectors))), call.dtype)


def _type(*vectors: Any, call: HostCall) -> Any:
    batch = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
    whole = vectors[0].sharding.update(spec=jax.sharding.PartitionSpec())
    shape = (*batch, call.length)
    return vectors[0].update(shape=shape, dtype=call.dtype, weak_type=False, sharding=whole)


def _vmap(vectors: Any, axes: Any, *, call: HostCall) -> tuple[Array, int]:
    pairs = zip(vectors, axes, strict=True)
    return call(*(v[None] if axis is None else jnp.moveaxis(v, axis, 0) for v, axis in pairs)), 0


def _lower(is_for_cpu: bool, context: Any, *vectors: Any, call: HostCall) -> Any:
    result = jax.ShapeDtypeStruct(context.avals_out[0].shape, call.dtype)
    is_exported = context.module_context.lowering_parameters.for_export

    def lowered(*vectors: Array) -> Array:
        if is_exported and call.is_optional:
            return jnp.full(result.shape, jnp.nan if call.dtype.kind == "f" else 0, call.dtype)
        if is_for_cpu and not is_exported and not choice.unavailable():
            return jax.ffi.ffi_call(_target(call.function), result)(*call.constants(), *vectors)
        constants = map(np.asarray, call.constants())
        return on_the_host(partial(call.function, *constants), result, *vectors)

    return mlir.lower_fun(lowered, multiple_results=False)(context, *vectors)


def _target(function: Function) -> str:
    def call(operands: list[np.ndarray], results: list[np.ndarray]) -> None:
        results[0][...] = function(*operands)

    register(name := f"{function.__module__}.{function.__name__}", lambda: call)
    return name


def register(name: str, make: Callable[[], Target]) -> None:
    """Unless XLA knows the name. It cannot forget one, so the target lives for ever."""

    def handle(address: int) -> int | None:
        try:
            if not frame.answers_for_metadata(address):
                target(*frame.arrays(address))
        except BaseException:  # XLA raises it where the program's results are read.
            return frame.error(address, traceback.format_exc())
        return None

    with _lock:
        if name not in _handlers:
            target = make()
            _handlers[name] = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(handle)
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_handlers[name]), platform="cpu")


_handlers, _lock = dict[str, Any](), threading.Lock()
_primitive = Primitive(HOST_CALL)
_primitive.def_impl(_at_once)
_primitive.def_abstract_eval(_type)
batching.primitive_batchers[_primitive] = _vmap
mlir.register_lowering(_primitive, partial(_lower, False))
mlir.register_lowering(_primitive, partial(_lower, True), platform="cpu")
