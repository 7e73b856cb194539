"""The kind of device that a program is being built for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax

_UNKNOWN_MEMORY = 8 * 2**30  # That of a small GPU.


class Hardware(NamedTuple):
    """It decides how fast a program runs, and never what it returns."""

    is_accelerator: bool
    memory: int = _UNKNOWN_MEMORY  # Bytes on one device.

    @staticmethod
    def current(device: Any = None) -> "Hardware":
        """What `building_for` has set, else that of `device`, else that of the default device."""
        if (chosen := _chosen.get()) is not None:
            return chosen
        device = device or default_device()
        if device.platform == "cpu":
            return _CPU
        return Hardware(True, _memory(jax.local_devices(backend=device.platform)[0]))


_CPU = Hardware(is_accelerator=False)
_chosen: ContextVar[Hardware | None] = ContextVar("hardware", default=None)


@contextmanager
def building_for(hardware: Hardware) -> Iterator[None]:
    """With this, a CPU can also run an accelerator's program."""
    token = _chosen.set(hardware)
    try:
        yield
    finally:
        _chosen.reset(token)


def default_device() -> Any:
    chosen: Any = getattr(jax.config, "jax_default_device", None)  # Or a platform's name.
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def _memory(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
