"""A game whose functions are replaced by their traced programs.

Such a game holds no Python object of the user's. So games that trace alike are equal as arguments
of `jit`, and the floats that their functions closed over are among their leaves.
"""

import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._program.flat import Program
from .._program.kinks.finding import is_float
from .._program.kinks.remarks import Remark, step_functions, unweighted_kinks
from .._program.template import Template
from .._transforms.tracing import is_traced
from .data import as_arrays
from .game import Game
from .integers import check_constants, fits
from .players import AnyPlayer, Function


class Call(NamedTuple):
    """What a function does with arguments of some shapes. The last one is always `params`."""

    signature: Hashable
    read: tuple[int, ...]  # The leaves of `params` that are traced.
    template: Template
    results: Any  # Their pytree's structure.

    def variables(self, own: int) -> list[int]:
        """The slots of the strategies, which follow so many of the function's `own` leaves."""
        program = self.template.program
        slots = program.inputs[own : len(program.inputs) - len(self.read)]
        return [slot for slot in slots if is_float(program, slot)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Recorded:
    own: list[Any]  # The leaves of a function that is a pytree.
    values: list[list[Array]]  # For the template of each call.
    calls: tuple[Call, ...] = field(metadata={"static": True})

    def __call__(self, *arguments: PyTree) -> PyTree:
        signature = _signature(arguments)
        (k,) = [k for k, call in enumerate(self.calls) if call.signature == signature]
        call, params = self.calls[k], jax.tree.leaves(arguments[-1])
        inputs = [*self.own, *jax.tree.leaves(arguments[:-1]), *(params[j] for j in call.read)]
        return _results(call, call.template(self.values[k], inputs))

    def unweighted_kinks(self) -> Iterator[Remark]:
        for call in self.calls:
            yield from unweighted_kinks(call.template.program, call.variables(len(self.own)))


class Recorder:
    """Stands for a function while the game is lowered once, and traces it."""

    def __init__(self, function: Function, keeps_the_pattern: bool) -> None:
        self._function, self._keeps_the_pattern = function, keeps_the_pattern
        self.calls: dict[Hashable, Call] = {}
        self.values: list[list[Any]] = []

    def __call__(self, *arguments: PyTree) -> PyTree:
        """It returns zeros."""
        if (signature := _signature(arguments)) not in self.calls:
            self.calls[signature] = self._trace(signature, arguments)
        program = (call := self.calls[signature]).template.program
        types = (program.types[slot] for slot in program.outputs)
        return _results(call, [jnp.zeros(kind.shape, kind.dtype) for kind in types])

    def close(self) -> None:
        """Let go of the traced leaves of its function."""
        del self._function

    def _trace(self, signature: Hashable, arguments: tuple[PyTree, ...]) -> Call:
        own, rest = eqx.partition(self._function, is_traced)
        leaves, structure = jax.tree.flatten(arguments[-1])
        read = tuple(k for k, leaf in enumerate(leaves) if is_traced(leaf))

        def function(own: PyTree, first: tuple[PyTree, ...], traced: list[Array]) -> PyTree:
            params = dict(enumerate(leaves)) | dict(zip(read, traced, strict=True))
            value = eqx.combine(own, rest)(*first, jax.tree.unflatten(structure, params.values()))
            return jax.tree.map(_without_overflow, as_arrays(value, "its result"))

        given = own, arguments[:-1], [leaves[k] for k in read]
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*given)
        template, values = Template.of(jaxpr, self._keeps_the_pattern)
        check_constants(template.program, [rest, leaves])
        self.values.append(values)
        call = Call(signature, read, template, jax.tree.structure(shapes))
        # The template may be that of another function, with other lines.
        if step_functions(template.program, call.variables(count := len(jax.tree.leaves(own)))):
            for remark in step_functions(Program.of(jaxpr), call.variables(count)):
                warnings.warn(str(remark), UserWarning, stacklevel=2)
        return call


def is_function(node: Any) -> bool:
    return callable(node) and not isinstance(node, Game | AnyPlayer)


def _signature(arguments: tuple[PyTree, ...]) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments[:-1])
    return structure, *map(jnp.shape, leaves)


def _without_overflow(leaf: Any) -> Any:
    return float(leaf) if type(leaf) is int and not fits(leaf) else leaf


def _results(call: Call, values: list[Any]) -> PyTree:
    """What was a Python number must still mix with any dtype."""
    program = call.template.program

    def typed(value: Any, slot: int) -> Any:
        kind = {"f": float, "i": int}.get(program.types[slot].dtype.kind)
        is_weak = program.types[slot].weak_type and not jax.typeof(value).weak_type
        return jax.lax.convert_element_type(value, kind) if is_weak and kind else value

    return call.results.unflatten(map(typed, values, program.outputs))
