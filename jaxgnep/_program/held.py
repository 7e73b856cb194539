"""Values that a user's function holds fixed with `stop_gradient`, as a price taker does a price.

They are fixed only in a player's first-order condition. So the function is taken apart into two
that have no `stop_gradient`: one in which those values move, and one that takes them from a second
point. The first-order condition is the gradient of the latter, where both points are the same.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .closure import Closure
from .evaluation import evaluate, open_programs
from .flat import Program
from .forward import with_forward_mode
from .kinks.rewriting import without_squared_kinks

Function = Callable[..., Any]

_PAIR = "jaxgnep_pair"


class Holding(eqx.Module):
    """A function that holds some values fixed. Called, it lets them move."""

    moving: Function
    held: Function  # Its first argument is the point from which they come.

    def __call__(self, *arguments: Any) -> Any:
        return self.moving(*arguments)


def traced(function: Function, point: tuple, *rest: Any) -> tuple[Function, Closure]:
    """`function(*point, *rest)` as a pytree of the traced values that it reads, and as written."""
    closure = _without_squared_kinks(Closure.of(function, *point, *rest), *point, *rest)
    program = closure.program()
    if not _holds(program):
        return with_forward_mode(closure), closure

    def moving(*arguments: Any) -> PyTree:
        return closure.results.with_arrays(_evaluate(program, arguments, lambda value: value))

    def held(at: tuple, *arguments: Any) -> PyTree:
        return closure.results.with_arrays(_held_at(program, at, arguments))

    parts = (
        Closure.of(moving, *point, *rest),
        Closure.of(held, point, *point, *rest),
    )
    return Holding(*map(with_forward_mode, parts)), closure


def held_at(function: Function, *point: Any) -> Function:
    """A result of `traced`, with its held values taken from `point`."""
    return eqx.Partial(function.held, point) if isinstance(function, Holding) else function


def call_holding(function: Function, point: tuple, *arguments: PyTree) -> PyTree:
    """Any `function` of these `arguments`, with its held values taken from `point`."""
    closure = Closure.of(function, *arguments)
    if not _holds(program := closure.program()):
        return closure(*arguments)
    return closure.results.with_arrays(_held_at(program, point, arguments))


def _without_squared_kinks(closure: Closure, *arguments: PyTree) -> Closure:
    smooth = without_squared_kinks(program := closure.program())

    def call(*arguments: PyTree) -> PyTree:
        return closure.results.with_arrays(evaluate(smooth, jax.tree.leaves(arguments)))

    return closure if smooth is program else Closure.of(call, *arguments)


def _holds(program: Program) -> bool:
    return any(step.is_held for part in open_programs(program) for step in part.steps)


def _evaluate(program: Program, arguments: PyTree, hold: Callable[[Array], Array]) -> list[Any]:
    def instead(step: Any) -> Any:
        return (lambda value: [hold(value)]) if step.is_held else None

    return evaluate(program, jax.tree.leaves(arguments), instead=instead)


def _held_at(program: Program, point: tuple, arguments: tuple) -> list[Array]:
    """It runs at both points side by side, so that this also works inside loops."""

    def of_the_first(value: Array) -> Array:
        return _first(value, jax.lax.axis_index(_PAIR))

    def run(*own: PyTree) -> list[Any]:
        return _evaluate(program, (*own, *arguments[len(point) :]), of_the_first)

    pairs = jax.tree.map(lambda *both: jnp.stack(both), point, arguments[: len(point)])
    return [both[1] for both in jax.vmap(run, axis_name=_PAIR)(*pairs)]


@custom_vmap
def _first(value: Array, member: Array) -> Array:
    """Under the `vmap` whose index is `member`, the first member's `value`."""
    return value


@_first.def_vmap
def _of_the_first(size: int, batched: list[bool], value: Array, _: Array) -> tuple[Array, bool]:
    return value[0] if batched[0] else value, False
