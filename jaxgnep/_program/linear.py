"""Which arrays of a linear function's program are tangents, and the check that it is linear.

Under `jax.checkpoint`, one loop or branch computes tangents together with values that are the same
for all tangents. So a step's results are told apart by reading its bodies.
"""

from collections.abc import Iterable, Sequence

from jax.ref import AbstractRef

from .affine import is_inexact, is_linear
from .flat import Body, Program, Slot, Step
from .table import Kind, scan_counts


class NotLinear(Exception):
    """Its argument names the step that is not known to be."""


def tangent_slots(program: Program, seeds: Iterable[Slot]) -> set[Slot]:
    """Those that depend on `seeds`."""
    tangents = set(seeds)
    for step in program.steps:
        if any(varies := [slot in tangents for slot in step.inputs]):
            flags = _results(step, program, varies)
            tangents.update(slot for slot, flag in zip(step.outputs, flags, strict=False) if flag)
    return tangents


def _results(step: Step, program: Program, varies: list[bool]) -> Sequence[bool]:
    if step.kind is Kind.COPY:
        return varies
    if step.name == "cond" and step.kind is Kind.CONTROL:
        branches = (_through(body, varies) for body in step.bodies)
        return list(map(any, zip(*branches, strict=True)))
    if step.kind is Kind.CONTROL:
        return _of_loop(step, varies)
    if any(isinstance(program.types[k], AbstractRef) for k in step.inputs + step.outputs):
        raise NotLinear(f"`{step.name}` puts a value that depends on the variables into a ref")
    if step.hides_a_body and len(step.outputs) > 1:
        raise NotLinear(f"{step.rule} has several results, and a body that is not understood")
    # JAX keeps any other such step whole, and gives it tangents only where it is linear in them.
    if step.kind in (None, Kind.CUSTOM) or is_linear(step, program, varies):
        return [is_inexact(program.types[slot]) for slot in step.outputs]
    raise NotLinear(f"a derivative rule applies `{step.name}` to tangents, and so is not linear")


def _of_loop(step: Step, varies: list[bool]) -> list[bool]:
    count = len(step.outputs)
    first, count = scan_counts(step.params) if step.name == "scan" else (len(varies) - count, count)
    while True:
        *_, results = (_through(body, varies) for body in step.bodies)  # A test is only checked.
        before = varies[first : first + count]
        carry = [old or new for old, new in zip(before, results[:count], strict=True)]
        if carry == before:
            return carry + results[count:]
        varies = varies[:first] + carry + varies[first + count :]


def _through(body: Body, varies: list[bool]) -> list[bool]:
    given = zip(body.program.inputs, body.operands, strict=True)
    tangents = tangent_slots(body.program, (slot for slot, k in given if varies[k]))
    return [slot in tangents for slot in body.program.outputs]
