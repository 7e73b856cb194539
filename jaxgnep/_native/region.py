"""A part of a program, as one primitive that is lowered to native code, or else by XLA.

`vmap` only notes its axis, which becomes the lanes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .._program.closure import trace, with_arguments
from .._program.flat import Program
from .._program.table import REGION, Jaxpr
from .._transforms.meshes import mesh_in_use
from .._transforms.tracing import is_traced, with_gc_paused
from . import choice
from .arrays.kernel import ArrayKernel
from .explanation import noting
from .kernel import Kernel
from .rules.translation import obstacle

T = TypeVar("T")
# For each `vmap`, from the outermost, which operands have its axis. All the results have them all.
Batches = tuple[tuple[bool, ...], ...]


@dataclass(eq=False, repr=False)
class Region:
    name: str
    jaxpr: Jaxpr
    program: Program
    kernels: dict[Any, Kernel | ArrayKernel] = field(default_factory=dict)

    @property
    def size(self) -> choice.Size:
        return choice.Size.of(self.program)

    def __repr__(self) -> str:
        return self.name


def natively(name: str, function: Callable[[], T], is_constant: bool = False) -> T:
    """`function()`, as native code if it can be. If it `is_constant`, its derivative is zero."""
    if (reason := choice.ruled_out()) is not None:
        with noting(name, reason):
            return function()
    return with_gc_paused(partial(_as_region, name, function, is_constant))


def _as_region(name: str, function: Callable[[], T], is_constant: bool) -> T:
    closed, rest = trace(function)
    given = [value for value in closed.consts if is_traced(value)]
    jaxpr = with_arguments(closed, is_traced)
    program = Program.of(jaxpr)
    reason = (
        why_sharded((given, closed.consts))
        or _why_unknown(program)
        or ("it has a side effect" if jaxpr.effects else None)
    )
    given = jax.lax.stop_gradient(given) if is_constant else given
    if reason is None and jaxpr.out_avals:
        results = primitive.bind(*given, region=Region(name, jaxpr, program), batches=())
    else:
        with noting(name, reason or ""):
            results = jaxpr_as_fun(jaxpr)(*given)
    return rest.with_arrays(results)


def regions_of(jaxpr: Jaxpr) -> Iterator[tuple[Region, Batches]]:
    """Those that it runs outside any loop or branch."""
    for equation in jaxpr.eqns:
        if equation.primitive is primitive:
            yield equation.params["region"], equation.params["batches"]
        elif equation.primitive.name == "jit":
            yield from regions_of(equation.params["jaxpr"])


def why_sharded(arrays: Any) -> str | None:
    is_explicit = mesh_in_use(arrays).explicit_axes
    return "its arrays lie on a mesh with explicit axes" if is_explicit else None


def _why_unknown(program: Program) -> str | None:
    return (found := obstacle(program)) and f"there is no native code for {found}"


def mapped(function: Callable[..., Any], batches: Batches) -> Callable[..., Any]:
    for flags in reversed(batches):
        function = jax.vmap(function, tuple(0 if flag else None for flag in flags))
    return function


def batch_shape(operands: Sequence[Any], batches: Batches) -> tuple[int, ...]:
    def size(level: int) -> int:
        k = batches[level].index(True)
        return operands[k].shape[sum(flags[k] for flags in batches[:level])]

    return tuple(map(size, range(len(batches))))


def by_xla(*operands: Array, region: Region, batches: Batches) -> list[Array]:
    return mapped(jaxpr_as_fun(region.jaxpr), batches)(*operands)


def _types(*operands: Any, region: Region, batches: Batches) -> list[Any]:
    batch = batch_shape(operands, batches)
    return [
        kind.update(shape=batch + kind.shape, sharding=kind.sharding.update(spec=PartitionSpec()))
        for kind in region.jaxpr.out_avals
    ]


def _vmap(operands: Any, axes: Any, *, region: Region, batches: Batches) -> tuple[Any, Any]:
    pairs = zip(operands, axes, strict=True)
    operands = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    batches = tuple(axis is not None for axis in axes), *batches
    if reason := why_sharded(operands):
        with noting(region.name, reason):
            results = by_xla(*operands, region=region, batches=batches)
    else:
        results = primitive.bind(*operands, region=region, batches=batches)
    return results, [0] * len(results)


primitive = Primitive(REGION)
primitive.multiple_results = True
primitive.def_impl(by_xla)
primitive.def_abstract_eval(_types)
batching.primitive_batchers[primitive] = _vmap
