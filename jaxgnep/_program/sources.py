"""Whose code made a step of a program."""

import sys
from pathlib import Path
from typing import Any

import jax

_JAX = Path(jax.__file__).parent / "_src"
_TREE_MAPS = _JAX / "tree.py", _JAX / "tree_util.py", _JAX / "traceback_util.py"
# These stop a gradient only where that leaves a function's derivative true, as `logsumexp` does.
_PARTS_OF_JAX = "lax", "nn", "numpy", "ops", "scipy"
_PACKAGES = "diffrax", "equinox", "jaxgnep", "jaxopt", "lineax", "optimistix"


def is_stopped_by_a_library(traceback: Any) -> bool:
    """Whether numerical code called `stop_gradient`, and not a model. If in doubt, it did not."""
    frames = traceback.frames if traceback else []
    calls = [k for k, frame in enumerate(frames) if frame.function_name == "stop_gradient"]
    callers = (Path(frame.file_name) for frame in (frames[calls[-1] + 1 :] if calls else ()))
    caller = next((file for file in callers if file not in _TREE_MAPS), Path())
    folders = [_JAX / part for part in _PARTS_OF_JAX] + _package_folders()
    return any(map(caller.is_relative_to, folders))


def is_part_of_jax(jaxpr: Any) -> bool:
    """Whether it was traced from one of JAX's own functions."""
    return f" at {_JAX}" in (getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info or "")


def line_of(traceback: Any) -> str:
    """The innermost one that is the user's."""
    folders = [_JAX.parent, *_package_folders()]
    for frame in traceback.frames if traceback else ():
        if not any(map(Path(frame.file_name).is_relative_to, folders)):
            return f"{frame.file_name}:{frame.line_num}"
    return "an unknown line"


def _package_folders() -> list[Path]:
    return [Path(sys.modules[name].__path__[0]) for name in _PACKAGES if sys.modules.get(name)]
