"""Whether a traced function is affine, from its primitives alone."""

from collections.abc import Sequence
from typing import Any

from .measures import Program, parts_of
from .sparsity.steps import PLACEMENTS

# These may vary in all their floating-point operands at once.
_SUMS = PLACEMENTS | set(
    "add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice "  # noqa: SIM905
    "dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice "
    "split squeeze stack sub tile transpose unstack".split()
)
_PRODUCTS = {"dot_general", "mul"}


def is_affine(closure: Any) -> bool:
    """Of a result of `filter_closure_convert`, in its first argument. If in doubt, it is not."""
    return _varying_results(closure.jaxpr, [True]) is not None


def _varying_results(program: Program, inputs: Sequence[bool]) -> list[bool] | None:
    """Which results depend on the marked `inputs`, or `None` if something may not be affine."""
    body: Program = getattr(program, "jaxpr", program)
    varying = {id(each) for each, varies in zip(body.invars, inputs, strict=False) if varies}
    for equation in body.eqns:
        operands = [id(each) in varying for each in equation.invars]
        if not any(operands):
            continue
        if equation.primitive.name == "jit":
            results = _varying_results(next(parts_of(equation)), operands)
        else:
            results = [True] * len(equation.outvars) if _is_affine(equation, operands) else None
        if results is None:
            return None
        varying |= {id(each) for each, flag in zip(equation.outvars, results, strict=True) if flag}
    return [id(each) in varying for each in body.outvars]


def _is_affine(equation: Any, varies: list[bool]) -> bool:
    name = equation.primitive.name
    if any(each.aval.dtype.kind != "f" for each in equation.outvars):  # No index or test may vary.
        return False
    if name == "div":
        return not varies[1]
    return name in _SUMS or (name in _PRODUCTS and sum(varies) == 1)
