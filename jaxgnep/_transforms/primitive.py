"""`with_tangent` as a primitive, which only JAX before 0.12 needs.

There, reverse mode strips each `custom_jvp` from the body of a `scan`, so that a second
derivative is silently wrong. The rule of a primitive cannot be stripped.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

T = TypeVar("T")
# From all the inputs and their tangents, `None` where known to be zero, to the outputs' tangents.
_FlatRule = Callable[[Sequence[Array], Sequence[Array | None]], list[Array]]


def with_lasting_tangent(value: T, causes: PyTree, rule: Callable[[T, PyTree, PyTree], T]) -> T:
    arrays, rest = eqx.partition(causes, eqx.is_array)
    leaves, structure = jax.tree.flatten((value, arrays))

    def flat_rule(primals: Sequence[Array], tangents: Sequence[Array | None]) -> list[Array]:
        value, arrays = jax.tree.unflatten(structure, primals)
        moved = rule(value, eqx.combine(arrays, rest), jax.tree.unflatten(structure, tangents)[1])
        return jax.tree.leaves(eqx.combine(moved, jax.tree.map(jnp.zeros_like, value)))

    outputs = _primitive.bind(*leaves, count=len(jax.tree.leaves(value)), rule=flat_rule)
    return jax.tree.unflatten(jax.tree.structure(value), outputs)


def _leading(*inputs: Any, count: int, rule: _FlatRule) -> list[Any]:
    return list(inputs[:count])


def _jvp(primals: Any, tangents: Any, *, count: int, rule: _FlatRule) -> tuple[Any, Any]:
    outputs = _primitive.bind(*primals, count=count, rule=rule)
    known = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    return outputs, rule([*outputs, *primals[count:]], known)


def _vmap(inputs: Any, axes: Any, *, count: int, rule: _FlatRule) -> tuple[Any, Any]:
    size = next(a.shape[axis] for a, axis in zip(inputs, axes, strict=True) if axis is not None)
    values = jax.vmap(lambda *leaves: leaves, axes[:count], axis_size=size)(*inputs[:count])
    axes = [0] * count + list(axes[count:])

    def mapped(primals: Any, tangents: Any) -> list[Array]:
        return jax.vmap(rule, (axes, axes))(list(primals), list(tangents))

    return _primitive.bind(*values, *inputs[count:], count=count, rule=mapped), axes[:count]


_primitive = Primitive("jaxgnep_with_tangent")
_primitive.multiple_results = True
_primitive.def_impl(_leading)
_primitive.def_abstract_eval(_leading)
mlir.register_lowering(_primitive, mlir.lower_fun(_leading))
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _vmap
