"""The values on a derivative's graph, from one tangent for each colour."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._linalg.sparse.graph import Graph, GraphMatrix, Index
from ..._linalg.sparse.own import links
from ..._linalg.sparse.shortcuts import Shortcuts
from ..._transforms.shards import axes_of_type, vary
from ..._transforms.tracing import untransformed
from ..flat import Slot
from ..linear import NotLinear, tangent_slots
from .colouring import colour_columns
from .pattern import NoPattern, Pattern
from .seeded import SeededProgram

_UNCUT = -2  # In the place of a colour.


def tangent_program(
    function: Callable[..., Array], *arguments: Array
) -> tuple[SeededProgram, list[Any]]:
    """From a tangent of the first argument to that of the result. Only tangents are `varying`."""

    def tangent(seed: Array, first: Array, *rest: Array) -> Array:
        return jax.linearize(lambda first: function(first, *rest), first)[1](seed)

    program, traced = SeededProgram.trace(tangent, arguments[:1], arguments)
    try:
        program.varying = tangent_slots(program, program.seeds)
    except NotLinear as reason:
        raise NoPattern(
            f"sparse=True cannot read the pattern: {reason}. Restate that, or use sparse=False."
        ) from None
    return program, traced


class SparseDerivative(eqx.Module):
    """The Jacobian of a function of vectors in its first argument."""

    traced: list[Any]
    plan: "_Plan" = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[..., Array], *arguments: Array, most: int) -> "SparseDerivative":
        """The arguments give only their types. A pattern of over `most` entries is refused."""
        program, traced = tangent_program(function, *arguments)
        return SparseDerivative(traced, untransformed(_Plan, program, most))

    @property
    def graph(self) -> Graph:
        return self.plan.shortcuts.graph

    def __call__(self, *arguments: Array) -> GraphMatrix:
        program = self.plan.program
        given = zip(program.traced + program.arguments, [*self.traced, *arguments], strict=True)
        return self.plan.matrix(program.constants | dict(given))


class _Plan:
    """An edge's value lies in a list: those that are read, then the sums' factors, then a one."""

    def __init__(self, program: SeededProgram, most: int) -> None:
        pattern = Pattern(program, most)
        read = [reading.pattern.nonzero() for reading in pattern.readings]
        edges = [
            (r.vertices[rows], ends) for r, (rows, ends) in zip(pattern.readings, read, strict=True)
        ]
        edges += [(each.targets, each.sources) for each in pattern.sums]
        targets, sources = np.hstack([np.zeros((2, 0), int), *edges])
        graph, kept = Graph.of(targets, sources, pattern.shape)

        is_kept = np.zeros(targets.size, bool)
        is_kept[kept] = True
        seen = kept[kept < sum(rows.size for rows, _ in read)]
        colours = colour_columns(links(targets[seen], sources[seen], (pattern.size,) * 2))
        self.program, self.count = program, int(colours.max()) + 1
        self.colours = {program.seeds[0]: colours[: pattern.shape[1]]}
        for slot, (entries, nodes) in pattern.cuts.items():
            self.colours[slot] = np.full(math.prod(program.shape(slot)), _UNCUT, np.int32)
            self.colours[slot][entries] = colours[nodes]

        self.readings: list[tuple[tuple[Slot, ...], Index]] = []
        self.factors: list[tuple[Slot, Index]] = []
        is_listed, first = is_kept.copy(), 0
        for reading, (rows, ends) in zip(pattern.readings, read, strict=True):
            size = sum(math.prod(program.shape(max(slot, ~slot))) for slot in reading.slots)
            places = colours[ends] * np.int64(size) + reading.entries[rows]
            self.readings.append((reading.slots, Index(places[is_kept[first:][: rows.size]])))
            first += rows.size
        for each in pattern.sums:
            span = slice(first, first := first + each.targets.size)
            if each.factors is None:
                is_listed[span] = False
            else:
                self.factors.append((each.factors[0], Index(each.factors[1][is_kept[span]])))
        positions = np.where(is_listed, np.cumsum(is_listed) - 1, is_listed.sum())
        self.shortcuts = Shortcuts.of(graph, positions[kept], int(is_listed.sum()) + 1)

    def matrix(self, given: dict[Slot, Any]) -> GraphMatrix:
        like = given[self.program.arguments[0]]
        if not self.count:
            return GraphMatrix(self.shortcuts.graph, jnp.zeros_like(like, shape=0))
        # Otherwise XLA would work out the constant parts itself, and slowly.
        colours = jax.lax.optimization_barrier(jnp.arange(self.count, dtype=jnp.int32))
        run = jax.vmap(lambda colour: self._run(dict(given), colour), out_axes=(0, None))
        tangents, factors = run(colours)
        indices = (index for _, index in self.readings + self.factors)
        parts = zip(indices, tangents + factors, strict=True)
        values = [index.take(array.ravel()).astype(like.dtype) for index, array in parts]
        return self.shortcuts(jnp.concatenate([*values, jnp.ones_like(like, shape=1)]))

    def _run(self, values: dict[Slot, Any], colour: Int[Array, ""]) -> tuple[list, list]:
        """The tangents that are read, and the factors."""
        program = self.program

        def seed(slot: Slot) -> Float[Array, "..."]:
            kind = program.types[slot]
            ones = (self.colours[slot].reshape(kind.shape) == colour).astype(kind.dtype)
            return vary(ones, axes_of_type(kind))

        values[program.seeds[0]] = seed(program.seeds[0])
        for step in program.steps:
            results = step(*(values[slot] for slot in step.inputs))
            for slot, result in zip(step.outputs, results, strict=True):
                if step.name in ("mul", "div") and slot in program.varying:
                    # An infinite slope belongs to one column, and must not spoil the other colours.
                    tangent = values[step.inputs[step.inputs[0] not in program.varying]]
                    result = jnp.where(jnp.isnan(result) & (tangent == 0), 0, result)
                if slot in self.colours:
                    values[~slot], passes = result, self.colours[slot] == _UNCUT
                    result = jnp.where(passes.reshape(result.shape), result, seed(slot))
                values[slot] = result

        def joined(slots: tuple[Slot, ...]) -> Array:
            return jnp.concatenate([jnp.ravel(values[slot]) for slot in slots])

        factors = [jnp.asarray(values[slot]) for slot, _ in self.factors]
        return [joined(slots) for slots, _ in self.readings], factors
