"""Two ways to take the steps of `fit`, each of which compiles the solver once where it can."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import ArrayLike, PyTree

from .._runtime.compiler import compiled
from .._transforms.tracing import is_transformed
from .line_search import (
    Slope,
    remembering_the_last,
    state_after_a_search,
    update,
    update_from_the_host,
)
from .training import State, Training

# It takes the steps numbered from the first integer up to, but not including, the second.
Advance = Callable[[State, Any, Any], State]

_begin, _after = compiled(Training.begin), compiled(Training.after)
_evaluate = compiled(Training.evaluate)
_smoothing_at = compiled(Training.smoothing_at)


def begin(
    training: Training, optimizer: optax.GradientTransformation, weights: PyTree, steps: int
) -> tuple[State, Advance]:
    later = state_after_a_search(optimizer, weights)
    state = _begin(training, optimizer, weights, steps)
    if later is None or is_transformed():
        return state, partial(_in_one_program, training, optimizer, later is not None)
    state = state._replace(optimizer=jax.tree.map(_typed_like, later, state.optimizer))
    evaluate: Callable = partial(_evaluate, training)
    # With a smoothing, each step has another loss.
    evaluate = remembering_the_last(evaluate) if training.smoothing is None else evaluate
    return state, partial(_from_the_host, evaluate, training, optimizer)


def _typed_like(later: jax.ShapeDtypeStruct, first: Any) -> Any:
    """Optax begins with weak types, for which each program would be compiled a second time."""
    is_weak = getattr(first, "weak_type", False) and not later.weak_type
    return np.asarray(first, later.dtype) if is_weak else first


@compiled
def _in_one_program(
    training: Training,
    optimizer: Any,
    searches: bool,
    state: State,
    start: ArrayLike,
    stop: ArrayLike,
) -> State:
    def step(k: ArrayLike, old: State) -> State:
        smoothing = training.smoothing_at(k, old)
        if smoothing is not None and not searches:
            old = training.renewed(k, optimizer, old)
        found = training.evaluate(old.weights, old.starts, smoothing)

        def value_fn(weights: PyTree) -> jax.Array:
            return training.value(weights, found.starts, smoothing)[0]

        return training.after(
            k, old, found, update(optimizer, old.optimizer, old.weights, found.slope, value_fn)
        )

    return jax.lax.fori_loop(start, stop, step, state)


def _from_the_host(
    evaluate: Callable, training: Training, optimizer: Any, state: State, start: int, stop: int
) -> State:
    def step(k: int, old: State) -> State:
        is_exact = training.smoothing is None
        smoothing = None if is_exact else _smoothing_at(training, np.asarray(k), old)
        found = evaluate(old.weights, old.starts, smoothing)

        def slope(weights: PyTree) -> Slope:
            return evaluate(weights, found.starts, smoothing).slope

        asked = old.optimizer, old.weights, found.slope, slope
        if k + 1 < len(old.losses):
            updated = update_from_the_host(optimizer, *asked)
        else:  # The last step only records, and any update will do.
            updated = found.slope[1], old.optimizer
        # `evaluate` knows its last starts by identity, which a compiled call would not keep.
        return _after(training, np.asarray(k), old, found, updated)._replace(starts=found.starts)

    for k in range(start, stop):
        state = step(k, state)
    return state
