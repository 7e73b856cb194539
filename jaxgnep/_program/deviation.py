"""A function of large arrays of which a few entries change, at a cost that follows those entries.

This is incremental computation. The large arrays are worked out once, for no change. After that a
step computes only the entries that are read, and a sum adds the changes of its terms. A step that
has no rule here gets its operands whole, and is right but slow.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._transforms.tracing import is_traced, untransformed
from .evaluation import run_step
from .flat import Program, Slot, Step
from .moves import move
from .table import Kind
from .windows import Windows

SMALL = 256  # Entries of an array that is worked out whole, and of a list of changes.

Places = Int[Any, " count"]  # In a flat array. -1 stands for none.


class Lazy(NamedTuple):
    """An array, as a function from places to its entries."""

    read: Callable[[Places], Array]
    changes: tuple[Places, ...] | None  # Where it may differ from its base, if that is known.

    @staticmethod
    def of(array: Any, changes: tuple[Places, ...] | None = None) -> "Lazy":
        return Lazy(functools.partial(_take, array), changes)

    def distinct_changes(self) -> Places:
        places = jnp.concatenate([jnp.zeros(0, jnp.int32), *(self.changes or ())])
        repeats = jnp.tril(places[:, None] == places[None], -1).any(axis=1)
        return jnp.where(repeats, -1, places)


class Deviation:
    """Of a program whose inputs are small, and which writes them into large constants."""

    def __init__(self, program: Program) -> None:
        """This works out the `bases`: the values if those writes are left out."""
        self.program, self.bases, self.varying = program, dict(program.constants), {*program.inputs}
        for step in program.steps:
            if step.has_effects or not self.varying.isdisjoint(step.inputs):
                self.varying.update(step.outputs)
            if all(slot in self.bases for slot in step.inputs) and not step.has_effects:
                operands = [self.bases[slot] for slot in step.inputs]
                # Indices stay known, so that a change can be followed through a gather.
                is_known = step.kind and not step.bodies and not any(map(is_traced, operands))
                is_known = is_known and program.types[step.outputs[0]].dtype.kind != "f"
                results = (
                    untransformed(step.__call__, *operands)
                    if is_known
                    else run_step(step, operands)
                )
                self.bases.update(zip(step.outputs, results, strict=True))
            elif step.name in _WRITES and step.inputs[0] in self.bases:
                self.bases[step.outputs[0]] = self.bases[step.inputs[0]]

    def __call__(self, *inputs: Array) -> list[Lazy]:
        run = _Run(self, inputs)
        return [run.lazy(slot) for slot in self.program.outputs]


class _Run:
    def __init__(self, deviation: Deviation, inputs: Sequence[Array]) -> None:
        self.program, self.bases = deviation.program, deviation.bases
        self.wholes = {k: a for k, a in self.bases.items() if k not in deviation.varying}
        self.lazies = {slot: Lazy.of(array, ()) for slot, array in self.wholes.items()}
        self.wholes.update(zip(self.program.inputs, inputs, strict=True))
        for step in self.program.steps:
            if not deviation.varying.isdisjoint(step.outputs):
                self._add(step)

    def size(self, slot: Slot) -> int:
        return math.prod(self.program.shape(slot))

    def whole(self, slot: Slot) -> Array:
        if slot not in self.wholes:
            every = jnp.arange(self.size(slot), dtype=jnp.int32)
            self.wholes[slot] = self.lazies[slot].read(every).reshape(self.program.shape(slot))
        return self.wholes[slot]

    def lazy(self, slot: Slot) -> Lazy:
        if slot not in self.lazies:
            is_followed = slot in self.bases and self.size(slot) <= SMALL
            every = (jnp.arange(self.size(slot), dtype=jnp.int32),) if is_followed else None
            self.lazies[slot] = Lazy.of(self.whole(slot), every)
        return self.lazies[slot]

    def _add(self, step: Step) -> None:
        rule = _RULES.get(step.name) or _RULES.get(step.kind)
        sizes = [self.size(slot) for slot in (*step.inputs, *step.outputs)]
        is_worth_it = step.kind and len(step.outputs) == 1 and max(sizes) > SMALL and min(sizes) > 0
        if not (rule and is_worth_it and (found := rule(self, step))):
            results = run_step(step, list(map(self.whole, step.inputs)))
            self.wholes.update(zip(step.outputs, results, strict=True))
            return
        (slot,), changes = step.outputs, found.changes
        if changes is not None:
            changes = tuple({id(each): each for each in changes}.values())
        is_followed = slot in self.bases and changes is not None
        is_followed = is_followed and sum(each.size for each in changes or ()) <= SMALL
        self.lazies[slot] = Lazy(_remembering(found.read), changes if is_followed else None)
        if self.size(slot) <= SMALL:
            self.lazies[slot] = Lazy.of(self.whole(slot), self.lazies[slot].changes)

    def differences(self, slot: Slot) -> tuple[Places, Array] | None:
        """From its base, each once."""
        if (lazy := self.lazy(slot)).changes is None:
            return None
        places = lazy.distinct_changes()
        return places, jnp.where(places < 0, 0, lazy.read(places) - _take(self.bases[slot], places))

    def places(self, step: Step) -> Places:
        """Those of a gather's result in its operand, or of a scatter's updates in its result."""
        windows = Windows.of(step, self.program)
        count = len(windows.axes)
        given = step.inputs[-count:] if step.name.startswith("dynamic") else step.inputs[1:2]
        starts = [self.whole(slot) for slot in given]
        if not any(map(is_traced, starts)):
            known = np.stack(list(map(np.asarray, starts))).reshape(-1, count)
            return windows.places(known).astype(np.int32).ravel()
        rows = jnp.stack(starts).reshape(-1, count)
        clamped = jnp.clip(rows, 0, windows.limits[None].astype(rows.dtype))
        fits = windows.clamps | (clamped == rows).all(axis=1)
        firsts = (clamped.astype(jnp.int32) * windows.strides[None].astype(np.int32)).sum(
            1, jnp.int32
        )
        which = windows.rows.ravel()
        return jnp.where(fits[which], firsts[which] + windows.offsets.ravel().astype(np.int32), -1)


def _entrywise(run: _Run, step: Step) -> Lazy | None:
    shape, operands = run.program.shape(step.outputs[0]), list(map(run.lazy, step.inputs))
    shapes = [run.program.shape(slot) for slot in step.inputs]
    if any(each != shape for each in shapes):
        operands = [
            _moved(
                np.broadcast_to(np.arange(math.prod(own)).reshape(own), shape).ravel(),
                [a],
                [math.prod(own)],
            )
            if own != shape
            else a
            for a, own in zip(operands, shapes, strict=True)
        ]

    def read(places: Places) -> Array:
        return run_step(step, [each.read(places) for each in operands])[0]

    return Lazy(read, _joined(each.changes for each in operands))


def _move(run: _Run, step: Step) -> Lazy:
    operands, sizes = list(map(run.lazy, step.inputs)), list(map(run.size, step.inputs))
    firsts, shapes = np.cumsum([0, *sizes]), map(run.program.shape, step.inputs)
    labels = (
        np.arange(a, b).reshape(s) for a, b, s in zip(firsts, firsts[1:], shapes, strict=False)
    )
    return _moved(move(step, *labels)[0].ravel(), operands, sizes)


def _gather(run: _Run, step: Step) -> Lazy:
    operand, table = run.lazy(step.inputs[0]), run.places(step)
    fill = np.asarray(step.params.get("fill_value") or 0, run.program.types[step.outputs[0]].dtype)
    if not is_traced(table):
        size = run.size(step.inputs[0])
        return _moved(np.where(table < 0, size, table), [operand, Lazy.of(fill, ())], [size, 1])

    def read(places: Places) -> Array:
        sources = _take(table, places)
        return jnp.where(sources < 0, fill, operand.read(sources))

    return Lazy(read, None)


def _moved(table: np.ndarray, operands: Sequence[Lazy], sizes: Sequence[int]) -> Lazy:
    """`table` has each entry's place in the operands, laid end to end."""
    if len(table) == sizes[0] and np.array_equal(table, np.arange(sizes[0])):
        return operands[0]
    firsts, table = np.cumsum([0, *sizes]).tolist(), table.astype(np.int32)

    def read(places: Places) -> Array:
        sources = _take(table, places) if firsts[-1] > 1 else jnp.zeros_like(places)
        found = operands[0].read(sources)
        for operand, first in zip(operands[1:], firsts[1:], strict=False):
            found = jnp.where(sources < first, found, operand.read(sources - first))
        return found

    if _joined(each.changes for each in operands) in (None, ()):
        return Lazy(read, _joined(each.changes for each in operands))
    counts, order = np.bincount(table, minlength=firsts[-1]), np.argsort(table, kind="stable")
    changes = []
    for operand, first, end in zip(operands, firsts, firsts[1:], strict=False):
        if operand.changes and (most := counts[first:end].max()) > SMALL:
            return Lazy(read, None)
        for places in operand.changes or ():
            turns, starts = np.arange(most)[None], (np.cumsum(counts) - counts)[first:end, None]
            copies = np.where(
                turns < counts[first:end, None], order.take(starts + turns, mode="clip"), -1
            )
            found = jnp.asarray(copies, jnp.int32).at[places].get(mode="clip")
            changes.append(jnp.where(places[:, None] < 0, -1, found).ravel())
    return Lazy(read, tuple(changes))


