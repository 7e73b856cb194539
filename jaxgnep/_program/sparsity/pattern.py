"""The graph of a derivative, found by following which entries each tangent depends on.

An entry that comes to depend on many is cut off: it becomes a node, and what follows sees it as
one more input. So every row is short, and few colours are enough even where the matrix is dense.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array, vstack

from ..._linalg.sparse.graph import Indices
from ..._linalg.sparse.own import links
from ..flat import Slot, Step
from ..table import Kind
from .rules import Dependence, Operands, TooDense, dependences
from .seeded import SeededProgram

_WIDE = 8  # An entry that depends on more vertices than this is cut.


class NoPattern(ValueError):
    """The function is too dense, or cannot be read."""


class Reading(NamedTuple):
    """Entries of some tangents, laid end to end, whose slopes are the edges into `vertices`."""

    slots: tuple[Slot, ...]  # `~slot` is the value before its cut.
    entries: Indices
    vertices: Indices
    pattern: csr_array


class Sum(NamedTuple):
    """The edges from the terms of long sums to their nodes."""

    targets: Indices
    sources: Indices
    factors: tuple[Slot, Indices] | None


class Pattern:
    """The vertices are numbered as a `Graph`'s. Make it `untransformed`."""

    def __init__(self, program: SeededProgram, most: int) -> None:
        (n,), (m,) = program.shape(program.seeds[0]), program.shape(program.result)
        self.shape, self.size = (m, n), n + m
        self.readings, self.sums = list[Reading](), list[Sum]()
        self.cuts: dict[Slot, tuple[Indices, Indices]] = {}  # Entries, and the nodes that they are.
        self._program, self._known, self._most = program, program.known(), most
        self._rows = {program.seeds[0]: links(np.arange(n), np.arange(n), (n, n))}

        steps = [step for step in program.steps if program.varies(step)]
        last_use = {slot: k for k, step in enumerate(steps) for slot in step.inputs}
        last_use[program.result] = len(steps)
        for k, step in enumerate(steps):
            try:
                self._follow(step)
            except TooDense as error:
                raise NoPattern(self._refusal(step, *error.args)) from None
            self._rows = {s: rows for s, rows in self._rows.items() if last_use.get(s, k + 1) > k}
        if program.result in program.varying:
            rows = self._stacked((program.result,))
            self.readings.append(Reading((program.result,), np.arange(m), n + np.arange(m), rows))

    def _follow(self, step: Step) -> None:
        at = Operands(step, self._program, self._known, self._most)
        slots = tuple(slot for slot in step.inputs if slot in self._program.varying)
        operands, found = self._stacked(slots), dependences(at)
        for k, slot in enumerate(step.outputs):
            if slot not in self._program.varying:
                continue
            size = math.prod(at.results[k])
            if found is None:
                every = np.unique(operands.indices)
                dependence = at.pairs(np.arange(size)[:, None], every[None])
                rows = links(dependence.targets, dependence.sources, (size, self.size))
            else:
                dependence = found[k]
                rows = links(*dependence[:2], (size, operands.shape[0])) @ operands
            is_wide = np.diff(rows.indptr) > _WIDE
            if is_wide.any() and jnp.issubdtype(self._program.types[slot].dtype, jnp.floating):
                wide = np.flatnonzero(is_wide)
                self.cuts[slot] = wide, self._new_nodes(wide.size)
                if dependence.is_sum:
                    self._read_terms(slot, dependence, is_wide, slots, operands)
                else:
                    self.readings.append(Reading((~slot,), *self.cuts[slot], rows[wide]))
                rows = self._with_nodes(rows, is_wide, self.cuts[slot][1])
            self._rows[slot] = rows

    def _read_terms(
        self,
        slot: Slot,
        dependence: Dependence,
        is_wide: np.ndarray,
        slots: tuple[Slot, ...],
        operands: csr_array,
    ) -> None:
        """A long sum would need a colour for each term. The terms themselves need few."""
        counts = is_wide[dependence.targets] & (np.diff(operands.indptr) > 0)[dependence.sources]
        entries, which = np.unique(dependence.sources[counts], return_inverse=True)
        terms = self._new_nodes(entries.size)
        self.readings.append(Reading(slots, entries, terms, operands[entries]))
        nodes = self.cuts[slot][1][(np.cumsum(is_wide) - 1)[dependence.targets[counts]]]
        factors = dependence.factors and (dependence.factors[0], dependence.factors[1][counts])
        self.sums.append(Sum(nodes, terms[which], factors))

    def _with_nodes(self, rows: csr_array, is_wide: np.ndarray, nodes: Indices) -> csr_array:
        narrow = np.flatnonzero(~is_wide)
        entries, vertices = rows[narrow].nonzero()
        entries = np.append(narrow[entries], np.flatnonzero(is_wide))
        return links(entries, np.append(vertices, nodes), (is_wide.size, self.size))

    def _new_nodes(self, count: int) -> Indices:
        self.size += count
        return np.arange(self.size - count, self.size)

    def _stacked(self, slots: tuple[Slot, ...]) -> csr_array:
        parts = [_widened(self._rows[slot], self.size) for slot in slots]
        return parts[0] if len(parts) == 1 else vstack(parts, format="csr")

    def _refusal(self, step: Step, entries: int) -> str:
        advice = "State that part so that each entry reads few others."
        indices = [
            slot
            for slot in step.inputs
            if jnp.issubdtype(self._program.types[slot].dtype, jnp.integer)
        ]
        if step.kind in (Kind.GATHER, Kind.SCATTER) and not set(indices).issubset(self._known):
            advice = (
                "Its indices are traced, so the pattern must hold for all their values. Close over "
                "the index arrays, or keep them out of the arguments of `jit` and out of the batch."
            )
        elif step.name in ("scan", "while"):
            advice = "Every result of a loop counts as reading all its inputs. Use `jax.vmap`."
        elif step.kind is None:
            advice = f"There is no rule for {step.rule}, so its results read all its inputs."
        return (
            f"The pattern is too dense for sparse=True: `{step.name}` makes {entries:,} entries, "
            f"and the square of `dense_limit` allows {self._most:,}. {advice}"
        )


def _widened(pattern: csr_array, columns: int) -> csr_array:
    return csr_array((pattern.data, pattern.indices, pattern.indptr), (pattern.shape[0], columns))
