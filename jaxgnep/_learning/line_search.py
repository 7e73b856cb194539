"""An optimiser's update, with the evaluations of its line search made outside its program.

XLA would compile the whole solver again for each place at which the optimiser calls `value_fn`.
Here that function only looks its answer up. If there is none yet, the host evaluates the point and
runs the update again.
"""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._runtime.compiler import compiled
from .._transforms.callbacks import on_the_host

T = TypeVar("T")
Slope = tuple[Float[Array, ""], PyTree]  # A value and its gradient.
Update = tuple[PyTree, optax.OptState]


class _Answers:
    def __init__(self) -> None:
        self.known: dict[bytes, Slope] = {}
        self.wanted: PyTree = None

    def look_up(self, weights: PyTree) -> Slope | None:
        found = self.known.get(_key(weights))
        if found is None and self.wanted is None:
            self.wanted = jax.tree.map(np.array, weights)
        return found


# A program names its answers by a number, so that later fits need not compile it again.
_answers: dict[int, _Answers] = {}
_numbers = count()


def update(
    optimizer: optax.GradientTransformation,
    state: optax.OptState,
    weights: PyTree,
    here: Slope,
    value_fn: Callable[[PyTree], Array],
) -> Update:
    value, gradient = here
    with jax.numpy_dtype_promotion("standard"):  # Optax mixes its counters with floats.
        return optax.with_extra_args_support(optimizer).update(
            gradient, state, weights, value=value, grad=gradient, value_fn=value_fn
        )


def state_after_a_search(optimizer: optax.GradientTransformation, weights: PyTree) -> PyTree:
    """Its shapes and dtypes, or `None` if the optimiser has no line search."""
    calls = []

    def value_fn(weights: PyTree) -> Array:
        calls.append(True)
        return jax.tree.leaves(weights)[0].sum()

    def step(weights: PyTree) -> Update:
        here = jax.tree.leaves(weights)[0].sum(), weights
        return update(optimizer, optimizer.init(weights), weights, here, value_fn)

    try:
        _, state = jax.eval_shape(step, weights)
    except (AttributeError, TypeError) as error:
        raise TypeError(
            "`fit` gives an optimiser the plain parameters, the gradient, the loss and the loss "
            "function. This one needs something else, as `optax.lookahead` does. Write your own "
            f"loop around `jax.grad` of `solve` for it. Its error was: {error}"
        ) from error
    return state if calls else None


def remembering_the_last(evaluate: Callable[..., T]) -> Callable[..., T]:
    """A line search mostly ends at the last weights that it tried, where the next step begins."""
    last: tuple[bytes, Any, T] | None = None

    def call(weights: PyTree, starts: Any, *same: Any) -> T:
        nonlocal last
        key = _key(weights)
        if last is None or last[0] != key or last[1] is not starts:
            last = key, starts, evaluate(weights, starts, *same)
        return last[2]

    return call


def update_from_the_host(
    optimizer: optax.GradientTransformation,
    state: optax.OptState,
    weights: PyTree,
    here: Slope,
    evaluate: Callable[[PyTree], Slope],
) -> Update:
    number = next(_numbers) % 2**31
    answers = _answers[number] = _Answers()
    try:
        while True:
            found = _update_by_looking_up(optimizer, state, weights, here, np.int32(number))
            jax.block_until_ready(found)
            if (wanted := answers.wanted) is None:
                return found
            answers.known[_key(wanted)], answers.wanted = jax.device_get(evaluate(wanted)), None
    finally:
        del _answers[number]


@compiled
def _update_by_looking_up(
    optimizer: Any, state: optax.OptState, weights: PyTree, here: Slope, number: ArrayLike
) -> Update:
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), here)

    def value_fn(weights: PyTree) -> Array:
        fixed = jax.lax.stop_gradient(weights)
        value, gradient = on_the_host(partial(_answer, shapes), shapes, number, fixed)
        return _with_gradient(weights, value, gradient)

    return update(optimizer, state, weights, here, value_fn)


def _answer(shapes: PyTree, number: Any, weights: PyTree) -> Slope:
    found = _answers[int(number)].look_up(weights)
    return found or jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan, leaf.dtype), shapes)


@jax.custom_jvp
def _with_gradient(weights: PyTree, value: Float[Array, ""], gradient: PyTree) -> Array:
    return value


@_with_gradient.defjvp
def _tangent(primals: tuple[PyTree, Array, PyTree], tangents: PyTree) -> tuple[Array, Array]:
    _, value, gradient = primals
    products = jax.tree.map(lambda a, b: jnp.sum(a * b).astype(value.dtype), gradient, tangents[0])
    return value, sum(jax.tree.leaves(products), jnp.zeros_like(value))


def _key(weights: PyTree) -> bytes:
    return b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(weights))
