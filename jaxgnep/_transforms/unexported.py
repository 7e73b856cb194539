"""Work on the host that an exported program can do without, as it cannot hold a callback."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

Function = Callable[..., Array]


def unless_exported(function: Function, *arguments: Array) -> Array:
    """`function(*arguments)`. In a program from `jax.export` it is NaN, or false."""
    return _primitive.bind(*arguments, function=function)


def _call(*arguments: Array, function: Function) -> Array:
    return function(*arguments)


def _nothing(*arguments: Array, function: Function) -> Array:
    like = jax.eval_shape(function, *arguments)
    return jnp.full(like.shape, jnp.nan if like.dtype.kind == "f" else 0, like.dtype)


def _type(*arguments: Any, function: Function) -> Any:
    return jax.make_jaxpr(function)(*arguments).out_avals[0]


def _vmap(arguments: Any, axes: Any, *, function: Function) -> tuple[Array, int]:
    return unless_exported(jax.vmap(function, tuple(axes)), *arguments), 0


def _lower(context: Any, *arguments: Any, function: Function) -> Any:
    chosen = _nothing if context.module_context.lowering_parameters.for_export else _call
    return mlir.lower_fun(chosen, multiple_results=False)(context, *arguments, function=function)


_primitive = Primitive("jaxgnep_unless_exported")
_primitive.def_impl(_call)
_primitive.def_abstract_eval(_type)
batching.primitive_batchers[_primitive] = _vmap
mlir.register_lowering(_primitive, _lower)
