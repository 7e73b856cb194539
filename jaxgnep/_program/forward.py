"""Forward mode for a function that calls a `custom_vjp`: the transpose of its reverse mode."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .calls import has_reverse_rule
from .closure import Closure
from .flat import Program
from .linear import NotLinear, tangent_slots


def with_forward_mode(closure: Closure) -> Callable[..., Any]:
    """The values and the reverse mode stay the same."""
    return eqx.Partial(_call, closure) if has_reverse_rule(closure.program()) else closure


def _call(closure: Callable[..., Any], *arguments: Any) -> Any:
    return _custom(eqx.Partial(closure, *arguments))


@eqx.filter_custom_jvp
def _custom(call: Callable[[], Any]) -> Any:
    return call()


@_custom.def_jvp
def _custom_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    moves = jax.tree.map(lambda tangent: tangent is not None, tangents[0], is_leaf=_is_none)
    moving, fixed = eqx.partition(primals[0], moves, is_leaf=_is_none)

    def function(moving: PyTree) -> tuple[PyTree, PyTree]:
        return eqx.partition(eqx.combine(moving, fixed)(), eqx.is_inexact_array)

    value, pullback, rest = _to_any_order(lambda: jax.vjp(function, moving, has_aux=True))
    zeros = jax.tree.map(jnp.zeros_like, value)
    if _can_be_transposed(Program.of(jax.make_jaxpr(pullback)(zeros))):
        (tangent,) = _to_any_order(lambda: jax.vjp(pullback, zeros)[1])(tuple(tangents))
    else:  # Only reverse mode will pass.
        value, tangent, rest = jax.jvp(function, (moving,), tuple(tangents), has_aux=True)
    return eqx.combine(value, rest), tangent


def _to_any_order(function: Callable[[], Any]) -> Any:
    """`function()`. The rules of a `custom_vjp` often call it again."""
    return with_forward_mode(Closure.of(function))()


def _can_be_transposed(pullback: Program) -> bool:
    """A reverse rule may clip its cotangent, iterate on it, or hand it to other code."""
    try:
        cotangents = tangent_slots(pullback, pullback.inputs)
    except NotLinear:
        return False
    steps = [step for step in pullback.steps if not cotangents.isdisjoint(step.inputs)]
    steps += [inner for step in steps for body in step.bodies for _, inner in body.program.walk()]
    return all(step.kind is not None and step.name != "while" for step in steps)


def _is_none(node: Any) -> bool:
    return node is None
