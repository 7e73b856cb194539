"""How many cores this library may keep busy."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

CAP = "JAXGNEP_NUM_THREADS"


def usable_cores() -> int:
    """Those that the process may run on, within its container's quota and the user's cap."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get(CAP)
    if cap and not (cap.isdecimal() and int(cap) > 0):
        raise ValueError(f"{CAP} must be a positive integer, but is {cap!r}.")
    return int(min(visible or 1, quota(), int(cap) if cap else math.inf))


@functools.cache
def quota(root: str = "/") -> float:
    """The least of the process's control groups and of those above them, rounded up to cores."""
    least = math.inf
    for group in _groups(Path(root)):
        version_1 = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        match _words(group / "cpu.max") or version_1:
            case [time, period] if time.isdecimal() and period.isdecimal():
                least = min(least, max(1, math.ceil(int(time) / int(period))))
    return least


def _groups(root: Path) -> Iterator[Path]:
    """A container may see its own group at the top, whatever path it is told."""
    for line in _words(root / "proc/self/cgroup"):
        match line.split(":", 2):
            case [_, controllers, path] if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                top = root / "sys/fs/cgroup" / controllers
                yield from (top / each for each in (own, *own.parents))


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []
