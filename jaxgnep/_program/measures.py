"""Reading a traced program: how much it does, what it calls, and the memory that it needs."""

import math
from collections.abc import Iterator
from typing import Any

import jax

from .._transforms.optional import or_else

Program = Any  # What `jax.make_jaxpr` returns, or a part of one.

BOUNDED = "jaxgnep_bounded"  # The scope of a `while` loop that is known to make few passes.
_PASSES = 16


@or_else(math.inf)
def entries_read(program: Program, in_loop: bool = False) -> float:
    """If the outermost `while` makes as many passes as a solve. One within it could make any."""
    total = 0.0
    for equation in program.eqns:
        loops = equation.primitive.name == "while"
        loops &= BOUNDED not in str(equation.source_info.name_stack)
        if loops and in_loop:
            return math.inf
        parts = [entries_read(inner, in_loop or loops) for inner in parts_of(equation)]
        total += max(parts, default=0) * (_PASSES if loops else equation.params.get("length", 1))
        total += sum(math.prod(getattr(operand.aval, "shape", ())) for operand in equation.invars)
    return total


@or_else(1)
def operations(program: Program) -> int:
    return sum(1 + sum(map(operations, parts_of(equation))) for equation in program.eqns)


@or_else(0)
def peak_bytes(program: Program) -> int:
    """The most that its intermediate arrays hold at once, if nothing is fused. Zero if unknown."""
    sizes = {id(made): nbytes(made.aval) for equation in program.eqns for made in equation.outvars}
    results = map(id, (program.jaxpr if hasattr(program, "jaxpr") else program).outvars)
    live = {key: sizes.get(key, 0) for key in results}
    held = peak = sum(live.values())
    for equation in reversed(program.eqns):
        for key in set(map(id, equation.invars)).difference(live):
            live[key] = sizes.get(key, 0)
            held += live[key]
        before = held - sum(live.pop(id(made), 0) for made in equation.outvars)
        peak = max(peak, held, *(before + peak_bytes(inner) for inner in parts_of(equation)))
        held = before
    return peak


def nbytes(tree: Any) -> int:
    """Of the arrays of a pytree, or of the shapes that stand for them."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def parts_of(equation: Any) -> Iterator[Program]:
    """The programs that an equation runs: branches, loop bodies and calls."""
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if hasattr(part, "eqns"):
                yield part
