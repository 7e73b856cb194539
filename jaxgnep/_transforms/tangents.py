"""A derivative rule of any order, for a value that was computed without one."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

T = TypeVar("T")
Rule = Callable[[T, PyTree, PyTree], T]


def with_tangent(value: T, causes: PyTree, rule: Rule[T]) -> T:
    """`value`, whose tangent is `rule(value, causes, the causes' tangents)`."""
    return _custom(value, causes, rule=rule)


@eqx.filter_custom_jvp
def _custom(value: T, causes: PyTree, *, rule: Rule[T]) -> T:
    return value


@_custom.def_jvp
def _custom_jvp(primals: Any, tangents: Any, *, rule: Rule[T]) -> tuple[T, T]:
    value, causes = primals
    value = _within_the_rule(value, causes, rule)  # So that the rule has a derivative too.
    return value, rule(value, causes, tangents[1])


if jax.__version_info__ >= (0, 12):
    _within_the_rule = with_tangent
else:
    from .primitive import with_lasting_tangent as _within_the_rule
