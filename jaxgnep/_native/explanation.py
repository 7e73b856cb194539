"""Which lowering each part of a program got, and why.

Each choice names a scope. JAX keeps such names through every transformation and cache, so they can
be read from the lowered program, and they show in a profile too.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax

_NOTE = re.compile(r"jaxgnep\[(\w+): (native|XLA): ([^\]]+)\]")


class Lowering(NamedTuple):
    """How one part of a program is compiled.

    Attributes:
        part: `"solve"`, `"derivative"`, or the name of another function of the library.
        is_native: Whether it is native vector code. Otherwise XLA compiles it.
        reason: Why XLA does, or on how many lanes and threads the native code runs.

    Examples:
        >>> (lowering,) = gn.lowerings(gn.solve, game, x0, params, log=True)
        >>> lowering.is_native
        False
    """

    part: str
    is_native: bool
    reason: str


def noting(part: str, reason: str, is_native: bool = False) -> Any:
    """A context, or a decorator."""
    reason = re.sub(r'[]["\\]', "", reason)
    return jax.named_scope(f"jaxgnep[{part}: {'native' if is_native else 'XLA'}: {reason}]")


def lowerings(function: Callable[..., Any], *args: Any, **kwargs: Any) -> list[Lowering]:
    """Say whether `jit(function)` runs its solves as native code or through XLA, and why.

    Nothing is solved.

    Args:
        function: Any function that can be traced, and that calls this library.
        *args: Its arguments. Arrays are traced, and all else is held fixed.
        **kwargs: Likewise.

    Returns:
        A `Lowering` for each distinct choice.

    Examples:
        >>> [each.part for each in gn.lowerings(gn.solve, game, x0, params)]
        ['solve']
    """
    arrays, rest = eqx.partition((args, kwargs), eqx.is_array)

    def call(arrays: Any) -> Any:
        args, kwargs = eqx.combine(arrays, rest)
        return eqx.filter(function(*args, **kwargs), eqx.is_array)

    notes = _NOTE.findall(jax.jit(call).lower(arrays).as_text(debug_info=True))
    return [Lowering(part, how == "native", reason) for part, how, reason in dict.fromkeys(notes)]
