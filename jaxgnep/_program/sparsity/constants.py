"""Which of a program's constants its sparsity pattern does not depend on."""

import numpy as np

from ..._transforms.tracing import is_traced
from ..affine import is_inexact
from ..flat import Program, Slot, Step
from ..table import Kind

_KEEP_NONZEROS = "convert_element_type", "div", "mul", "neg"


def outside_the_pattern(program: Program) -> set[Slot]:
    """The floats that make no index, mask or zero, and so could as well be traced."""
    fixed = {slot for slot, value in program.constants.items() if not is_traced(value)}
    floats = (slot for slot in fixed if is_inexact(program.types[slot]))
    nonzero = {slot for slot in floats if np.asarray(program.constants[slot]).all()}
    for step in program.steps:
        if fixed.issuperset(step.inputs):
            fixed.update(step.outputs)
            keeps = step.kind in (Kind.COPY, Kind.MOVE) or step.name in _KEEP_NONZEROS
            if keeps and nonzero.issuperset(step.inputs):
                nonzero.update(k for k in step.outputs if is_inexact(program.types[k]))
        elif _is_masked(step, fixed - nonzero):
            return set()  # A gradient multiplies the mask by all the factors that follow it.
    needed = fixed - nonzero
    for step in reversed(program.steps):
        if not needed.isdisjoint(step.outputs):
            needed.update(step.inputs)
    return nonzero - needed


def _is_masked(step: Step, masks: set[Slot]) -> bool:
    deciding = {"mul": step.inputs, "select_n": step.inputs[:1]}.get(step.name, ())
    return not masks.isdisjoint(deciding)
