"""Errors for a badly stated game, each naming the player and the cause."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from .players import AbstractPlayer, Population


def check_player(player: Any, who: str) -> None:
    if not isinstance(player, AbstractPlayer):
        raise TypeError(
            f"{who} is a {type(player).__name__}, not a Player or Population. "
            "Wrap an objective as Player(objective)."
        )
    arguments = ("x", "i", "params") if isinstance(player, Population) else ("x", "params")
    check_function(player.objective, f"The objective of {who}", arguments)
    check_functions(arguments, who, ineq=player.ineq, eq=player.eq)
    for name in ("lower", "upper"):
        if callable(getattr(player, name)):
            check_function(getattr(player, name), f"`{name}` of {who}", ("params",))
    check_bounds(player.lower, player.upper, who)


def check_functions(arguments: tuple[str, ...], who: str | None = None, **optional: Any) -> None:
    for name, function in optional.items():
        if function is not None:
            check_function(function, f"`{name}`" + (f" of {who}" if who else ""), arguments)


def check_function(function: Any, what: str, arguments: tuple[str, ...]) -> None:
    expected = f"a function of ({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{what} must be {expected}, not a {type(function).__name__}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some built-in functions have none; tracing will tell.
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(f"{what} must be {expected}, but its signature is {signature}.") from None


def check_bounds(lower: Any, upper: Any, who: str) -> None:
    """Check the bounds whose values are known. Traced ones end in a failed solve instead."""
    if isinstance(lower, dict) or isinstance(upper, dict):
        for key in lower if isinstance(lower, dict) else upper:
            parts = (side.get(key) if isinstance(side, dict) else side for side in (lower, upper))
            check_bounds(next(parts), next(parts), who)
        return
    low, high = _known(lower, -np.inf), _known(upper, np.inf)
    if np.isnan(low).any() or np.isnan(high).any():
        raise ValueError(f"A bound of {who} is NaN. For no bound, use None or an infinity.")
    try:
        low, high = np.broadcast_arrays(low, high)
    except ValueError:
        raise ValueError(
            f"The bounds of {who} have shapes {low.shape} and {high.shape}, which do not broadcast."
        ) from None
    empty = (low > high) | (low == np.inf) | (high == -np.inf)
    if empty.any():
        raise ValueError(
            f"The bounds of {who} leave no room: lower > upper "
            f"(lower = {low[empty][0]:g}, upper = {high[empty][0]:g})."
        )


def check_weights(weights: Any) -> None:
    if callable(weights):
        check_function(weights, "`weights`", ("params",))
    for path, leaf in jax.tree.leaves_with_path(weights):
        value = _known(leaf, 1.0)
        if not np.all(np.isfinite(value) & (value > 0)):
            where = jax.tree_util.keystr(path)
            raise ValueError(f"`weights` must be positive and finite, but weights{where} = {leaf}.")


def _known(value: Any, default: float) -> np.ndarray:
    """`value` as an array, or `default` where it is absent, traced, ragged or a function."""
    try:
        return np.asarray(default if value is None else value, dtype=float)
    except (TypeError, ValueError):
        return np.asarray(default)


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Name the user's function in any error that tracing it raises."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{what} cannot be traced: it passes a JAX value to NumPy. Use jax.numpy in place of "
            "numpy, also for an array that a population indexes with `i`."
        ) from error
    except jax.errors.TracerIntegerConversionError as error:
        raise TypeError(
            f"{what} cannot be traced: it uses a JAX value as a Python integer. Index a jax.numpy "
            "array, not a list, and keep sizes out of `params`."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"{what} cannot be traced: it needs the value of a JAX array, as `if`, `max`, `float` "
            "and the `math` module do. Use jnp.where and the functions of jax.numpy."
        ) from error
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        hint = ". Was `params` left out?" * ("NoneType" in str(error))
        raise kind(
            f"{what} failed on this start and `params`, with {type(error).__name__}: {error}{hint}"
        ) from error
