"""Minimising a loss of the equilibrium over a game's parameters."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree
from tqdm import tqdm

from .._model.data import as_arrays
from .._model.game import Game
from .._model.objects import Plain
from .._runtime.reading import identity_of
from .._runtime.task import check_game, check_smoothing
from .._solution import Solution, is_concrete
from .._solvers.accelerated import AcceleratedALM
from .._solvers.alm import ALM
from .._transforms.tracing import is_traced
from .arguments import as_observations, divide
from .encoding import Encode, merge
from .loops import begin
from .training import Training


class Fit(eqx.Module):
    """The result of `fit`.

    Attributes:
        params: The best parameters seen. Of the steps with the fewest failed solves, they come
            from the one with the lowest loss.
        losses: The loss before each step and after the last, averaged over the solves that
            succeeded. It is NaN where every solve failed.
        failures: The number of failed solves behind each entry of `losses`. A failed solve adds
            nothing to the gradient.
        solution: The `Solution` at `params`, with a leading axis if there is `data`.

    Examples:
        >>> def loss(solution, _):
        ...     return (solution.x[0][0] - 4) ** 2
        >>> found = gn.fit(game, x0, params, loss, optax.sgd(2.0), steps=1, frozen={"cost": True})
        >>> print(found.losses.round(3), found.failures)
        [0.25 0.  ] [0 0]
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
    smoothing: ArrayLike | None = None,
) -> Fit:
    """Minimise a loss of the equilibrium over `params`, in compiled steps with warm starts.

    Warns if any solve failed, and without `smoothing`, of parameters that never got a gradient.

    Args:
        game: The `Game`.
        x0: The start of the first solves.
        params: The first guess. Its floats and float arrays are trained.
        loss: `loss(solution, params)` returns a scalar. With `data`, it gets one observation's
            solution and encoded parameters, and the mean is minimised.
        optimizer: An Optax optimiser. It may have a line search, or read the loss. One that
            wraps the parameters, as `optax.lookahead` does, is refused.
        steps: The number of updates.
        data: Observations: a pytree of arrays with a common leading axis.
        encode: `encode(params, observation)` gives the game's parameters for one observation. By
            default two dicts are merged, and anything else is passed as a pair.
        lower: Lower bounds on `params`, kept by projection. Give one number, or a pytree like
            `params` in which a number stands for a whole branch and a dict may leave out keys.
        upper: Upper bounds on `params`, in the same form as `lower`.
        frozen: `True` for each part of `params` that is not trained, in the same form as `lower`.
        solver: As in `solve`.
        tol: As in `solve`.
        progress: Show a progress bar.
        smoothing: As in `solve`, but the loss is that of the rounded game too. It fades to
            nothing by 70% of the steps, and only the steps after that can give the best.

    Returns:
        A `Fit`.

    Examples:
        >>> def loss(solution, _):
        ...     return (solution.x[0][0] - 4) ** 2
        >>> found = gn.fit(game, x0, params, loss, optax.sgd(2.0), steps=1, frozen={"cost": True})
        >>> print(found.params["cap"].round(3))
        7.0
    """
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"`steps` must be a positive integer, but is {steps!r}.")
    check_game(game)
    check_smoothing(smoothing)
    amount = None if smoothing is None else jnp.asarray(smoothing, float)
    weights, rest, low, high = divide(params, lower, upper, frozen)
    data = None if data is None else as_observations(data)
    given = as_arrays(game, "game", keep_ranges=True), as_arrays(x0, "x0")
    fixed = jax.tree.map(Plain.of, rest)
    training = Training(
        *given, fixed, loss, data, encode, low, high, solver, tol, amount, identity_of(game)
    )

    state, advance = begin(training, optimizer, weights, int(steps))
    stops = np.unique(np.linspace(0, steps + 1, 101 if progress else 2).astype(int))
    with tqdm(total=steps + 1, unit="step", disable=not progress) as bar:
        for start, stop in zip(stops, stops[1:], strict=False):
            state = advance(state, np.asarray(start), np.asarray(stop))
            if progress:
                bar.set_postfix(loss=float(state.losses[stop - 1]), refresh=False)
                bar.update(stop - start)
    if not is_traced(state.failures) and np.any(np.asarray(state.failures)):
        message = f"{state.failures.sum()} solves failed and gave no gradient. See `Fit.failures`."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    elif smoothing is None and is_concrete(state.had_gradient):
        _warn_of_the_stuck(state.had_gradient, low, high)
    weights, solution, _ = state.best
    return Fit(eqx.combine(weights, rest), state.losses, state.failures, solution)


def _warn_of_the_stuck(had_gradient: PyTree, lower: PyTree, upper: PyTree) -> None:
    """Equal bounds say that an entry is meant to stay."""
    stuck = jax.tree.map(
        lambda had, *ends: ~np.asarray(had) & np.not_equal(*ends), had_gradient, lower, upper
    )
    names = [
        f"params{jax.tree_util.keystr(path)}"
        + f" ({flags.sum()} of {flags.size})" * (flags.size > 1)
        for path, flags in jax.tree.leaves_with_path(stuck)
        if flags.any()
    ]
    if names:
        warnings.warn(
            f"These never got a gradient: {', '.join(names)}. A player that a bound or a kink "
            "holds does not answer to a small change, and `smoothing=1e-2` sees past that. If "
            "the loss does not depend on them, mark them as `frozen`.",
            RuntimeWarning,
            stacklevel=3,
        )
