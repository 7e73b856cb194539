"""Which steps of a program are kinks that can show in its result."""

import math
from collections.abc import Iterable, Sequence

from ..flat import Program, Slot, Step
from ..table import Kind, Linearity
from .kinds import Cone, Kink, Pair, Simplex
from .norms import Makers, norm_of, squared

_WIDE = 64  # Two layers of so many kinks are a network.
_NEVER_NEGATIVE = "abs", "exp", "exp2", "logistic", "sqrt"
_KEEP_THE_SIGN = "add", "broadcast_in_dim", "reduce_max", "reduce_sum", "reshape", "squeeze"


def following(program: Program, sources: Iterable[Slot]) -> set[Slot]:
    """The slots whose values depend on the `sources`."""
    found = set(sources)
    for step in program.steps:
        if not found.isdisjoint(step.inputs):
            found.update(step.outputs)
    return found


def sloping_steps(program: Program, varying: set[Slot]) -> list[Step]:
    """Those that vary, and whose derivatives reach the result.

    A library's `stop_gradient` ends the way, as after the maximum in `logsumexp`.
    """
    live, found = set(program.outputs), []
    for step in reversed(program.steps):
        is_live = any(slot in live and is_float(program, slot) for slot in step.outputs)
        if is_live and (step.name != "stop_gradient" or step.is_held):
            live.update(step.inputs)
            found += [step] * (not varying.isdisjoint(step.inputs))
    return found[::-1]


def kinks_among(steps: Iterable[Step], program: Program) -> list[Kink]:
    makers = {slot: step for step in program.steps for slot in step.outputs}
    return [kink for step in steps if (kink := _kink(step, program, makers))]


def is_a_network(program: Program, kinks: Sequence[Kink]) -> bool:
    """Whether one wide layer of kinks feeds another, so that lifting them would cost their square.

    Users seldom mean those corners, and would wait ten times as long for them to compile.
    """
    wide = [kink for kink in kinks if math.prod(kink.shape) >= _WIDE]
    kinked, mixed = following(program, (kink.step.outputs[0] for kink in wide)), list[Slot]()
    for step in program.steps:
        if step.name == "dot_general" and not kinked.isdisjoint(step.inputs):
            shape, summed = program.shape(step.inputs[0]), step.params["dimension_numbers"][0][0]
            sizes = math.prod(shape[k] for k in summed), math.prod(program.shape(step.outputs[0]))
            mixed += step.outputs * (min(sizes) >= _WIDE)
    later = following(program, mixed)
    return any(kink.step.outputs[0] in later for kink in wide)


def is_float(program: Program, slot: Slot) -> bool:
    return getattr(getattr(program.types[slot], "dtype", None), "kind", None) == "f"


def _kink(step: Step, program: Program, makers: Makers) -> Kink | None:
    if step.kind not in (Kind.ENTRYWISE, Kind.REDUCTION) or not is_float(program, step.inputs[0]):
        return None
    assert not isinstance(step.rule, str)
    shape = program.shape(step.outputs[0])
    if step.rule.linearity is not Linearity.NONE or not (count := math.prod(shape)):
        return None

    def width(slot: Slot) -> int:
        return math.prod(program.shape(slot)) // count

    if step.name in ("max", "min"):
        return Pair(step, step.inputs, shape)
    if step.name == "abs" and not _is_never_negative(step.inputs[0], makers):
        return Pair(step, step.inputs, shape)
    if step.name in ("reduce_max", "reduce_min") and width(step.inputs[0]) > 1:
        return Simplex(step, step.inputs, shape, width(step.inputs[0]))
    if terms := norm_of(step, program, makers):
        slots = [term.slot for term in terms]
        return Cone(step, (*step.inputs, *slots), shape, sum(map(width, slots)), terms)
    return None


def _is_never_negative(slot: Slot, makers: Makers) -> bool:
    if (step := makers.get(slot)) is None:
        return False
    if step.name in _KEEP_THE_SIGN:
        return all(_is_never_negative(operand, makers) for operand in step.inputs)
    return step.name in _NEVER_NEGATIVE or squared(step) is not None
