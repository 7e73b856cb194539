"""Finding the loops that fit in a kernel, and marking them."""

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

from ..programs import Program, parts_of
from . import factorizations, operations
from .operations import SMALL

Equation = Any
Function = Callable[..., list[Array]]

REGION = "jaxgnep_kernels"
_LOOPS = {"scan", "while"}
_NESTING = _LOOPS | {REGION, "checkpoint", "closed_call", "cond", "jit", "remat2"}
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


def with_kernels(program: Program) -> Function:
    """The program as one kernel, or else with one for each of its loops that fits."""
    if all(map(_fits, program.eqns)):
        return partial(_as_kernel, jaxpr_as_fun(_rewritten(program, _expanded)))
    return jaxpr_as_fun(_rewritten(program, _marked))


def _fits(equation: Equation) -> bool:
    name = equation.primitive.name
    if name in _NESTING:
        return all(_fits(each) for part in parts_of(equation) for each in part.eqns)
    arrays = [each.aval for each in (*equation.invars, *equation.outvars)]
    touched = arrays[1:] if name in _READS else arrays[1:-1] if name in _WRITES else arrays
    return (
        (name in _PLAIN or name in _EXPANSIONS)
        and all(getattr(array.dtype, "kind", None) in ("b", "f", "i", "u") for array in arrays)
        and all(math.prod(array.shape) <= SMALL for array in touched)
    )


def _marked(equation: Equation) -> Equation:
    if equation.primitive.name in _LOOPS and _fits(equation):
        loop = _expanded(equation)
        return _calling(partial(_as_kernel, partial(loop.primitive.bind, **loop.params)), loop)
    # An inner region finds its own kernels.
    return equation if equation.primitive.name == REGION else _within(equation, _marked)


def _expanded(equation: Equation) -> Equation:
    if expansion := _EXPANSIONS.get(equation.primitive.name):
        return _calling(partial(expansion, **equation.params), equation)
    new = _within(equation, _expanded)
    return _calling(partial(run, **new.params), new) if new.primitive.name == REGION else new


def _as_kernel(function: Function, *arrays: Array) -> list[Array]:
    """XLA aborts on an argument that nothing reads, and its own simplifications would leave some.

    So the kernel hands all of them back, and gets none that is empty or known to be constant.
    """
    barrier = jax.lax.optimization_barrier

    @jax.jit
    def kernel(given: list[Array]) -> tuple[list[Array], list[Array]]:
        rest = iter(given)
        whole = [next(rest) if a.size else jnp.zeros(a.shape, a.dtype) for a in arrays]
        return function(*whole), barrier(given)

    results = kernel(barrier([array for array in arrays if array.size]))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]


def _within(equation: Equation, rewrite: Callable[[Equation], Equation]) -> Equation:
    if equation.primitive.name not in _NESTING:
        return equation
    params = {name: _rewritten(part, rewrite) for name, part in equation.params.items()}
    return equation.replace(params=params)


def _rewritten(part: Any, rewrite: Callable[[Equation], Equation]) -> Any:
    """A parameter of an equation, with new equations for any programs in it."""
    if isinstance(part, tuple) and any(hasattr(each, "eqns") for each in part):
        return tuple(_rewritten(each, rewrite) for each in part)
    if not hasattr(part, "eqns"):
        return part
    body = getattr(part, "jaxpr", part)
    new = body.replace(eqns=list(map(rewrite, body.eqns)))
    return new if body is part else part.replace(jaxpr=new)


def _calling(function: Function, equation: Equation) -> Equation:
    """With `function` in the place of its primitive. It is traced when it is lowered."""
    types = tuple(made.aval for made in equation.outvars)
    return equation.replace(primitive=_call, params={"function": function, "types": types})


_call = Primitive("jaxgnep_call")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_call, mlir.lower_fun(lambda *arrays, function, types: function(*arrays)))
