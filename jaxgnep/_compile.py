"""`jit` for the entry points, and how hard XLA works on them."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core

from ._control import BOUNDED

P = ParamSpec("P")
T = TypeVar("T")

# A solve is some 150 small kernels. Where XLA still has its older CPU code generator, that one
# compiles them in half the time, and they run no slower.
_OLDER_GENERATOR = (("xla_cpu_use_fusion_emitters", False),)

# Optimising a tiny program takes as long as it saves in thousands of runs.
_HASTE = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 2),
    ("xla_disable_hlo_passes", "while-loop-invariant-code-motion,simplify-while-loops"),
)
_TINY = 2**17  # Array entries read.
REMEMBERED = 64  # Signatures, which keep static fields alive.


def compiled(function: Callable[P, T], long_running: bool = False) -> Callable[P, T]:
    """Also asks for full precision in matrix products, which accelerators do not default to.

    A `long_running` program is optimised however small it is.
    """

    @eqx.filter_jit
    @functools.wraps(function)
    def plain(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    @functools.wraps(function)
    def sharing_its_trace(*args: P.args, **kwargs: P.kwargs) -> T:
        return plain(*args, **kwargs)

    @functools.cache
    def outermost(hasty: bool) -> Callable[P, T]:
        options = dict(_if_known(_OLDER_GENERATOR) + (_if_known(_HASTE) if hasty else ()))
        return eqx.filter_jit(sharing_its_trace, compiler_options=options)  # type: ignore[call-overload]

    is_tiny: dict[Hashable, bool] = {}

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # Only the outermost `jit` may carry compiler options.
        if is_transformed() or jax.default_backend() != "cpu":
            return plain(*args, **kwargs)
        if long_running:
            return outermost(False)(*args, **kwargs)
        key = signature((args, kwargs))
        if (tiny := is_tiny.get(key)) is None:
            if len(is_tiny) >= REMEMBERED:
                is_tiny.clear()
            jaxpr = eqx.filter_make_jaxpr(plain)(*args, **kwargs)[0].jaxpr
            tiny = is_tiny[key] = _entries(jaxpr) <= _TINY
        return outermost(tiny)(*args, **kwargs)

    return call


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return jax.extend.core.get_opaque_trace_state() != _untransformed()


@functools.cache
def _untransformed() -> Any:
    with jax.core.eval_context():
        return jax.extend.core.get_opaque_trace_state()


@functools.cache
def _if_known(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """XLA's options come and go with its versions."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return ()
    return options


def signature(tree: Any) -> Hashable:
    """What decides a program's size. Of the user's functions it holds only a hash."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = (leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves)
    return structure, hash(tuple(kind for kind in kinds if isinstance(kind, Hashable)))


def _entries(jaxpr: jax.extend.core.Jaxpr, in_loop: bool = False) -> float:
    """How many one pass of the solver's loop reads. A `while` within it could read any number."""
    total = 0.0
    for equation in jaxpr.eqns:
        loops = equation.primitive.name == "while"
        loops &= BOUNDED not in str(equation.source_info.name_stack)
        if loops and in_loop:
            return math.inf
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            total += _entries(inner, in_loop or loops) * equation.params.get("length", 1)
        total += sum(math.prod(getattr(operand.aval, "shape", ())) for operand in equation.invars)
    return total
