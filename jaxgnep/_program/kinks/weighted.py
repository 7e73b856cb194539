"""Running a program with the slopes of its kinks chosen by auxiliary variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..evaluation import run_step
from ..flat import Program, Slot, Step
from ..table import scan_counts
from .finding import following, is_a_network, is_float, kinks_among, sloping_steps
from .kinds import Auxiliary, Box, Kink

Report = Callable[[Kink, Sequence[Any], Auxiliary], Auxiliary]  # Such as `Kink.conditions`.


class Halves(NamedTuple):
    """Of the kinks that all members of a population have in common, and of one member's own."""

    common: Any
    own: Any


@dataclass(frozen=True, eq=False)
class _Loop:
    """A `scan` whose body has kinks, and so a set of auxiliary variables for each pass."""

    step: Step
    body: "WeightedProgram"

    @property
    def inputs(self) -> tuple[Slot, ...]:
        return self.step.inputs

    @property
    def box(self) -> Box:
        return Box.joined([self.body.boxes.common] * self.step.params["length"])

    def run(
        self, operands: list[Any], auxiliary: Auxiliary, offsets: Auxiliary, report: Report | None
    ) -> tuple[list[Any], Auxiliary]:
        (fixed, carried), length = scan_counts(self.step.params), self.step.params["length"]

        def advance(carry: list[Any], each: Any) -> tuple[Any, Any]:
            entries, *vectors = each
            own, zeros = (Halves(vector, vector[:0]) for vector in vectors)
            inputs = [*operands[:fixed], *carry, *entries]
            results, reports = self.body.run(inputs, own, zeros, report)
            return results[:carried], (results[carried:], reports.common)

        first, entries = operands[fixed : fixed + carried], operands[fixed + carried :]
        stacks = entries, auxiliary.reshape(length, -1), offsets.reshape(length, -1)
        reverse = self.step.params["reverse"]
        last, (results, reports) = jax.lax.scan(advance, first, stacks, reverse=reverse)
        return [*last, *results], reports.ravel()


@dataclass(frozen=True, eq=False)
class WeightedProgram:
    program: Program
    kinks: dict[Slot, Kink | _Loop]  # By the first result of its step.
    own: set[Slot]  # What depends on the member.
    boxes: Halves

    @staticmethod
    def of(
        program: Program, variables: Sequence[Slot], member: Sequence[Slot]
    ) -> "WeightedProgram":
        """Only a kink that depends on the `variables` counts."""
        varying, own = following(program, variables), following(program, member)
        steps = sloping_steps(program, varying)
        plain = kinks_among(steps, program)
        found: list[Kink | _Loop] = [] if is_a_network(program, plain) else [*plain]
        for step in steps:
            if step.name == "scan" and step.is_open and step.params["length"]:
                body = step.bodies[0].program
                loop = _Loop(step, WeightedProgram.of(body, varying_inputs(step, varying), ()))
                found += [loop] * bool(loop.body.kinks)
        kinks = {kink.step.outputs[0]: kink for kink in found}
        order = [step.outputs[0] for step in steps if step.outputs[0] in kinks]
        boxes = (
            Box.joined([kinks[slot].box for slot in order if (slot in own) == is_own])
            for is_own in (False, True)
        )
        return WeightedProgram(program, kinks, own, Halves(*boxes))

    def run(
        self, inputs: Sequence[Any], auxiliary: Halves, offsets: Halves, report: Report | None
    ) -> tuple[list[Any], Halves]:
        """Its results, and what each kink has to `report`."""
        values = {**self.program.constants, **dict(zip(self.program.inputs, inputs, strict=True))}
        reports, starts = [[vector[:0]] for vector in auxiliary], [0, 0]
        for step in self.program.steps:
            if (kink := self.kinks.get(step.outputs[0]) if step.outputs else None) is None:
                results = run_step(step, [values[slot] for slot in step.inputs])
            else:
                half, kind = step.outputs[0] in self.own, self.program.types[step.outputs[0]]
                part = slice(starts[half], starts[half] + kink.box.size)
                operands = [values[slot] for slot in kink.inputs]
                given = auxiliary[half][part], offsets[half][part]
                results, found = _run(kink, operands, kind.dtype, *given, report)
                starts[half] = part.stop
                reports[half].append(found)
            values.update(zip(step.outputs, results, strict=True))
        return [values[slot] for slot in self.program.outputs], Halves(*map(jnp.hstack, reports))


def varying_inputs(step: Step, varying: set[Slot], body: int = 0) -> list[Slot]:
    """Those of one of its bodies. What a loop carries may come to vary at any pass."""
    program, operands = step.bodies[body]
    carry = range(0)
    if step.name == "scan":
        fixed, carried = scan_counts(step.params)
        carry = range(fixed, fixed + carried)
    pairs = zip(program.inputs, operands, strict=True)
    is_while = step.name == "while"
    found = (slot for slot, k in pairs if step.inputs[k] in varying or k in carry or is_while)
    return [slot for slot in found if is_float(program, slot)]


def _run(
    kink: Kink | _Loop,
    operands: list[Any],
    dtype: Any,
    auxiliary: Auxiliary,
    offsets: Auxiliary,
    report: Report | None,
) -> tuple[Sequence[Any], Auxiliary]:
    if isinstance(kink, _Loop):
        return kink.run(operands, auxiliary, offsets, report)
    # A function may work in another precision than its game does.
    operands, weights = [jnp.asarray(each, dtype) for each in operands], auxiliary.astype(dtype)
    found = auxiliary if report is None else report(kink, operands, weights)
    return [kink.value(operands, weights, offsets.astype(dtype))], found.astype(auxiliary.dtype)
