"""Reading in a traced program what an accelerator would ask of its host."""

import re
from collections.abc import Iterator
from typing import Any

from jaxgnep._program.measures import Program, parts_of


def host_waits(program: Program, scope: str) -> set[int]:
    """The predicates that an accelerator sends to the host, in a pass of each loop of this `scope`.

    No branch is taken, and no inner loop makes a pass.
    """
    found = set()
    for equation in _always_run(program):
        if equation.primitive.name == "while":
            body = equation.params["body_jaxpr"]
            if re.search(rf"\b{scope}\)*$", str(equation.source_info.name_stack)):
                found.add(1 + _predicates(body))
            found |= host_waits(body, scope)
    return found


def primitives_always_run(program: Program) -> set[str]:
    """Those that lie behind no condition, though perhaps in a loop."""
    names = set()
    for equation in _always_run(program):
        names.add(equation.primitive.name)
        if equation.primitive.name == "while":
            names |= primitives_always_run(equation.params["body_jaxpr"])
    return names


def _predicates(program: Program) -> int:
    return sum(equation.primitive.name in ("cond", "while") for equation in _always_run(program))


def _always_run(program: Program) -> Iterator[Any]:
    """Its equations and those of its calls. A choice by platform takes its last branch."""
    for equation in program.eqns:
        if equation.params.get("branches_platforms"):
            yield from _always_run(equation.params["branches"][-1])
            continue
        yield equation
        if equation.primitive.name not in ("cond", "while"):
            for inner in parts_of(equation):
                yield from _always_run(inner)
