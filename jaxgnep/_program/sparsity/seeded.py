"""A function's flat form, with what depends on its seeds and what is the same on every run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._transforms.optional import find
from ..._transforms.tracing import is_traced
from ..flat import Program, Slot, Step, needed
from ..table import Equation, Kind, Rule, look_up

# JAX's sparse products, in terms of gathers and scatters.
_EXPANSIONS = {
    "bcoo_dot_general": "jax.experimental.sparse.bcoo._bcoo_dot_general_impl",
    "bcsr_dot_general": "jax.experimental.sparse.bcsr._bcsr_dot_general_impl",
}


@dataclass(eq=False)
class SeededProgram(Program):
    """From its `seeds` and its other `arguments` to one `result`."""

    seeds: list[Slot] = field(default_factory=list)
    varying: set[Slot] = field(default_factory=set)  # They may depend on the seeds.
    traced: list[Slot] = field(default_factory=list)  # What else the function closed over.

    @staticmethod
    def trace(
        function: Callable[..., Array], seeds: Sequence[Array], arguments: Sequence[Array] = ()
    ) -> tuple["SeededProgram", list[Any]]:
        """The program of `function(*seeds, *arguments)`, and the values of its `traced` slots."""
        closed, program = jax.make_jaxpr(function)(*seeds, *arguments), SeededProgram()
        program.inputs = [program.new_slot(kind) for kind in closed.in_avals]
        program.seeds = program.inputs[: len(seeds)]
        program.varying.update(program.seeds)
        program.outputs = program.inline(closed, program.inputs)
        program.steps = needed(program.steps, program.outputs)
        program.traced = [slot for slot, value in program.constants.items() if is_traced(value)]
        return program, [program.constants.pop(slot) for slot in program.traced]

    @property
    def arguments(self) -> list[Slot]:
        return self.inputs[len(self.seeds) :]

    @property
    def result(self) -> Slot:
        return self.outputs[0]

    def varies(self, step: Step) -> bool:
        return not self.varying.isdisjoint(step.inputs)

    def add(self, equation: Equation, inputs: list[Slot], source: Any = None) -> list[Slot]:
        """A branch or a sparse product that varies becomes steps whose entries can be followed."""
        if self.varying.isdisjoint(inputs):
            return super().add(equation, inputs, source)
        name, rule = equation.primitive.name, look_up(equation)
        if name == "cond" and isinstance(rule, Rule) and not equation.effects:
            branches = (self.inline(branch, inputs[1:]) for branch in equation.params["branches"])
            cases = zip(*branches, strict=True)
            return [self._expand(jax.lax.select_n, [inputs[0], *each])[0] for each in cases]
        if name in _EXPANSIONS and (expansion := find(_EXPANSIONS[name])):
            return self._expand(partial(expansion, **equation.params), inputs)
        outputs = super().add(equation, inputs, source)
        if isinstance(rule, str) or rule.kind is not Kind.CALL:
            self.varying.update(outputs)
        return outputs

    def known(self) -> dict[Slot, np.ndarray]:
        """The constant values that a rule for a varying step may read. Call it `untransformed`."""
        fixed, steps = set(self.constants), []
        for step in self.steps:
            is_source = step.kind is None and not step.inputs  # Such as a device's number.
            if not (step.has_effects or is_source) and fixed.issuperset(step.inputs):
                fixed.update(step.outputs)
                steps.append(step)
        ruled = (step for step in self.steps if step.kind and not step.bodies and self.varies(step))
        wanted = {slot for step in ruled for slot in step.inputs} & fixed
        computed = sorted(wanted - set(self.constants))
        steps = needed(steps, computed)

        def run(values: dict[Slot, Any]) -> list[Array]:
            for step in steps:
                operands = [values[slot] for slot in step.inputs]
                results = operands if step.kind is Kind.COPY else _unplaced(step)(*operands)
                values.update(zip(step.outputs, results, strict=False))
            return [values[slot] for slot in computed]

        read = {k: self.constants[k] for step in steps for k in step.inputs if k in self.constants}
        found = self.constants | dict(zip(computed, jax.jit(run)(read), strict=True))
        return {slot: np.asarray(found[slot]) for slot in wanted}

    def _expand(
        self, function: Callable[..., Any], inputs: list[Slot], source: Any = None
    ) -> list[Slot]:
        return self.inline(jax.make_jaxpr(function)(*(self.types[k] for k in inputs)), inputs)


def _unplaced(step: Step) -> Step:
    shardings = {name: None for name in step.params if name.endswith("sharding")}
    return step._replace(params=step.params | shardings)