def _sum(run: _Run, step: Step) -> Lazy | None:
    if (terms := run.differences(step.inputs[0])) is None:
        return None
    shape, axes = run.program.shape(step.inputs[0]), step.params["axes"]
    kept = [1 if k in axes else length for k, length in enumerate(shape)]
    table = np.broadcast_to(np.arange(math.prod(kept), dtype=np.int32).reshape(kept), shape)
    return _plus(Lazy.of(run.bases[step.outputs[0]], ()), table, *terms)


def _inner_product(run: _Run, step: Step) -> Lazy | None:
    """Of two vectors."""
    a, b = (run.lazy(slot) for slot in step.inputs)
    types = {run.program.types[slot].dtype for slot in (*step.inputs, *step.outputs)}
    are_vectors = all(len(run.program.shape(slot)) == 1 for slot in step.inputs)
    changes = _joined([a.changes, b.changes])
    if not are_vectors or run.program.shape(step.outputs[0]) or len(types) > 1 or changes is None:
        return None
    places = Lazy(a.read, changes).distinct_changes()
    old = math.prod(_take(run.bases[slot], places) for slot in step.inputs)
    change = jnp.sum(a.read(places) * b.read(places) - old, where=places >= 0)
    return Lazy.of(run.bases[step.outputs[0]] + change)


