"""Telling a person who is waiting that the wait is for the compiler."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Timer

_PATIENCE = 3.0  # Seconds.
_MESSAGE = "jaxgnep is compiling. Later calls with this game and these shapes will not have to."

_timers: ContextVar[list[Timer] | None] = ContextVar("timers", default=None)


@contextmanager
def noticing_long_waits() -> Iterator[None]:
    """Around a call that may compile."""
    timers: list[Timer] = []
    token = _timers.set(timers)
    try:
        yield
    finally:
        _timers.reset(token)
        for timer in timers:
            timer.cancel()


def begin_wait() -> None:
    """A program is being traced, so it will be compiled."""
    timers = _timers.get()
    if timers is not None and not timers and _is_watched():
        timers.append(Timer(_PATIENCE, logging.getLogger("jaxgnep").warning, [_MESSAGE]))
        timers[0].start()


def _is_watched() -> bool:
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return is_terminal or "ipykernel" in sys.modules
