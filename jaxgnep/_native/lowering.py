"""Lowering a region: to a call of native code, or else to its own operations, for XLA."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
from jax.interpreters import mlir
from jaxtyping import Array

from .._transforms.cores import usable_cores
from .._transforms.tracing import with_gc_paused
from . import choice
from .arrays.kernel import ArrayKernel
from .explanation import noting
from .graph.graph import TooManyCells
from .kernel import Kernel
from .region import Batches, Region, batch_shape, by_xla, primitive
from .sharing import with_shared_work


def _lower(is_for_cpu: bool, context: Any, *operands: Any, region: Region, batches: Batches) -> Any:
    module, batch = context.module_context, batch_shape(context.avals_in, batches)
    devices = _independent_devices(module.axis_context)
    if not is_for_cpu:
        reason: str | None = "the device is not a CPU"
    elif module.lowering_parameters.for_export:
        reason = "it is being exported"
    elif devices is None:
        reason = "XLA shares it among several devices"
    else:
        reason = choice.ruled_out()
    if reason is None:
        cores = max(1, usable_cores() // (devices or 1))
        function = with_shared_work(region, batches) or _call(region, batches, batch, cores)
    else:
        function = noting(region.name, reason)(partial(by_xla, region=region, batches=batches))
    return mlir.lower_fun(function)(context, *operands)


def _kernel(region: Region, batches: Batches, is_batch: bool) -> Kernel | ArrayKernel:
    program, layout = region.program, choice.layout_for(region.size, is_batch)
    is_batched = tuple(any(flags[k] for flags in batches) for k in range(len(program.inputs)))

    def build() -> Kernel | ArrayKernel:
        if choice.is_small(program, is_batch, region.name == choice.TICK):
            is_optimised = choice.repays_optimising(region.name, region.size)
            with suppress(TooManyCells):
                return Kernel.of(program, is_batched, layout, is_optimised)
        return ArrayKernel.of(program, is_batched)

    if (key := (is_batched, layout, is_batch)) not in region.kernels:
        region.kernels[key] = with_gc_paused(build)
    return region.kernels[key]


def _independent_devices(axes: Any) -> int | None:
    """How many devices each run their own copy of the program. `None` if they share one."""
    if hasattr(axes, "manual_axes"):
        return axes.mesh.size if set(axes.mesh.axis_names) == set(axes.manual_axes) else None
    return 1 if getattr(axes, "num_devices", None) == 1 else None


def _call(
    region: Region, batches: Batches, batch: tuple[int, ...], cores: int
) -> Callable[..., list[Array]]:
    levels = [
        [n for n, flags in enumerate(batches) if flags[k]]
        for k in range(len(region.program.inputs))
    ]
    rows = math.prod(batch)
    kernel, layout = _kernel(region, batches, rows > 1), choice.layout_for(region.size, rows > 1)
    if isinstance(kernel, Kernel):
        how = _count(layout.lanes, "lane")
        threads = choice.threads(region.size, -(-rows // layout.lanes), cores)
    else:
        how, threads = "loops over arrays", cores

    def spread(operand: Array, own: list[int]) -> Array:
        if len(own) in (0, len(batch)):
            return operand
        shape = batch + operand.shape[len(own) :]
        return jax.lax.broadcast_in_dim(operand, shape, [*own, *range(len(batch), len(shape))])

    @noting(region.name, f"{how}, {_count(threads, 'thread')}", is_native=True)
    def function(*operands: Array) -> list[Array]:
        return kernel(list(map(spread, operands, levels)), batch, threads)

    return function


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)


mlir.register_lowering(primitive, partial(_lower, False))
mlir.register_lowering(primitive, partial(_lower, True), platform="cpu")
