"""Errors for a badly stated game, each naming the player and the cause."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .players import AnyPlayer, Operator, Owners, Population


def check_player(player: Any, who: str) -> None:
    if not isinstance(player, AnyPlayer):
        raise TypeError(
            f"{who} is a {type(player).__name__}, not a Player, Population, Operator or Owners. "
            "Wrap an objective as Player(objective)."
        )
    arguments = ("x", "i", "params") if isinstance(player, Population) else ("x", "params")
    check_function(*aim_of(player, who), arguments)
    check_functions(arguments, who, ineq=player.ineq, eq=player.eq)
    for name in ("lower", "upper", "owner"):
        if callable(getattr(player, name, None)):
            check_function(getattr(player, name), f"`{name}` of {who}", ("params",))
    check_bounds(player.lower, player.upper, who)


def aim_of(player: AnyPlayer, who: str) -> tuple[Any, str]:
    """The function that says what a player wants, and its name in a message."""
    if isinstance(player, Operator):
        return player.function, f"The function of {who}"
    if isinstance(player, Owners):
        return player.objectives, f"`objectives` of {who}"
    return player.objective, f"The objective of {who}"


def check_aim(player: AnyPlayer, who: str, value: Any, strategy: Any) -> None:
    """Check the shape of what that function returns."""
    found, wanted = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (value, strategy))
    what, rank = aim_of(player, who)[1], getattr(value, "ndim", None)
    if isinstance(player, Operator):
        if found != wanted:
            raise ValueError(
                f"{what} must have the shape of its own strategy, {wanted}, but returned shape "
                f"{found}. It needs one entry for each of the operator's variables."
            )
    elif isinstance(player, Owners):
        if rank != 1 or not value.size:
            raise ValueError(
                f"{what} must return a vector with each owner's cost, but returned shape {found}. "
                "jax.ops.segment_sum(costs, owner, count) adds costs up by owner."
            )
    elif rank != 0:
        raise ValueError(
            f"{what} must return a scalar, but returned shape {found}. Sum it, or index it."
        )


def check_owner(owner: Any, count: int, who: str) -> None:
    """Check an ownership whose values are known. A traced one ends in a failed solve instead."""
    owner = np.asarray(owner)
    if (wrong := np.flatnonzero((owner < 0) | (owner >= count))).size:
        raise ValueError(
            f"`owner` of {who} is out of range: owner[{wrong[0]}] = {owner[wrong[0]]}, but "
            f"`objectives` returns {count} costs, so the owners are 0 to {count - 1}."
        )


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


def shaped(value: Any, name: str, *shape: int) -> Array:
    array = jnp.asarray(value)
    if array.shape != shape:
        raise ValueError(f"`{name}` must have shape {tuple(map(int, shape))}, not {array.shape}")
    return array
