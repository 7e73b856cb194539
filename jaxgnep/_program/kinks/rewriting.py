"""The same function in steps whose kinks are plain to see, or have gone."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp

from ..flat import Program, Slot, Step, needed
from ..sources import is_part_of_jax
from .norms import Makers, norm_of, squared

# It appends what takes the place of a step, and returns the results. Or it leaves the step alone.
Rule = Callable[[Step, Program, Makers], Sequence[Slot] | None]

_RECTIFIERS = "relu", "relu6"


def without_squared_kinks(program: Program) -> Program:
    """The square of a norm is smooth at zero, where autodiff of the norm gives NaN.

    It is `program` itself if there is no such square.
    """
    return _rewritten(program, _smooth_square)


def with_plain_kinks(program: Program) -> Program:
    """JAX's rectifiers and `clamp` become maxima and minima."""
    return _rewritten(program, _plain_kink)


def _smooth_square(step: Step, program: Program, makers: Makers) -> Sequence[Slot] | None:
    operand = squared(step)
    if operand is None or (maker := makers.get(operand)) is None:
        return None
    if norm_of(maker, program, makers):
        return maker.inputs
    if maker.name == "abs" and program.types[maker.inputs[0]].dtype.kind == "f":
        program.steps.append(step._replace(inputs=maker.inputs * len(step.inputs)))
        return step.outputs
    return None


def _plain_kink(step: Step, program: Program, _: Makers) -> Sequence[Slot] | None:
    if step.name == "clamp":
        types = (program.types[slot] for slot in step.inputs)
        clip = jax.make_jaxpr(lambda low, x, high: jnp.minimum(jnp.maximum(low, x), high))
        return program.inline(clip(*types), step.inputs)
    if step.name == "custom_jvp_call" and is_part_of_jax(body := step.params["call_jaxpr"]):
        is_rectifier = body.jaxpr.debug_info.func_name in _RECTIFIERS
        return program.inline(body, step.inputs, step.source) if is_rectifier else None
    return None


def _rewritten(program: Program, rule: Rule) -> Program:
    new = replace(program, steps=[], types=[*program.types], constants={**program.constants})
    renamed, makers, has_changed = dict[Slot, Slot](), Makers(), False
    for old in program.steps:
        step = old._replace(inputs=tuple(renamed.get(slot, slot) for slot in old.inputs))
        if (results := rule(step, new, makers)) is not None:
            renamed.update(zip(step.outputs, results, strict=True))
            has_changed = True
            continue
        if step.is_open:
            bodies = (body._replace(program=_rewritten(body.program, rule)) for body in step.bodies)
            step = step._replace(bodies=tuple(bodies))
            has_changed |= step.bodies != old.bodies
        new.steps.append(step)
        makers.update(dict.fromkeys(step.outputs, step))
    new.outputs = [renamed.get(slot, slot) for slot in program.outputs]
    new.steps = needed(new.steps, new.outputs)
    return new if has_changed else program
