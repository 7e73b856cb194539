"""A cache of bounded size."""

from collections.abc import Hashable
from itertools import count
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """It drops the entry that was used least recently.

    It takes no lock, since the garbage collector may call it at any time, in any thread.
    """

    def __init__(self, size: int) -> None:
        self._size, self._clock = size, count()
        self._entries: dict[Hashable, list] = {}  # When each was last used, and its value.

    def get(self, key: Hashable) -> T | None:
        if (entry := self._entries.get(key)) is None:
            return None
        entry[0] = next(self._clock)
        return entry[1]

    def put(self, key: Hashable, value: T) -> T:
        self._entries[key] = [next(self._clock), value]
        if len(self._entries) > self._size:
            for old, _ in sorted(self._entries.copy().items(), key=_last_use)[: -self._size]:
                self.discard(old)
        return value

    def discard(self, key: Hashable) -> None:
        self._entries.pop(key, None)

    def cache_clear(self) -> None:
        self._entries.clear()


def _last_use(item: tuple[Hashable, list]) -> int:
    return item[1][0]
