"""A traced function without the floats that it closed over, so that others can take their place."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np
from jaxtyping import Array

from .._transforms.tracing import is_traced
from .affine import is_inexact
from .equality import key_of
from .evaluation import CHECKPOINTS, evaluate, open_programs
from .flat import Program, Slot
from .sparsity.constants import outside_the_pattern
from .table import Jaxpr

Place = tuple[Program, Slot]

_SMALL = 256  # Constants with up to so many entries share a vector, as each argument has a cost.
_known = WeakValueDictionary[Hashable, "Template"]()


@dataclass(frozen=True, eq=False, repr=False)
class Template:
    """Equal ones are the same object."""

    program: Program
    places: list[list[Place]]  # For each of its values, the constants that it holds.

    @staticmethod
    def of(jaxpr: Jaxpr, keeps_the_pattern: bool) -> tuple["Template", list[Any]]:
        """Also its values: the floats, and all the traced values that it closed over."""
        program = Program.of(jaxpr, kept=CHECKPOINTS)
        groups = defaultdict[Hashable, list[Place]](list)
        for part in open_programs(program):
            read = {*part.outputs, *(slot for step in part.steps for slot in step.inputs)}
            part.constants = {k: _copy(value) for k, value in part.constants.items() if k in read}
            free = {slot for slot in part.constants if is_inexact(part.types[slot])}
            if keeps_the_pattern:
                free &= outside_the_pattern(part) if part is program else set()
            for slot, value in part.constants.items():
                if is_traced(value) or slot in free:
                    is_alone = is_traced(value) or math.prod(part.shape(slot)) > _SMALL
                    groups[(part, slot) if is_alone else part.types[slot].dtype] += [(part, slot)]
        places = list(groups.values())
        values = list(map(_taken_out, places))
        key = key_of(program), tuple(tuple(slot for _, slot in group) for group in places)
        return _known.setdefault(key, Template(program, places)), values

    def __call__(self, values: Sequence[Array], inputs: Sequence[Any]) -> list[Any]:
        types = (self.program.types[slot] for slot in self.program.inputs)
        typed = [as_typed(*pair) for pair in zip(inputs, types, strict=True)]
        return evaluate(self.program, typed, self.constants(values))

    def constants(self, values: Sequence[Array]) -> dict[Program, dict[Slot, Any]]:
        constants = defaultdict[Program, dict[Slot, Any]](dict)
        for value, group in zip(values, self.places, strict=True):
            for (part, slot), piece in zip(group, _pieces(value, group), strict=True):
                constants[part][slot] = piece
        return constants


def as_typed(value: Any, kind: Any) -> Any:
    return value if getattr(value, "dtype", kind.dtype) == kind.dtype else value.astype(kind.dtype)


def _copy(value: Any) -> Any:
    """Its owner may change a NumPy array, which other games must not see."""
    is_on_the_host = hasattr(value, "__array__") and not isinstance(value, jax.Array | np.generic)
    return np.array(value) if is_on_the_host else value


def _taken_out(group: list[Place]) -> Any:
    values = [part.constants.pop(slot) for part, slot in group]
    dtype = group[0][0].types[group[0][1]].dtype
    if len(values) > 1:
        return np.concatenate([np.asarray(value, dtype).ravel() for value in values])
    return values[0] if isinstance(values[0], jax.Array) else np.asarray(values[0], dtype)


def _pieces(value: Array, group: list[Place]) -> list[Array]:
    if len(group) == 1:
        return [value]
    shapes = [part.shape(slot) for part, slot in group]
    ends = list(accumulate(map(math.prod, shapes), initial=0))
    return [
        jax.lax.reshape(jax.lax.slice(value, [start], [end]), shape)
        for start, end, shape in zip(ends, ends[1:], shapes, strict=False)
    ]
