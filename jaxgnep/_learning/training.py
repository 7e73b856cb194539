"""The compiled loop of `fit`: solve, differentiate, update, and keep the best weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._model.game import Game
from .._platform.compiler import compiled
from .._solution import Solution
from .._solve import solve
from .._solvers.accelerated import AcceleratedALM
from .._solvers.alm import ALM
from .encoding import Encode


class State(NamedTuple):
    """What one step of training hands to the next."""

    weights: PyTree
    optimizer: optax.OptState
    best: tuple[PyTree, Solution, Int[Array, ""]]  # The best weights, their solutions, their step.
    starts: Solution  # Each observation's last successful solve, which starts its next one.
    losses: Float[Array, " steps+1"]
    failures: Int[Array, " steps+1"]


class Training(eqx.Module):
    """What stays the same during training. `rest` is the part of `params` that is not trained."""

    game: Game
    x0: PyTree
    rest: PyTree
    loss: Callable[[Solution, PyTree], ArrayLike]
    optimizer: optax.GradientTransformation
    data: PyTree
    encode: Encode
    lower: PyTree
    upper: PyTree
    solver: ALM | AcceleratedALM | None
    tol: ArrayLike | None

    def begin(self, weights: PyTree, steps: int) -> State:
        """Solve from `x0`, and make room for the losses of `steps` updates."""
        weights = self._project(weights)
        value, latest = self._mean_loss(weights, None)
        # A failed solve's multipliers would only mislead the next one.
        zeroed = jax.tree.map(jnp.zeros_like, latest.multipliers)
        starts = _where(
            latest.success, latest, eqx.tree_at(lambda s: s.multipliers, latest, zeroed)
        )
        history = jnp.zeros(steps + 1, value.dtype), jnp.zeros(steps + 1, jnp.int32)
        best = weights, latest, jnp.zeros((), int)
        return State(weights, self.optimizer.init(weights), best, starts, *history)

    def advance(self, state: State, start: ArrayLike, stop: ArrayLike) -> State:
        """Take the steps numbered from `start` up to, but not including, `stop`."""
        return jax.lax.fori_loop(start, stop, lambda k, old: self._step(k, old), state)

    def _step(self, k: Int[Array, ""], old: State) -> State:
        evaluate = jax.value_and_grad(lambda *both: self._mean_loss(*both), has_aux=True)
        (value, latest), gradient = evaluate(old.weights, old.starts)
        starts = _where(latest.success, latest, old.starts)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its counters with floats.
            updates, optimizer = optax.with_extra_args_support(self.optimizer).update(
                gradient,
                old.optimizer,
                old.weights,
                value=value,
                grad=gradient,
                value_fn=lambda weights: self._mean_loss(self._project(weights), starts)[0],
            )
        weights = self._project(optax.apply_updates(old.weights, updates))
        finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(weights)]).all()
        losses = old.losses.at[k].set(value)
        failures = old.failures.at[k].set(jnp.sum(~latest.success, dtype=jnp.int32))
        # The best weights are kept, since a converged line search can leap on rounding noise.
        rival = old.best[2]
        better = jnp.where(
            failures[k] == failures[rival], value <= losses[rival], failures[k] < failures[rival]
        )
        weights, optimizer = _where(finite, (weights, optimizer), (old.weights, old.optimizer))
        return State(
            weights,
            optimizer,
            _where(better, (old.weights, latest, k), old.best),
            starts,
            losses,
            failures,
        )

    def _mean_loss(self, weights: PyTree, starts: Solution | None) -> tuple[Array, Solution]:
        """Solve every observation, and average the loss over the solves that succeed."""

        def one(observation: PyTree, start: Solution | None) -> tuple[Array, Solution]:
            params = eqx.combine(weights, self.rest)
            params = params if self.data is None else self.encode(params, observation)
            start = self.x0 if start is None else start
            solution = solve(self.game, start, params, solver=self.solver, tol=self.tol)
            # A NaN in a failed member must not reach the gradient through the loss either.
            live, others = eqx.partition(params, eqx.is_inexact_array)
            live = _where(solution.success, live, jax.lax.stop_gradient(live))
            value = jnp.asarray(self.loss(solution, eqx.combine(live, others)))
            if value.shape:
                raise ValueError(f"`loss` must return a scalar, but returned shape {value.shape}.")
            return jnp.where(solution.success, value, 0), solution

        size = 1 if self.data is None else None
        values, solutions = jax.vmap(one, axis_size=size)(self.data, starts)
        solved = solutions.success.sum(dtype=values.dtype)
        return jnp.where(solved > 0, values.sum() / jnp.maximum(solved, 1), jnp.nan), solutions

    def _project(self, weights: PyTree) -> PyTree:
        def clip(leaf: Array, low: Any, high: Any) -> Array:
            return jnp.where(leaf < low, low, jnp.where(leaf > high, high, leaf)).astype(leaf.dtype)

        return jax.tree.map(clip, weights, self.lower, self.upper)


begin, advance = compiled(Training.begin), compiled(Training.advance, long_running=True)


def _where(condition: Bool[Array, "..."], if_true: PyTree, if_false: PyTree) -> PyTree:
    """Choose between two pytrees. The axes of `condition` are the leading axes of every leaf."""
    return jax.tree.map(
        lambda a, b: jnp.where(condition.T, jnp.transpose(a), jnp.transpose(b)).T, if_true, if_false
    )
