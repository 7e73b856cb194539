"""Trying a solver's common path first, so that the rest is compiled only if a game needs it."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Bool

from ._platform.compiler import REMEMBERED, compiled, signature
from ._platform.tracing import is_transformed
from ._solution import is_concrete
from ._task import Task

T = TypeVar("T")


def in_stages(function: Callable[..., tuple[T, Bool[Array, ""]]]) -> Callable[..., T]:
    """Compile a function of a task, which returns its result and whether all its solves succeeded.

    Only a caller outside all transformations can look at that flag. Once the common path has
    failed, calls with the same signature go straight to the whole program.
    """
    program = compiled(function)
    hard: set[Hashable] = set()

    def call(task: Task, *rest: Any) -> T:
        is_hard = is_transformed() or task.game._is_often_hard
        is_hard = is_hard or (bool(hard) and signature((task, rest)) in hard)
        if not is_hard and (short := task.common_path()) is not None:
            result, succeeded = program(short, *rest)
            if is_concrete(succeeded) and np.asarray(succeeded):
                return result
            if len(hard) >= REMEMBERED:
                hard.clear()
            hard.add(signature((task, rest)))
        return program(task, *rest)[0]

    return call
