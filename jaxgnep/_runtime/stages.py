"""Trying a solver's common path first, so that the rest is compiled only if a game needs it."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from jaxtyping import Array, Bool

from .._model.game import Game
from .._solution import is_concrete
from .._transforms.tracing import is_transformed
from .compiler import REMEMBERED, compiled, signature


class Work(Protocol):
    """Solves of one game, such as a `Task`."""

    @property
    def game(self) -> Game: ...

    def common_path(self, is_hard: bool) -> Self | None: ...


T = TypeVar("T")
W = TypeVar("W", bound=Work)


def first_stage(work: W) -> W | None:
    return work.common_path(work.game._is_often_hard)


def in_stages(function: Callable[..., tuple[T, Bool[Array, ""]]], **how: Any) -> Callable[..., T]:
    """Compile a function of some work, which returns its result and whether all solves succeeded.

    Only a caller outside all transformations can look at that flag. Once the common path has
    failed, calls with the same signature go straight to the whole program. `how` is for `compiled`.
    """
    program = compiled(function, **how)
    hard: set[Hashable] = set()

    def call(work: Work, *rest: Any) -> T:
        is_whole = is_transformed() or (bool(hard) and signature((work, rest)) in hard)
        if not is_whole and (short := first_stage(work)) is not None:
            result, succeeded = program(short, *rest)
            if is_concrete(succeeded) and np.asarray(succeeded):
                return result
            if len(hard) >= REMEMBERED:
                hard.clear()
            hard.add(signature((work, rest)))
        return program(work, *rest)[0]

    return call
