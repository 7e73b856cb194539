"""Functions that are one program on other data, run as one function of a member's index.

Their templates may differ in which inputs they read, in their constants, and in where their slices
begin. Every step must be understood, since it will run under `vmap`.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .equality import operation_key, value_key
from .evaluation import open_programs, run_step
from .flat import Slot, Step
from .template import Template, as_typed


class Form(NamedTuple):
    """Templates with equal keys differ only in their `sources` and their `starts`."""

    key: Hashable
    sources: list[Slot]  # For each operand that is an input or a fixed constant.
    starts: list[tuple[int, ...]]  # Of each slice.
    moving: set[Slot]

    @staticmethod
    def of(template: Template, variables: range) -> "Form | None":
        """`variables` are the positions of the inputs in which it will be differentiated."""
        program, sources, starts = template.program, [], []
        if any(step.kind is None or step.has_effects for _, step in program.walk()):
            return None
        parts = {part: k for k, part in enumerate(open_programs(program))}
        places = [[(parts[part], slot) for part, slot in group] for group in template.places]
        names: dict[Slot, Hashable] = {
            slot: ("value", j, k)
            for j, group in enumerate(places)
            for k, (part, slot) in enumerate(group)
            if not part
        }
        moving = {program.inputs[k] for k in variables}

        def name(slot: Slot) -> Hashable:
            if slot not in names:
                sources.append(slot)
            return names.get(slot, slot in moving), program.types[slot]

        steps: list[Hashable] = []
        for step in program.steps:
            if _is_plain_slice(step):
                starts.append(step.params["start_indices"])
            operation = "slice" if _is_plain_slice(step) else operation_key(program, step)
            steps.append((operation, *map(name, step.inputs)))
            names |= {slot: ("step", len(steps), k) for k, slot in enumerate(step.outputs)}
            steps.append(tuple(program.types[slot] for slot in step.outputs))
        inner = tuple(
            tuple((place if place[0] else 0, list(parts)[place[0]].shape(place[1])) for place in g)
            for g in places
        )
        key = tuple(steps), tuple(map(name, program.outputs)), inner
        return Form(key, sources, starts, moving)


class Member(NamedTuple):
    template: Template
    form: Form
    values: Sequence[Array]
    inputs: Sequence[Any]

    def source(self, use: int) -> tuple[Hashable, Any]:
        """What tells it from others, and its value."""
        program, slot = self.template.program, self.form.sources[use]
        if slot in program.constants:
            return value_key(program.constants[slot]), program.constants[slot]
        value = self.inputs[slot - program.inputs[0]]
        return id(value), value


def run_member(members: Sequence[Member], i: Int[Array, ""]) -> list[Any]:
    """The results of the `i`th. What all members read is not batched, so they share work on it."""
    template = members[0].template
    program, uses = template.program, iter(_operands(members, i))
    starts = iter(zip(*(member.form.starts for member in members), strict=True))
    stacks = zip(*(member.values for member in members), strict=True)
    constants = template.constants([_pick(jnp.stack(stack), i) for stack in stacks])
    values = dict(constants[program])

    def read(slot: Slot) -> Any:
        return values[slot] if slot in values else next(uses)

    for step in program.steps:
        operands = list(map(read, step.inputs))
        if _is_plain_slice(step) and len(set(begins := next(starts))) > 1:
            corner = _pick(np.array(begins, np.int32), i)
            shape = program.shape(step.outputs[0])
            results: Any = [jax.lax.dynamic_slice(operands[0], list(corner), shape)]
        else:
            results = run_step(step, operands, constants)
        values.update(zip(step.outputs, results, strict=True))
    return list(map(read, program.outputs))


def _operands(members: Sequence[Member], i: Int[Array, ""]) -> list[Any]:
    """One for each use. Those that differ between members are gathered at once, type by type."""
    program, slots = members[0].template.program, members[0].form.sources
    pools = defaultdict[Any, dict[Hashable, Any]](dict)
    columns = defaultdict[Any, dict[tuple[Hashable, ...], None]](dict)
    wanted, found = list[tuple[Hashable, ...]](), dict[tuple[Hashable, ...], Any]()
    for use, slot in enumerate(slots):
        names, values = zip(*(member.source(use) for member in members), strict=True)
        kind = program.types[slot]
        wanted.append(names)
        if len(set(names)) == 1:
            found[names] = as_typed(values[0], kind)
        else:
            pool = kind.shape, kind.dtype, slot in members[0].form.moving
            pools[pool].update(zip(names, values, strict=True))
            columns[pool][names] = None
    for pool, sources in pools.items():
        places = {name: k for k, name in enumerate(sources)}
        table = np.array([[places[name] for name in names] for names in columns[pool]], np.int32)
        is_known = not any(isinstance(each, jax.Array) for each in sources.values())
        stack = (np if is_known else jnp).stack(list(sources.values()), dtype=pool[1])
        found.update(zip(columns[pool], jnp.unstack(_pick(stack, _pick(table.T, i))), strict=True))
    return [found[names] for names in wanted]


def _pick(stack: Any, index: Int[Array, "..."]) -> Array:
    return jnp.asarray(stack).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _is_plain_slice(step: Step) -> bool:
    return step.name == "slice" and set(step.params["strides"] or [1]) == {1}
