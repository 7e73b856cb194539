"""A traced function, as a pytree of the values that it closed over.

Equinox's `filter_closure_convert` leaves those in its jaxpr too under JAX 0.12, which leaks them.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import PyTree

from .._transforms.trees import Rest, divided
from .flat import Program, needed
from .table import Jaxpr


class Closure(eqx.Module):
    values: list[Any]
    jaxpr: Jaxpr = eqx.field(static=True)  # Of those values, and then of the arguments.
    results: Rest = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[..., PyTree], *arguments: PyTree) -> "Closure":
        """The `arguments` hold only arrays. What it returns may hold anything."""
        closed, results = trace(function, *arguments)
        return Closure(list(closed.consts), with_arguments(closed, lambda _: True), results)

    def __call__(self, *arguments: PyTree) -> PyTree:
        inputs = *self.values, *jax.tree.leaves(arguments)
        return self.results.with_arrays(jaxpr_as_fun(self.jaxpr)(*inputs))

    def program(self) -> Program:
        program, types = Program(), self.jaxpr.in_avals
        own = list(map(program.new_constant, self.values, types))
        program.inputs = list(map(program.new_slot, types[len(own) :]))
        program.outputs = program.inline(self.jaxpr, own + program.inputs)
        program.steps = needed(program.steps, program.outputs)
        return program


def trace(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[Jaxpr, Rest]:
    """The jaxpr of the arrays that it returns, and whatever else it does."""
    flat = jax.make_jaxpr(lambda *given: divided(function(*given)), return_shape=True)
    closed, (_, rest) = flat(*arguments)
    return closed, rest


def with_arguments(closed: Jaxpr, is_chosen: Callable[[Any], bool]) -> Jaxpr:
    """The chosen values among those that it closed over become its first arguments."""
    body, values = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    known = {name: value for name, value in values.items() if not is_chosen(value)}
    inputs = [*(name for name in values if name not in known), *body.invars]
    unnamed = body.debug_info._replace(arg_names=None)
    body = body.replace(constvars=list(known), invars=inputs, debug_info=unnamed)
    return ClosedJaxpr(body, list(known.values()))