def _scatter_add(run: _Run, step: Step) -> Lazy | None:
    (target, indices, updates), result = step.inputs, step.outputs[0]
    if run.size(updates) <= SMALL and not all(slot in run.bases for slot in step.inputs):
        every = jnp.arange(run.size(updates), dtype=jnp.int32)
        return _plus(run.lazy(target), run.places(step), every, run.whole(updates).ravel())
    if run.lazy(indices).changes != () or None in (
        own := run.differences(target),
        terms := run.differences(updates),
    ):
        return None
    assert own and terms
    same = np.arange(run.size(target), dtype=np.int32)
    return _plus(_plus(Lazy.of(run.bases[result], ()), same, *own), run.places(step), *terms)


def _plus(array: Lazy, table: Any, places: Places, terms: Array) -> Lazy:
    """With each of the `terms` added where the `table` sends its place."""
    if not places.size:
        return array
    targets = jnp.where(places < 0, -1, _take(table, places))

    def read(wanted: Places) -> Array:
        meets = (wanted[:, None] == targets[None]) & (targets[None] >= 0)
        return array.read(wanted) + jnp.where(meets, terms[None], 0).sum(1, terms.dtype)

    return Lazy(read, _joined([array.changes, (targets,)]))


def _overwrite(run: _Run, step: Step) -> Lazy | None:
    updates = step.inputs[1 if step.name == "dynamic_update_slice" else 2]
    if run.size(updates) > SMALL or all(slot in run.bases for slot in step.inputs):
        return None
    array, targets = run.lazy(step.inputs[0]), jnp.asarray(run.places(step))

    def read(wanted: Places) -> Array:
        turns = jnp.arange(targets.size, dtype=jnp.int32)[None]
        last = jnp.where(wanted[:, None] == targets[None], turns, -1).max(axis=1)
        return jnp.where(last < 0, array.read(wanted), _take(run.whole(updates), last))

    return Lazy(read, _joined([array.changes, (targets,)]))


def _joined(changes: Any) -> tuple[Places, ...] | None:
    parts = list(changes)
    return None if any(each is None for each in parts) else sum(parts, ())


def _take(array: Any, places: Places) -> Array:
    """A place that is out of range reads some entry."""
    return jnp.ravel(array).at[places].get(mode="clip", wrap_negative_indices=False)


def _remembering(read: Callable[[Places], Array]) -> Callable[[Places], Array]:
    """Several steps may read the same entries, and each would go through all that led to them."""
    known: dict[int, tuple[Places, Array]] = {}

    def call(places: Places) -> Array:
        if id(places) not in known:
            known[id(places)] = places, read(places)
        return known[id(places)][1]

    return call


_WRITES = "dynamic_update_slice", "scatter", "scatter-add"
_RULES: dict[Kind | str | None, Callable[[_Run, Step], Lazy | None]] = {
    Kind.ENTRYWISE: _entrywise,
    Kind.GATHER: _gather,
    Kind.MOVE: _move,
    "dot_general": _inner_product,
    "dynamic_update_slice": _overwrite,
    "reduce_sum": _sum,
    "scatter": _overwrite,
    "scatter-add": _scatter_add,
    "stop_gradient": _entrywise,
}
