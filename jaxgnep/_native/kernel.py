"""A flat program as machine code that runs it on many rows at once, one in each lane."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from .._program.flat import Program
from .graph.fusion import fused
from .graph.pruning import pruned
from .llvm import handler
from .llvm.emission import Emission
from .llvm.machine_code import handler_for
from .llvm.routines import Layout
from .rules.translation import graph_of


class Kernel(NamedTuple):
    program: Program
    name: str
    tables: Int[np.ndarray, " length"]
    scratch: int  # Bytes for each thread.

    @staticmethod
    def of(
        program: Program, is_batched: Sequence[bool], layout: Layout, is_optimised: bool
    ) -> "Kernel":
        graph = graph_of(program, is_batched, layout.lanes)
        code = Emission(graph, fused(pruned(graph.nodes, graph.size), graph.size), layout)
        name = handler_for(code.modules, code.routines, layout.lanes, is_optimised)
        scratch = code.size + -code.size % handler.ALIGNMENT
        return Kernel(program, name, code.tables, scratch)

    def __call__(
        self, arguments: Sequence[Array], batch: tuple[int, ...], threads: int
    ) -> list[Array]:
        """An argument that is batched has the leading axes `batch`, and so has every result."""
        threads = min(threads, handler.MOST_THREADS)
        types = (self.program.types[slot] for slot in self.program.outputs)
        results = [jax.ShapeDtypeStruct((*batch, *kind.shape), kind.dtype) for kind in types]
        scratch = jax.ShapeDtypeStruct((threads * self.scratch + handler.ALIGNMENT,), np.uint8)
        sizes = np.array([math.prod(batch), threads, self.scratch], np.int64).view(np.int32)
        return list(
            jax.ffi.ffi_call(self.name, [scratch, *results])(self.tables, sizes, *arguments)
        )[1:]
