"""The memory that a program needs under XLA."""

import math
from collections.abc import Iterator
from typing import Any

import jax

Program = Any  # What `jax.make_jaxpr` returns, or a part of one.


def peak_bytes(program: Program) -> int:
    """The most that its intermediate arrays hold at once, if nothing is fused."""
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
