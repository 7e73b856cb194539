"""The steps of `fit`: solve, differentiate, update, and keep the best weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._core.rounding import Smoothing
from .._model.game import Game
from .._model.objects import unwrapped
from .._runtime.compiler import compiled
from .._runtime.lowered import Lowered, run
from .._runtime.task import Task
from .._solution import Solution
from .._solvers.base import Solver
from .encoding import Encode
from .line_search import Slope, Update

# The part of the smoothing in each tenth of the steps.
_FADING = 1.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.0, 0.0, 0.0


class State(NamedTuple):
    """What one step of training hands to the next."""

    weights: PyTree
    optimizer: optax.OptState
    best: tuple[PyTree, Solution, Int[Array, ""]]  # The best weights, their solutions, their step.
    starts: Solution  # Each observation's last successful solve, or else its first start.
    losses: Float[Array, " steps+1"]
    failures: Int[Array, " steps+1"]
    had_gradient: PyTree  # For each entry of the weights, at any step.


class Evaluation(NamedTuple):
    slope: Slope
    solutions: Solution
    starts: Solution  # For the next one.


class Training(eqx.Module):
    """What stays the same during training. `rest` is the part of `params` that is not trained."""

    game: Game
    x0: PyTree
    rest: PyTree
    loss: Callable[[Solution, PyTree], ArrayLike]
    data: PyTree
    encode: Encode
    lower: PyTree
    upper: PyTree
    solver: Solver | None
    tol: ArrayLike | None
    smoothing: Float[Array, ""] | None
    identity: object = eqx.field(static=True)  # Of the game, so that a new one is read afresh.

    def begin(self, optimizer: optax.GradientTransformation, weights: PyTree, steps: int) -> State:
        """The state before any solve."""

        def blank(observation: PyTree) -> Solution:
            params = self._params(weights, observation)
            lowered = Lowered(self._task(self.x0, params))
            is_warm = jnp.array(isinstance(self.x0, Solution))
            return replace(lowered.solution(lowered.record()), success=is_warm)

        weights = self._project(weights)
        starts = self._for_each(blank)
        value, _ = eqx.filter_eval_shape(_mean_loss, self, weights, starts, None)
        history = jnp.zeros(steps + 1, value.dtype), jnp.zeros(steps + 1, jnp.int32)
        best = weights, starts, jnp.zeros((), int)
        none = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, bool), weights)
        return State(weights, optimizer.init(weights), best, starts, *history, none)

    def smoothing_at(self, k: ArrayLike, state: State) -> Smoothing | None:
        """Its costs are those before the step, so that a line search has one loss to go down."""
        if self.smoothing is None:
            return None

        def costs(observation: PyTree, start: Solution) -> Array:
            return Lowered(self._task(start, self._params(state.weights, observation))).costs()

        return Smoothing(self.smoothing * _left(k, state), self._for_each(costs, state.starts))

    def renewed(self, k: ArrayLike, optimizer: optax.GradientTransformation, state: State) -> State:
        """The optimiser begins each stage of the smoothing afresh, though its schedules go on.

        One such as Adam would otherwise divide the faint gradient beyond a bound by a past one.
        """

        def renew(old: Any, new: Any) -> Any:
            if hasattr(old, "hyperparams"):
                return old._replace(inner_state=all_of(old.inner_state, new.inner_state))
            return old if _is_a_schedule(old) else jnp.where(begins, new, old).astype(old.dtype)

        def all_of(old: Any, new: Any) -> Any:
            return jax.tree.map(renew, old, new, is_leaf=_is_a_schedule)

        begins = (_stage(k, state) > _stage(k - 1, state)) & (_left(k, state) > 0)
        return state._replace(optimizer=all_of(state.optimizer, optimizer.init(state.weights)))

    def value(
        self, weights: PyTree, starts: Solution, smoothing: Smoothing | None
    ) -> tuple[Float[Array, ""], Solution]:
        return _mean_loss(self, self._project(weights), starts, smoothing)

    def evaluate(
        self, weights: PyTree, starts: Solution, smoothing: Smoothing | None
    ) -> Evaluation:
        with_gradient = jax.value_and_grad(self.value, has_aux=True)
        (value, found), gradient = with_gradient(weights, starts, smoothing)
        return Evaluation((value, gradient), found, _where(found.success, found, starts))

    def after(self, k: ArrayLike, old: State, found: Evaluation, update: Update) -> State:
        """Step `k`, which `found` this at the old weights."""
        (value, gradient), (updates, optimizer) = found.slope, update
        weights = self._project(optax.apply_updates(old.weights, updates))
        finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(weights)]).all()
        losses = old.losses.at[k].set(value)
        failures = old.failures.at[k].set(jnp.sum(~found.solutions.success, dtype=jnp.int32))
        # The best weights are kept, since a converged line search can leap on rounding noise.
        rival = old.best[2]
        better = jnp.where(
            failures[k] == failures[rival], value <= losses[rival], failures[k] < failures[rival]
        )
        if self.smoothing is not None:
            better |= _left(rival, old) > 0  # Its loss was another game's.
        best = _where(better | (k == 0), (old.weights, found.solutions, k), old.best)
        weights, optimizer = _where(finite, (weights, optimizer), (old.weights, old.optimizer))
        had = jax.tree.map(lambda had, slope: had | (slope != 0), old.had_gradient, gradient)
        return State(weights, optimizer, best, found.starts, losses, failures, had)

    def mean_loss(
        self, weights: PyTree, starts: Solution, smoothing: Smoothing | None
    ) -> tuple[Array, Solution]:
        """Solve every observation, and average the loss over the solves that succeed."""

        def one(
            observation: PyTree, start: Solution, costs: Array | None
        ) -> tuple[Array, Solution]:
            params = self._params(weights, observation)
            task = replace(self._task(start, params), is_warm=start.success, shows_rounded=True)
            solution = run(replace(task, smoothing=smoothing and smoothing._replace(costs=costs)))
            # A NaN in a failed member must not reach the gradient through the loss either.
            live, others = eqx.partition(params, eqx.is_inexact_array)
            live = _where(solution.success, live, jax.lax.stop_gradient(live))
            value = jnp.asarray(self.loss(solution, eqx.combine(live, others)))
            if value.shape:
                raise ValueError(f"`loss` must return a scalar, but returned shape {value.shape}.")
            return jnp.where(solution.success, value, 0), solution

        values, solutions = self._for_each(one, starts, smoothing and smoothing.costs)
        solved = solutions.success.sum(dtype=values.dtype)
        return jnp.where(solved > 0, values.sum() / jnp.maximum(solved, 1), jnp.nan), solutions

    def _task(self, x0: PyTree, params: PyTree) -> Task:
        return Task.checked(self.game, x0, params, self.solver, self.tol).with_known_pattern()

    def _for_each(self, function: Callable[..., PyTree], *rest: PyTree) -> PyTree:
        return (function if self.data is None else jax.vmap(function))(self.data, *rest)

    def _params(self, weights: PyTree, observation: PyTree) -> PyTree:
        params = eqx.combine(weights, jax.tree.map(unwrapped, self.rest))
        return params if self.data is None else self.encode(params, observation)

    def _project(self, weights: PyTree) -> PyTree:
        def clip(leaf: Array, low: Any, high: Any) -> Array:
            return jnp.where(leaf < low, low, jnp.where(leaf > high, high, leaf)).astype(leaf.dtype)

        return jax.tree.map(clip, weights, self.lower, self.upper)


_mean_loss = compiled(Training.mean_loss)  # So that all its uses share one trace.


def _stage(k: ArrayLike, state: State) -> Int[Array, ""]:
    return jnp.minimum(len(_FADING) * jnp.asarray(k) // (len(state.losses) - 1), len(_FADING) - 1)


def _left(k: ArrayLike, state: State) -> Float[Array, ""]:
    return jnp.array(_FADING)[_stage(k, state)]


def _is_a_schedule(node: Any) -> bool:
    return isinstance(node, optax.ScaleByScheduleState) or hasattr(node, "hyperparams")


def _where(condition: Bool[Array, "..."], if_true: PyTree, if_false: PyTree) -> PyTree:
    """Choose between two pytrees. The axes of `condition` are the leading axes of every leaf."""
    return jax.tree.map(
        lambda a, b: jnp.where(condition.T, jnp.transpose(a), jnp.transpose(b)).T, if_true, if_false
    )
