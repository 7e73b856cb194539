"""The operations whose corners or jumps cannot be given a weight, with the lines that made them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..affine import is_inexact
from ..flat import Program, Slot, Step
from ..sources import line_of
from ..table import Kind
from .finding import following, is_a_network, is_float, kinks_among, sloping_steps
from .rewriting import with_plain_kinks
from .weighted import varying_inputs

_ROUNDINGS = "ceil", "floor", "round"
_TESTS = "ge", "gt", "le", "lt"
_STEP_CURE = (
    "It is a step function, whose slope is zero wherever it has one, so no player sees what it "
    "does. Leave the variable continuous, use a ramp such as jnp.clip((x - a) / width, 0, 1), or "
    "solve once for each discrete choice and compare."
)
_CURES = {
    "sort": "For the sum of the k largest of v, minimise k * t + jnp.maximum(v - t, 0).sum() over "
    "a new variable t.",
    "select_n": "If its two branches meet, state it with jnp.maximum, jnp.minimum or jnp.abs. If "
    "they do not, there may be no equilibrium.",
    "cummax": "Use jnp.max over a masked matrix, or jnp.maximum in a scan.",
    "scatter-max": "Use jnp.max over a masked matrix.",
}
_CURES |= {"top_k": _CURES["sort"], "cummin": _CURES["cummax"], "cond": _CURES["select_n"]}
_CURES |= {"scatter-min": _CURES["scatter-max"]}
_NAMES = {"select_n": "where", "scatter-max": ".at[].max", "scatter-min": ".at[].min"}


class Remark(NamedTuple):
    operation: str
    line: str
    cure: str

    @staticmethod
    def on(step: Step, cure: str) -> "Remark":
        name = "a comparison" if step.name in _TESTS else f"`{_NAMES.get(step.name, step.name)}`"
        return Remark(name, line_of(step.source.traceback), cure)

    def __str__(self) -> str:
        return f"The strategies pass through {self.operation}, at {self.line}. {self.cure}"


def step_functions(program: Program, variables: Sequence[Slot]) -> list[Remark]:
    """Those whose jumps reach the result.

    A rounding that is taken from its own operand, as in an interpolation, does not count. Nor does
    a sign or a test that multiplies or selects what varies, since the pieces may well meet.
    """
    smooth, jumps = set(variables), dict[Slot, Step]()  # The step that each slot jumps with.
    found = list[Remark]()
    for step in program.steps:
        if step.name == "stop_gradient" and not step.is_held:  # As before a solver's own loop.
            continue
        is_smooth = not smooth.isdisjoint(step.inputs)
        for k in range(len(step.bodies)) if step.is_open and is_smooth else ():
            found += step_functions(step.bodies[k].program, varying_inputs(step, smooth, k))
        is_cast = step.name == "convert_element_type" and not is_inexact(
            program.types[step.outputs[0]]
        )
        if is_smooth and (step.name in (*_ROUNDINGS, *_TESTS, "sign") or is_cast):
            jumps.update(dict.fromkeys(step.outputs, step))
            continue
        smooth.update(
            slot for slot in step.outputs if is_smooth and is_inexact(program.types[slot])
        )
        for cause in (jumps[slot] for slot in step.inputs if slot in jumps):
            if _passes_on(step, cause, is_smooth):
                jumps.update(dict.fromkeys(step.outputs, cause))
    causes = (jumps[slot] for slot in program.outputs if slot in jumps and is_float(program, slot))
    return found + [Remark.on(cause, _STEP_CURE) for cause in causes]


def unweighted_kinks(
    program: Program, variables: Sequence[Slot], inside: str | None = None
) -> Iterator[Remark]:
    """Operations that may have a corner. `inside` names a step whose bodies get no weights."""
    varying = following(program := with_plain_kinks(program), variables)
    kinks = kinks_among(steps := sloping_steps(program, varying), program)
    if is_a_network(program, kinks):
        yield Remark.on(
            kinks[0].step, "Give so large a network a smooth activation, such as softplus."
        )
    for kink in kinks if inside else ():
        yield Remark.on(kink.step, f"Move it out of the `{inside}`.")
    for step in steps:
        is_choice = step.name in ("cond", "select_n")
        if step.name in _CURES and (not is_choice or step.inputs[0] in varying):
            yield Remark.on(step, _CURES[step.name])
        for k, body in enumerate(step.bodies if step.is_open else ()):
            around = inside or (
                None if step.name == "scan" or step.kind is Kind.CALL else step.name
            )
            yield from unweighted_kinks(body.program, varying_inputs(step, varying, k), around)


def _passes_on(step: Step, cause: Step, is_smooth: bool) -> bool:
    if step.kind in (Kind.GATHER, Kind.SCATTER, Kind.CONTROL, Kind.CUSTOM, None):
        return False  # It may be an index, or have a rule of its own.
    if cause.name in (*_TESTS, "sign"):
        return not (is_smooth and step.name in ("div", "dot_general", "mul", "select_n"))
    return not (step.name == "sub" and cause.inputs[0] in step.inputs)
