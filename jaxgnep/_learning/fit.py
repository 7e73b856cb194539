"""Minimising a loss of the equilibrium over a game's parameters."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree
from tqdm import tqdm

from .. import ALM, AcceleratedALM, Game, Solution, solve
from .layer import Encode, merge


class Fit(eqx.Module):
    """The result of `fit`.

    Attributes:
        params: Those with the lowest loss, among the ones with the fewest failures.
        losses: Before each step and after the last, averaged over the solves that succeeded.
            NaN where none did.
        failures: The number of failed solves at the same times. They add nothing to the gradient.
        solution: The `Solution` at `params`, with a leading axis if there is `data`.
    """

    params: PyTree
    losses: Float[Array, " steps+1"]
    failures: Int[Array, " steps+1"]
    solution: Solution


def fit(
    game: Game,
    x0: PyTree,
    params: PyTree,
    loss: Callable[[Solution, PyTree], ArrayLike],
    optimizer: optax.GradientTransformation,
    *,
    steps: int,
    data: PyTree = None,
    encode: Encode = merge,
    lower: PyTree = None,
    upper: PyTree = None,
    frozen: PyTree = None,
    solver: ALM | AcceleratedALM | None = None,
    tol: ArrayLike | None = None,
    progress: bool = False,
) -> Fit:
    """Minimise a loss of the equilibrium over `params`, in a compiled loop with warm starts.

    Warns if any solve failed.

    Args:
        game: The `Game`.
        x0: The start of the first solves.
        params: The first guess. Its floats and float arrays are trained.
        loss: `loss(solution, params)` returns a scalar. With `data`, it gets one observation's
            solution and encoded parameters, and the mean is minimised.
        optimizer: Any Optax optimiser, those with a line search included.
        steps: The number of updates.
        data: Observations: a pytree of arrays with a common leading axis.
        encode: `encode(params, observation)` gives the game's parameters for one observation. By
            default two dicts are merged, and anything else is passed as a pair.
        lower: Bounds on `params`, kept by projection: one number, or a pytree like `params` in
            which a number stands for a whole branch and a dict may leave out keys.
        upper: Likewise.
        frozen: Likewise, with `True` for what must stay as it is.
        solver: As in `solve`.
        tol: As in `solve`.
        progress: Show a progress bar.
    """
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"`steps` must be a positive integer, but is {steps!r}.")
    params = jax.tree.map(lambda p: jnp.asarray(p, float) if isinstance(p, float) else p, params)
    trained = jax.tree.map(
        lambda leaf, still: eqx.is_inexact_array(leaf) and not _as_flag(still),
        params,
        _for_each_leaf(frozen, params, False, "frozen"),
    )
    weights, rest = eqx.partition(params, trained)
    if not jax.tree.leaves(weights):
        raise ValueError("`params` has nothing to train: it needs floats that are not frozen.")
    low, high = [
        eqx.filter(_for_each_leaf(bound, params, default, name), trained)
        for bound, default, name in [(lower, -np.inf, "lower"), (upper, np.inf, "upper")]
    ]
    if any(
        np.any(np.greater(*pair)) for pair in zip(*map(jax.tree.leaves, (low, high)), strict=True)
    ):
        raise ValueError("A bound on `params` has lower > upper.")
    data = None if data is None else _observations(data)
    training = _Training(game, x0, rest, loss, optimizer, data, encode, low, high, solver, tol)

    state = training.begin(weights, int(steps))
    stops = np.unique(np.linspace(0, steps + 1, 101 if progress else 2).astype(int))
    with tqdm(total=steps + 1, unit="step", disable=not progress) as bar:
        for start, stop in zip(stops, stops[1:], strict=False):
            state = training.advance(state, np.asarray(start), np.asarray(stop))
            if progress:
                bar.set_postfix(loss=float(state.losses[stop - 1]), refresh=False)
                bar.update(stop - start)
    if not isinstance(state.failures, jax.core.Tracer) and state.failures.any():
        message = f"{state.failures.sum()} solves failed and gave no gradient. See `Fit.failures`."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    weights, solution, _ = state.best
    solution = jax.tree.map(lambda leaf: leaf[0], solution) if data is None else solution
    return Fit(eqx.combine(weights, rest), state.losses, state.failures, solution)


class _State(NamedTuple):
    weights: PyTree
    optimizer: optax.OptState
    best: tuple[PyTree, Solution, Array]  # Weights, their solutions and their step.
    starts: Solution  # Each observation's last success.
    losses: Array
    failures: Array


class _Training(eqx.Module):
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

    @eqx.filter_jit
    def begin(self, weights: PyTree, steps: int) -> _State:
        weights = self._project(weights)
        value, latest = self._mean_loss(weights, None)
        zeroed = jax.tree.map(jnp.zeros_like, latest.multipliers)
        starts = _where(
            latest.success, latest, eqx.tree_at(lambda s: s.multipliers, latest, zeroed)
        )
        history = jnp.zeros(steps + 1, value.dtype), jnp.zeros(steps + 1, jnp.int32)
        best = weights, latest, jnp.zeros((), int)
        return _State(weights, self.optimizer.init(weights), best, starts, *history)

    @eqx.filter_jit
    def advance(self, state: _State, start: ArrayLike, stop: ArrayLike) -> _State:
        return jax.lax.fori_loop(start, stop, lambda k, old: self._step(k, old), state)

    def _step(self, k: Array, old: _State) -> _State:
        evaluate = jax.value_and_grad(lambda *both: self._mean_loss(*both), has_aux=True)
        (value, latest), gradient = evaluate(old.weights, old.starts)
        starts = _where(latest.success, latest, old.starts)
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
        # A line search that has converged can take a wild step on rounding noise.
        rival = old.best[2]
        better = jnp.where(
            failures[k] == failures[rival], value <= losses[rival], failures[k] < failures[rival]
        )
        weights, optimizer = _where(finite, (weights, optimizer), (old.weights, old.optimizer))
        return _State(
            weights,
            optimizer,
            _where(better, (old.weights, latest, k), old.best),
            starts,
            losses,
            failures,
        )

    def _mean_loss(self, weights: PyTree, starts: Solution | None) -> tuple[Array, Solution]:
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


def _where(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`condition` runs along the leading axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(condition.T, jnp.transpose(a), jnp.transpose(b)).T, if_true, if_false
    )


def _as_flag(value: Any) -> bool:
    if np.ndim(value):
        raise ValueError("`frozen` takes one flag for a whole array. Equal bounds fix an entry.")
    return bool(value)


def _observations(data: PyTree) -> PyTree:
    data = jax.tree.map(jnp.asarray, data)
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(f"The arrays of `data` need one leading axis, but have shapes {shapes}.")
    return data


def _for_each_leaf(spec: PyTree, tree: PyTree, default: Any, name: str) -> PyTree:
    if spec is None or eqx.is_array_like(spec):
        return jax.tree.map(lambda _: default if spec is None else spec, tree)
    if eqx.is_array(tree):
        return np.asarray(spec)
    if isinstance(spec, dict) and isinstance(tree, dict):
        if unknown := set(spec) - set(tree):
            raise ValueError(f"`{name}` names {sorted(unknown)}, which `params` does not have.")
        return {key: _for_each_leaf(spec.get(key), tree[key], default, name) for key in tree}
    if callable(spec) and not isinstance(spec, eqx.Module):
        return default
    branches, structure = eqx.tree_flatten_one_level(tree)
    pairs = zip(structure.flatten_up_to(spec), branches, strict=True)
    return structure.unflatten(_for_each_leaf(*pair, default, name) for pair in pairs)
