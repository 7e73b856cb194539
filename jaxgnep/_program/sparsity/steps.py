"""A function as one flat list of primitives, which can be read and run."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from ..._transforms.optional import find
from ..._transforms.tracing import is_traced
from ..measures import Program, parts_of

T = TypeVar("T")
Slot = int  # The number of an array of the program.

_CALLS = {"checkpoint", "closed_call", "jit", "pjit", "remat", "remat2"}
# They say where an array lives, and leave its values alone.
PLACEMENTS = {"device_put", "mesh_cast", "pcast", "pvary", "reshard", "sharding_constraint"}
# JAX's sparse products, in terms of gathers and scatters.
_EXPANSIONS = {
    "bcoo_dot_general": "jax.experimental.sparse.bcoo._bcoo_dot_general_impl",
    "bcsr_dot_general": "jax.experimental.sparse.bcsr._bcsr_dot_general_impl",
}


class Step(NamedTuple):
    name: str
    params: dict[str, Any]
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    primitive: Any
    is_pure: bool = True

    def __call__(self, *operands: Any) -> Sequence[Any]:  # type: ignore[override]
        params = self.primitive.get_bind_params(self.params)
        functions, params = params if isinstance(params, tuple) else ((), params)
        results = self.primitive.bind(*functions, *operands, **params)
        return results if self.primitive.multiple_results else [results]


@dataclass(eq=False)
class FlatProgram:
    """From its `seeds` and its other `arguments` to one `result`."""

    steps: list[Step] = field(default_factory=list)
    types: list[Any] = field(default_factory=list)  # Of each slot.
    varying: set[Slot] = field(default_factory=set)  # They depend on the seeds.
    constants: dict[Slot, Any] = field(default_factory=dict)
    traced: list[Slot] = field(default_factory=list)  # What else the function closed over.
    seeds: list[Slot] = field(default_factory=list)
    arguments: list[Slot] = field(default_factory=list)
    result: Slot = 0

    @staticmethod
    def of(
        function: Callable[..., Array], seeds: Sequence[Array], arguments: Sequence[Array] = ()
    ) -> tuple["FlatProgram", list[Any]]:
        """The program of `function(*seeds, *arguments)`, and the values of its `traced` slots."""
        closed, program = jax.make_jaxpr(function)(*seeds, *arguments), FlatProgram()
        inputs = [program._slot(kind) for kind in closed.in_avals]
        program.seeds, program.arguments = inputs[: len(seeds)], inputs[len(seeds) :]
        program.varying.update(program.seeds)
        (program.result,) = program._inline(closed, inputs)
        program.steps = _needed(program.steps, [program.result])
        program.traced = [slot for slot, value in program.constants.items() if is_traced(value)]
        return program, [program.constants.pop(slot) for slot in program.traced]

    def shape(self, slot: Slot) -> tuple[int, ...]:
        return self.types[slot].shape

    def known(self) -> dict[Slot, np.ndarray]:
        """The constant values that meet a varying one. Call it `untransformed`."""
        fixed, steps = set(self.constants), []
        for step in self.steps:
            if step.is_pure and fixed.issuperset(step.inputs):
                fixed.update(step.outputs)
                steps.append(step)
        met = {slot for step in self.steps if self.varies(step) for slot in step.inputs}
        wanted = sorted(met & fixed - set(self.constants))

        def run(values: dict[Slot, Any]) -> list[Array]:
            for step in _needed(steps, wanted):
                operands = [values[slot] for slot in step.inputs]
                results = operands if step.name in PLACEMENTS else _unplaced(step)(*operands)
                values.update(zip(step.outputs, results, strict=True))
            return [values[slot] for slot in wanted]

        found = self.constants | dict(zip(wanted, jax.jit(run)(self.constants), strict=True))
        return {slot: np.asarray(found[slot]) for slot in met & fixed}

    def varies(self, step: Step) -> bool:
        return not self.varying.isdisjoint(step.inputs)

    def _slot(self, kind: Any) -> Slot:
        self.types.append(kind)
        return len(self.types) - 1

    def _constant(self, value: Any, kind: Any) -> Slot:
        self.constants[slot := self._slot(kind)] = value
        return slot

    def _inline(self, program: Program, inputs: Sequence[Slot]) -> list[Slot]:
        body: Program = getattr(program, "jaxpr", program)
        slots = dict(zip(body.invars, inputs, strict=True))
        for variable, value in zip(body.constvars, getattr(program, "consts", ()), strict=True):
            slots[variable] = self._constant(value, variable.aval)

        def read(atoms: Iterable[Any]) -> list[Slot]:
            return [self._constant(a.val, a.aval) if hasattr(a, "val") else slots[a] for a in atoms]

        for equation in body.eqns:
            results = self._add(equation, read(equation.invars))
            slots.update(zip(equation.outvars, results, strict=True))
        return read(body.outvars)

    def _add(self, equation: Any, inputs: list[Slot]) -> list[Slot]:
        name, varies = equation.primitive.name, not self.varying.isdisjoint(inputs)
        if name in _CALLS:
            return self._inline(next(parts_of(equation)), inputs)
        if varies and name == "cond":
            cases = zip(*(self._inline(b, inputs[1:]) for b in parts_of(equation)), strict=True)
            return [self._expand(jax.lax.select_n, [inputs[0], *each])[0] for each in cases]
        if varies and name in _EXPANSIONS and (expansion := find(_EXPANSIONS[name])):
            return self._expand(partial(expansion, **equation.params), inputs)
        outputs = [self._slot(variable.aval) for variable in equation.outvars]
        is_pure = not equation.effects and name != "axis_index"
        self.steps.append(
            Step(name, equation.params, tuple(inputs), tuple(outputs), equation.primitive, is_pure)
        )
        if varies:
            self.varying.update(outputs)
        return outputs

    def _expand(self, function: Callable[..., Any], inputs: list[Slot]) -> list[Slot]:
        return self._inline(jax.make_jaxpr(function)(*(self.types[k] for k in inputs)), inputs)


def _needed(steps: list[Step], results: list[Slot]) -> list[Step]:
    live, kept = set(results), []
    for step in reversed(steps):
        if not live.isdisjoint(step.outputs):
            live.update(step.inputs)
            kept.append(step)
    return kept[::-1]


def _unplaced(step: Step) -> Step:
    shardings = {name: None for name in step.params if name.endswith("sharding")}
    return step._replace(params=step.params | shardings)
