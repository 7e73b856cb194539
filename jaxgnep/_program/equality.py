"""A key for a flat program. Programs with equal keys have the same values and derivatives."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from .._transforms.tracing import is_traced
from .affine import is_inexact
from .flat import Program, Slot, Step

# A custom derivative rule is compared by tracing it, and then its own rules, to this order. One
# with more steps than this is equal only to itself.
_ORDERS, _LONGEST_RULE = 4, 200
_CUSTOM_RULES = "custom_jvp_call", "custom_vjp_call"
_RULE_PARAMETERS = "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"


def key_of(program: Program, orders: int = _ORDERS) -> Hashable:
    """A slot that is neither an input, a result nor a constant counts by its type alone."""
    constants = tuple((slot, value_key(value)) for slot, value in program.constants.items())
    steps = tuple((operation_key(program, s, orders), s.inputs, s.outputs) for s in program.steps)
    return tuple(program.types), tuple(program.inputs), tuple(program.outputs), constants, steps


def value_key(value: Any) -> Hashable:
    if is_traced(value) or not (isinstance(value, int | float) or hasattr(value, "__array__")):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, value_key(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()


def operation_key(program: Program, step: Step, orders: int = _ORDERS) -> Hashable:
    """Of what a step does with its operands, whichever those are."""
    params, rule = step.params, None
    if step.name in _CUSTOM_RULES and step.kind and (rule := _rule_key(program, step, orders)):
        params = {name: value for name, value in params.items() if name not in _RULE_PARAMETERS}
    own = [body.program for body in step.bodies] if step.is_open else None
    parts = tuple((name, _parameter_key(value, orders, own)) for name, value in params.items())
    bodies = tuple(key_of(each, orders) for each in own or ())
    return step.primitive, parts, bodies, rule, step.is_held


def _parameter_key(value: Any, orders: int, own: list[Program] | None) -> Hashable:
    """With `own`, the step's bodies stand for the jaxprs among its parameters."""
    if hasattr(value, "eqns"):
        if own is not None:
            return None
        is_closed = len(getattr(value, "consts", ())) == len(getattr(value, "constvars", ()))
        return key_of(Program.of(value), orders) if is_closed or hasattr(value, "jaxpr") else value
    if isinstance(value, tuple | list):
        return type(value), *(_parameter_key(each, orders, own) for each in value)
    if isinstance(value, float | np.ndarray | np.generic):
        return value_key(value)
    return (type(value), value) if isinstance(value, Hashable) else object()


def _rule_key(program: Program, step: Step, orders: int) -> Hashable:
    """`None` if the rule cannot be compared."""
    if not orders:
        return "not compared"
    types = [program.types[slot] for slot in step.inputs]
    moving = [k for k in range(step.params["num_consts"], len(types)) if is_inexact(types[k])]
    real: list[Slot] = [slot for slot in step.outputs if is_inexact(program.types[slot])]
    is_reverse = step.name == "custom_vjp_call"

    def derivative(operands: list[Any], seeds: list[Any]) -> Any:
        def function(*moved: Any) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            results = dict(zip(step.outputs, step(*given.values()), strict=True))
            return [results[slot] for slot in real]

        at = [operands[k] for k in moving]
        if not is_reverse:
            return jax.jvp(function, at, seeds)
        value, pull_back = jax.vjp(function, *at)
        return value, pull_back(seeds)

    seeds = [program.types[k] for k in real] if is_reverse else [types[k] for k in moving]
    try:
        traced = jax.make_jaxpr(derivative)(types, seeds)
    except Exception:  # The user's rule may refuse a derivative that no solve will ask of it.
        return None
    rule = Program.of(traced)
    return key_of(rule, orders - 1) if len(list(rule.walk())) <= _LONGEST_RULE else None
