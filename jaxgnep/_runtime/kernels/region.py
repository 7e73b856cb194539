"""A part of a program that is rewritten as it is lowered, when `vmap` has set its arrays' sizes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..._program.measures import Program
from ..._transforms.optional import or_else
from ..._transforms.tracing import is_traced
from .rewriting import REGION, as_kernel, run, widest

T = TypeVar("T")

_SMALL = 1024  # Entries. On larger arrays a kernel gains little, and is slow to compile.
# The mark is no public part of XLA, which aborts the process if a kernel holds what it may not.
_IS_TESTED = jax.__version_info__ < (0, 13)

_are_wanted = ContextVar("kernels", default=True)


def in_one_kernel(function: Callable[[], T]) -> T:
    """`function()`, in one kernel if it fits. No derivative may pass through it."""
    if not _IS_TESTED:
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jaxpr_as_fun(closed)() if closed.effects else _bind(closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@contextmanager
def kernels_if(wanted: bool) -> Iterator[None]:
    """For the programs that are lowered meanwhile."""
    token = _are_wanted.set(wanted)
    try:
        yield
    finally:
        _are_wanted.reset(token)


@or_else(0)
def lanes_of_a_kernel(program: Program, entries: int) -> int:
    """How far `vmap` may widen a kernel that holds `program` and arrays of so many `entries`."""
    return int(_SMALL / max(widest(program), entries)) if _IS_TESTED else 0


def _bind(closed: Program) -> list[Array]:
    """The values that it closed over become arguments, but for those that XLA can fold in."""
    body, values = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    known = {name: a for name, a in values.items() if not is_traced(a) and a.size <= _SMALL}
    given = {name: a for name, a in values.items() if name not in known}
    unnamed = body.debug_info._replace(arg_names=None)
    body = body.replace(constvars=list(known), invars=list(given), debug_info=unnamed)
    return _region.bind(*given.values(), program=ClosedJaxpr(body, list(known.values())))


def _jvp(primals: Any, tangents: Any, *, program: Program) -> tuple[Any, Any]:
    results = _region.bind(*primals, program=program)
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


def _vmap(arrays: Any, axes: Any, *, program: Program) -> tuple[Any, Any]:
    results = in_one_kernel(lambda: jax.vmap(jaxpr_as_fun(program), tuple(axes))(*arrays))
    return results, [0] * len(results)


def _lower_for_cpu(context: Any, *arrays: Array, program: Program) -> Any:
    fits = _are_wanted.get() and _is_on_one_device(context) and lanes_of_a_kernel(program, 1) > 0
    function = partial(as_kernel, program) if fits else jaxpr_as_fun(program)
    return mlir.lower_fun(function)(context, *arrays)


@or_else(False)
def _is_on_one_device(context: Any) -> bool:
    """Otherwise XLA may yet add messages between devices, which no kernel can send."""
    devices = context.module_context.axis_context
    if hasattr(devices, "manual_axes"):
        return set(devices.mesh.axis_names) == set(devices.manual_axes)
    return devices.num_devices == 1


_region = Primitive(REGION)
_region.multiple_results = True
_region.def_impl(run)
_region.def_abstract_eval(lambda *_, program: program.out_avals)
mlir.register_lowering(_region, mlir.lower_fun(run))
mlir.register_lowering(_region, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_region] = _jvp
batching.primitive_batchers[_region] = _vmap
