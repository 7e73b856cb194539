"""Using what JAX may move or take away."""

import pkgutil
from typing import Any


def find(*names: str) -> Any:
    """The first of these dotted names that exists, else `None`."""
    for name in names:
        try:
            return pkgutil.resolve_name(name)
        except (AttributeError, ImportError):
            continue
    return None
