"""What a kernel can hold, and a program rewritten as one."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array

from ..._program.measures import Program, parts_of
from . import factorizations, operations

Equation = Any
Function = Callable[..., list[Array]]

REGION = "jaxgnep_kernels"
_DTYPES = {"bool", "float32", "float64", "int32", "int64", "uint32", "uint64"}
_NESTING = {REGION, "checkpoint", "closed_call", "cond", "jit", "remat2", "scan", "while"}
_NESTING |= {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
# What XLA compiles without calling on its runtime.
_PLAIN = set(
    "abs add add_any and argmax argmin atan2 broadcast_in_dim ceil clamp concatenate "  # noqa: SIM905
    "convert_element_type copy cos cumsum div dynamic_slice dynamic_update_slice eq exp expm1 "
    "floor gather ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne neg not "
    "or pad platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum "
    "rem reshape rev rsqrt select_n sign sin slice split sqrt square squeeze stack stop_gradient "
    "sub tan tanh tile transpose unstack xor".split()
)
_EXPANSIONS: dict[str, Function] = {
    "cholesky": factorizations.cholesky,
    "device_put": lambda *arrays, **_: list(arrays),
    "dot_general": operations.product,
    "eigh": factorizations.eigh,
    "lu": factorizations.lu,
    "scatter": partial(operations.scatter, lambda old, new: new),
    "scatter-add": partial(operations.scatter, jax.lax.add),
    "triangular_solve": factorizations.triangular_solve,
}
# They touch only a part of their first operand, which may be of any size.
_READS, _WRITES = {"dynamic_slice", "gather"}, {"dynamic_update_slice", "scatter", "scatter-add"}


def run(*arrays: Array, program: Program) -> list[Array]:
    return jaxpr_as_fun(program)(*arrays)


def widest(program: Program) -> float:
    """The entries of the largest array that it works on. Infinite if no kernel can hold it."""
    return max(map(_widest, program.eqns), default=1)


def as_kernel(program: Program, *arrays: Array) -> list[Array]:
    """XLA aborts on an argument that nothing reads, and its own simplifications would leave some.

    So the kernel hands all of them back, and gets none that is empty or known to be constant.
    """
    barrier = jax.lax.optimization_barrier

    @jax.jit
    def kernel(given: list[Array]) -> tuple[list[Array], list[Array]]:
        rest = iter(given)
        whole = [next(rest) if a.size else jnp.zeros(a.shape, a.dtype) for a in arrays]
        return run(*whole, program=_rewritten(program)), barrier(given)

    results = kernel(barrier([array for array in arrays if array.size]))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]


def _widest(equation: Equation) -> float:
    name = equation.primitive.name
    if name in _NESTING:
        return max(map(widest, parts_of(equation)), default=math.inf)
    arrays = [each.aval for each in (*equation.invars, *equation.outvars)]
    is_known = name in _PLAIN or name in _EXPANSIONS
    if not is_known or any(str(getattr(a, "dtype", None)) not in _DTYPES for a in arrays):
        return math.inf
    touched = arrays[1:] if name in _READS else arrays[1:-1] if name in _WRITES else arrays
    return max((math.prod(array.shape) for array in touched), default=1)


def _expanded(equation: Equation) -> Equation:
    name, params = equation.primitive.name, equation.params
    if name in _EXPANSIONS:
        return _calling(partial(_EXPANSIONS[name], **params), equation)
    if not _needs_expanding(equation):  # JAX lowers a program once, however often it is called.
        return equation
    params = {key: _rewritten(part) for key, part in params.items()}
    if name == REGION:  # It must not become a kernel of its own.
        return _calling(partial(run, **params), equation)
    return equation.replace(params=params)


def _needs_expanding(equation: Equation) -> bool:
    inner = (each for part in parts_of(equation) for each in part.eqns)
    return equation.primitive.name in (REGION, *_EXPANSIONS) or any(map(_needs_expanding, inner))


def _rewritten(part: Any) -> Any:
    """A parameter of an equation, with the equations of any programs in it expanded."""
    if isinstance(part, tuple) and any(hasattr(each, "eqns") for each in part):
        return tuple(map(_rewritten, part))
    if not hasattr(part, "eqns"):
        return part
    body = getattr(part, "jaxpr", part)
    new = body.replace(eqns=list(map(_expanded, body.eqns)))
    return new if body is part else part.replace(jaxpr=new)


def _calling(function: Function, equation: Equation) -> Equation:
    """With `function` in the place of its primitive. It is traced when it is lowered."""
    types = tuple(made.aval for made in equation.outvars)
    return equation.replace(primitive=_call, params={"function": function, "types": types})


_call = Primitive("jaxgnep_call")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_call, mlir.lower_fun(lambda *arrays, function, types: function(*arrays)))
