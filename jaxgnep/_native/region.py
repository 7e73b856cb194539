"""A part of a program, as one primitive that is lowered to native code, or else by XLA.

`vmap` only notes its axis, which becomes the lanes. A derivative or a transpose is another region.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .._program.flat import Program
from .._program.table import REGION, Jaxpr
from .._transforms.hardware import usable_cores
from .._transforms.meshes import mesh_in_use
from .._transforms.tracing import is_traced, without_collection
from . import choice
from .explanation import noting
from .kernel import Kernel
from .rules.translation import obstacle

T = TypeVar("T")
# For each `vmap`, from the outermost, which operands have its axis. All the results have them all.
Batches = tuple[tuple[bool, ...], ...]

_MOST_COPIES = 2**24  # Entries of the cotangents of common operands, over a whole batch.


@dataclass(eq=False, repr=False)
class Region:
    name: str
    jaxpr: Jaxpr
    program: Program
    size: choice.Size
    kernels: dict[Any, Kernel] = field(default_factory=dict)

    def __repr__(self) -> str:
        return self.name


def natively(name: str, function: Callable[[], T], is_constant: bool = False) -> T:
    """`function()`, as native code if it can be. If it `is_constant`, its derivative is zero."""
    if (reason := choice.ruled_out()) is not None:
        with noting(name, reason):
            return function()
    closed, shapes, rest = _traced(function)
    given = [value for value in closed.consts if is_traced(value)]
    jaxpr = _with_arguments(closed)
    reason = _sharded((given, closed.consts))
    if reason is None and jaxpr.effects:
        reason = _unknown(Program.of(jaxpr)) or "it has a side effect"
    if reason is None:
        program = Program.of(jaxpr)
        reason = _unknown(program) or choice.too_large(size := choice.Size.of(program), True)
    given = jax.lax.stop_gradient(given) if is_constant else given
    if reason is None and jaxpr.out_avals:
        results = _region.bind(*given, region=Region(name, jaxpr, program, size), batches=())
    else:
        with noting(name, reason or ""):
            results = jaxpr_as_fun(jaxpr)(*given)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), rest)


def regions_of(jaxpr: Jaxpr) -> Iterator[Region]:
    """Those that it runs outside any loop or branch."""
    for equation in jaxpr.eqns:
        if equation.primitive is _region:
            yield equation.params["region"]
        elif equation.primitive.name == "jit":
            yield from regions_of(equation.params["jaxpr"])


def _traced(function: Callable[[], Any]) -> tuple[Jaxpr, Any, Any]:
    """Also the shapes of the arrays that it returns, and whatever else it does."""
    rest = []

    def arrays() -> Any:
        found, others = eqx.partition(function(), eqx.is_array)
        rest.append(others)
        return found

    with without_collection():
        return *jax.make_jaxpr(arrays, return_shape=True)(), rest[0]


def _with_arguments(closed: Jaxpr) -> Jaxpr:
    """The traced values that it closed over become its arguments."""
    body, values = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    known = {name: value for name, value in values.items() if not is_traced(value)}
    given = [name for name in values if name not in known]
    unnamed = body.debug_info._replace(arg_names=None)
    body = body.replace(constvars=list(known), invars=given, debug_info=unnamed)
    return ClosedJaxpr(body, list(known.values()))


def _sharded(arrays: Any) -> str | None:
    return (
        "its arrays lie on a mesh with explicit axes" if mesh_in_use(arrays).explicit_axes else None
    )


def _unknown(program: Program) -> str | None:
    return (found := obstacle(program)) and f"there is no native code for {found}"


def _mapped(function: Callable[..., Any], batches: Batches) -> Callable[..., Any]:
    for flags in reversed(batches):
        function = jax.vmap(function, tuple(0 if flag else None for flag in flags))
    return function


def _batch_shape(operands: Sequence[Any], batches: Batches) -> tuple[int, ...]:
    def size(level: int) -> int:
        k = batches[level].index(True)
        return operands[k].shape[sum(flags[k] for flags in batches[:level])]

    return tuple(map(size, range(len(batches))))


def _by_xla(*operands: Array, region: Region, batches: Batches) -> list[Array]:
    return _mapped(jaxpr_as_fun(region.jaxpr), batches)(*operands)


def _types(*operands: Any, region: Region, batches: Batches) -> list[Any]:
    batch = _batch_shape(operands, batches)
    return [
        kind.update(shape=batch + kind.shape, sharding=kind.sharding.update(spec=PartitionSpec()))
        for kind in region.jaxpr.out_avals
    ]


def _vmap(operands: Any, axes: Any, *, region: Region, batches: Batches) -> tuple[Any, Any]:
    pairs = zip(operands, axes, strict=True)
    operands = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    batches = tuple(axis is not None for axis in axes), *batches
    if reason := _sharded(operands):
        with noting(region.name, reason):
            results = _by_xla(*operands, region=region, batches=batches)
    else:
        results = _region.bind(*operands, region=region, batches=batches)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, region: Region, batches: Batches) -> tuple[Any, Any]:
    """The tangents have a region to themselves, so that reverse mode can set them apart."""
    results = _region.bind(*primals, region=region, batches=batches)
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [k for k, result in enumerate(results) if eqx.is_inexact_array(result)]

    def of_member(*given: Array) -> list[Array]:
        at, along = given[: len(primals)], given[len(primals) :]
        function = partial(_restricted, jaxpr_as_fun(region.jaxpr), at, moving, real)
        return natively(
            "derivative", lambda: jax.jvp(function, [at[k] for k in moving], list(along))[1]
        )

    found = {}
    if moving and real:
        wider = tuple(flags + tuple(flags[k] for k in moving) for flags in batches)
        moves = _mapped(of_member, wider)(*primals, *(tangents[k] for k in moving))
        found = dict(zip(real, moves, strict=True))
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [found.get(k, zero) for k, zero in enumerate(zeros)]


def _transpose(cotangents: Any, *operands: Any, region: Region, batches: Batches) -> list[Any]:
    linear = [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [k for k in range(len(operands)) if k not in linear]
    pulling = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    given = [operands[k] for k in known] + [cotangents[k] for k in pulling]
    types = [each.aval if k in linear else jax.typeof(each) for k, each in enumerate(operands)]
    if not pulling:
        return [None] * len(operands)

    def transposed(function: Callable[..., Any], types: Sequence[Any], *given: Array) -> Any:
        at = dict(zip(known, given, strict=False))
        whole = partial(
            _restricted, function, [at.get(k) for k in range(len(types))], linear, pulling
        )
        return jax.linear_transpose(whole, *(types[k] for k in linear))(list(given[len(known) :]))

    def of_member(*given: Array) -> Any:
        function = jaxpr_as_fun(region.jaxpr)
        return natively("derivative", lambda: transposed(function, region.jaxpr.in_avals, *given))

    # Each member has its own cotangent of a common operand, until they are added up.
    common = [tuple(n for n, flags in enumerate(batches) if not flags[k]) for k in linear]
    copies = sum(
        region.jaxpr.in_avals[k].size for k, axes in zip(linear, common, strict=True) if axes
    )
    if copies * math.prod(_batch_shape(types, batches)) > _MOST_COPIES:
        with noting("derivative", "each member would need its own copy of a large gradient"):
            found = transposed(partial(_by_xla, region=region, batches=batches), types, *given)
    else:
        narrower = tuple(
            tuple(flags[k] for k in known) + (True,) * len(pulling) for flags in batches
        )
        pairs = zip(_mapped(of_member, narrower)(*given), common, strict=True)
        found = [each.sum(axes) if axes else each for each, axes in pairs]
    return list(map(dict(zip(linear, found, strict=True)).get, range(len(operands))))


def _restricted(
    function: Callable[..., Any],
    at: Sequence[Any],
    inputs: list[int],
    outputs: list[int],
    *given: Any,
) -> list[Array]:
    """Some results of `function`, with some of its arguments `at` replaced."""
    results = function(*(dict(enumerate(at)) | dict(zip(inputs, given, strict=True))).values())
    return [results[k] for k in outputs]


def _lower(is_for_cpu: bool, context: Any, *operands: Any, region: Region, batches: Batches) -> Any:
    module, batch = context.module_context, _batch_shape(context.avals_in, batches)
    devices, is_batch = _independent_devices(module.axis_context), math.prod(batch) > 1
    reason = choice.ruled_out() or choice.too_large(region.size, is_batch)
    if not is_for_cpu:
        reason = "the device is not a CPU"
    elif module.lowering_parameters.for_export:
        reason = "it is being exported"
    elif devices is None:
        reason = "XLA shares it among several devices"
    if reason is None:
        function = _native_function(
            region, batches, batch, max(1, usable_cores() // (devices or 1))
        )
    else:
        function = noting(region.name, reason)(partial(_by_xla, region=region, batches=batches))
    return mlir.lower_fun(function)(context, *operands)


def _independent_devices(axes: Any) -> int | None:
    """How many devices each run their own copy of the program. `None` if they share one."""
    if hasattr(axes, "manual_axes"):
        return axes.mesh.size if set(axes.mesh.axis_names) == set(axes.manual_axes) else None
    return 1 if getattr(axes, "num_devices", None) == 1 else None


def _native_function(
    region: Region, batches: Batches, batch: tuple[int, ...], cores: int
) -> Callable[..., list[Array]]:
    levels = [
        [n for n, flags in enumerate(batches) if flags[k]]
        for k in range(len(region.program.inputs))
    ]
    rows, is_batched = math.prod(batch), tuple(map(bool, levels))
    layout = choice.layout_for(region.size, rows > 1)
    is_optimised = choice.repays_optimising(region.name, region.size)
    if (key := (is_batched, layout)) not in region.kernels:
        with without_collection():
            region.kernels[key] = Kernel.of(region.program, is_batched, layout, is_optimised)
    threads = choice.threads(region.size, -(-rows // layout.lanes), cores)

    def spread(operand: Array, own: list[int]) -> Array:
        if len(own) in (0, len(batch)):
            return operand
        shape = batch + operand.shape[len(own) :]
        return jax.lax.broadcast_in_dim(operand, shape, [*own, *range(len(batch), len(shape))])

    @noting(
        region.name, f"{_count(layout.lanes, 'lane')}, {_count(threads, 'thread')}", is_native=True
    )
    def function(*operands: Array) -> list[Array]:
        return region.kernels[key](list(map(spread, operands, levels)), batch, threads)

    return function


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)


_region = Primitive(REGION)
_region.multiple_results = True
_region.def_impl(_by_xla)
_region.def_abstract_eval(_types)
mlir.register_lowering(_region, partial(_lower, False))
mlir.register_lowering(_region, partial(_lower, True), platform="cpu")
ad.primitive_jvps[_region] = _jvp
ad.primitive_transposes[_region] = _transpose
batching.primitive_batchers[_region] = _vmap
