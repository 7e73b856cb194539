"""A jaxpr as one list of steps on numbered arrays, with every call replaced by its body."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from jax.extend.core import Literal

from .sources import is_part_of_jax, is_stopped_by_a_library
from .table import Equation, Jaxpr, Kind, Rule, look_up

T = TypeVar("T")
Slot = int  # The number of an array of the program.


class Body(NamedTuple):
    """A branch, a loop's body or its test, or the function behind a custom rule."""

    program: "Program"
    operands: Sequence[int]  # Its inputs, as positions among those of the step.


class Step(NamedTuple):
    primitive: Any
    params: dict[str, Any]
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    rule: Rule | str  # From the table, or else what is not understood.
    bodies: tuple[Body, ...]
    has_effects: bool
    source: Any  # Where it was traced.

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def kind(self) -> Kind | None:
        """`None` if the step is not understood."""
        return None if isinstance(self.rule, str) else self.rule.kind

    @property
    def is_open(self) -> bool:
        """Whether it can be traced again from its bodies, through JAX's public functions."""
        is_by_platform = self.params.get("branches_platforms") is not None
        return self.kind in (Kind.CALL, Kind.CONTROL) and not (self.has_effects or is_by_platform)

    @property
    def is_held(self) -> bool:
        """Whether it is a model's own `stop_gradient`."""
        return self.name == "stop_gradient" and not is_stopped_by_a_library(self.source.traceback)

    @property
    def hides_a_body(self) -> bool:
        """Whether it is not understood, and holds a jaxpr."""
        return self.kind is None and any(
            hasattr(part, "eqns")
            for value in self.params.values()
            for part in (value if isinstance(value, tuple) else (value,))
        )

    def __call__(self, *operands: Any) -> Sequence[Any]:  # type: ignore[override]
        params = self.primitive.get_bind_params(self.params)
        functions, params = params if isinstance(params, tuple) else ((), params)
        results = self.primitive.bind(*functions, *operands, **params)
        return results if self.primitive.multiple_results else [results]


@dataclass(eq=False)
class Program:
    """It has only the steps that lead to an output, or that have an effect."""

    steps: list[Step] = field(default_factory=list)
    types: list[Any] = field(default_factory=list)  # Of each slot.
    constants: dict[Slot, Any] = field(default_factory=dict)  # Some may be traced.
    inputs: list[Slot] = field(default_factory=list)
    outputs: list[Slot] = field(default_factory=list)
    kept: tuple[str, ...] = ()  # The calls that stay steps, by their primitives' names.

    @staticmethod
    def of(jaxpr: Jaxpr, kept: tuple[str, ...] = ()) -> "Program":
        if isinstance(jaxpr, Program):
            return jaxpr
        program = Program(kept=kept)
        program.inputs = [program.new_slot(each.aval) for each in _opened(jaxpr).invars]
        program.outputs = program.inline(jaxpr, program.inputs)
        program.steps = needed(program.steps, program.outputs)
        return program

    def shape(self, slot: Slot) -> tuple[int, ...]:
        return self.types[slot].shape

    def walk(self) -> Iterator[tuple["Program", Step]]:
        """Every step, those of bodies included, with the program whose slots it uses."""
        for step in self.steps:
            yield self, step
            for body in step.bodies:
                yield from body.program.walk()

    def new_slot(self, kind: Any) -> Slot:
        self.types.append(kind)
        return len(self.types) - 1

    def inline(self, jaxpr: Jaxpr, inputs: Sequence[Slot], source: Any = None) -> list[Slot]:
        """Append the steps of `jaxpr`, and return the slots of its results.

        JAX traces each of its own functions once for all callers, so a call gives its `source`.
        """
        body = _opened(jaxpr)
        slots = dict(zip(body.invars, inputs, strict=True))
        for variable, value in zip(body.constvars, getattr(jaxpr, "consts", ()), strict=True):
            slots[variable] = self.new_constant(value, variable.aval)

        def read(atoms: Iterable[Any]) -> list[Slot]:
            return [
                self.new_constant(atom.val, atom.aval) if type(atom) is Literal else slots[atom]
                for atom in atoms
            ]

        for equation in body.eqns:
            results = self.add(equation, read(equation.invars), source)
            slots.update(zip(equation.outvars, results, strict=True))
        return read(body.outvars)

    def add(self, equation: Equation, inputs: list[Slot], source: Any = None) -> list[Slot]:
        rule, bodies = look_up(equation), tuple[Body, ...]()
        if source is None or equation.primitive.name == "stop_gradient":  # See `Step.is_held`.
            source = equation.source_info
        if isinstance(rule, Rule) and rule.bodies is not None:
            parts = rule.bodies(equation)
            if rule.kind is Kind.CALL and equation.primitive.name not in self.kept:
                body = parts[0][0]
                return self.inline(body, inputs, source if is_part_of_jax(body) else None)
            bodies = tuple(Body(Program.of(jaxpr, self.kept), given) for jaxpr, given in parts)
        outputs = [self.new_slot(variable.aval) for variable in equation.outvars]
        ends = tuple(inputs), tuple(outputs)
        has_effects = bool(equation.effects)
        self.steps.append(
            Step(equation.primitive, equation.params, *ends, rule, bodies, has_effects, source)
        )
        return outputs

    def new_constant(self, value: Any, kind: Any) -> Slot:
        self.constants[slot := self.new_slot(kind)] = value
        return slot


def once_for_each(function: Callable[[Program], T]) -> Callable[[Program], T]:
    """Remembers its result for as long as a program lives."""
    results = WeakKeyDictionary[Program, T]()

    @functools.wraps(function)
    def call(program: Program) -> T:
        if program not in results:
            results[program] = function(program)
        return results[program]

    return call


def needed(steps: Sequence[Step], results: Iterable[Slot]) -> list[Step]:
    """Those that lead to `results`, or that have an effect."""
    live, kept = set(results), []
    for step in reversed(steps):
        if step.has_effects or not live.isdisjoint(step.outputs):
            live.update(step.inputs)
            kept.append(step)
    return kept[::-1]


def _opened(jaxpr: Jaxpr) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)
