"""What one pass of the solver's loop asks of a GPU, read from the program that XLA has compiled."""

import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(?:ENTRY )?%([\w.\-]+) .*\{\n((?:  .*\n)*)\}", re.MULTILINE)
_OPERATION = re.compile(r" = (?:\(.*?\)|\S+) ([a-z][\w\-]*)\(")
_FREE = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple", "opt-barrier"}
_FREE |= {"async-done", "copy-done", "add-dependency", "after-all"}


class Pass(NamedTuple):
    kernels: int  # With copies and calls of libraries.
    waits: int  # Predicates that the host has to read.

    def __add__(self, other: "Pass") -> "Pass":  # type: ignore[override]
        return Pass(self.kernels + other.kernels, self.waits + other.waits)


class Program:
    def __init__(self, text: str) -> None:
        self.computations = {name: body.splitlines() for name, body in _COMPUTATION.findall(text)}

    def loops(self, scope: str) -> list[Pass]:
        """A pass of each loop that was traced under this `jax.named_scope`.

        Every branch goes the cheaper way, and an inner loop of unknown length makes no pass.
        """
        lines = (line for body in self.computations.values() for line in body)
        name = re.compile(rf'[/(]{scope}\)*/while"')
        loops = (line for line in lines if " while(" in line and name.search(line))
        return [self._one_pass(line) + Pass(0, 1) for line in loops]

    def _one_pass(self, loop: str) -> Pass:
        return self._of(_called(loop, "body")[0]) + self._of(_called(loop, "condition")[0])

    def _of(self, name: str) -> Pass:
        return sum(map(self._of_line, self.computations[name]), Pass(0, 0))

    def _of_line(self, line: str) -> Pass:
        operation = _OPERATION.search(line)[1]
        if operation == "conditional":
            branches = _called(line, "(?:branch_computations|true_computation|false_computation)")
            return min(map(self._of, branches)) + Pass(0, 1)
        if operation == "while" and (count := re.search(r'known_trip_count":\{"n":"(\d+)', line)):
            return Pass(*(int(count[1]) * each for each in self._of(_called(line, "body")[0])))
        if operation == "while":
            return self._of(_called(line, "condition")[0]) + Pass(0, 1)
        if operation == "call":
            return self._of(_called(line, "to_apply")[0])
        return Pass(operation not in _FREE, 0)


def _called(line: str, attribute: str) -> list[str]:
    values = re.findall(rf"\b{attribute}=(\{{[^}}]*\}}|%[\w.\-]+)", line)
    return re.findall(r"%([\w.\-]+)", " ".join(values))
