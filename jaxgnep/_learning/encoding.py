"""How trained parameters and one example's features become a game's parameters."""

from collections.abc import Callable

from jaxtyping import PyTree

Encode = Callable[[PyTree, PyTree], PyTree]


def merge(params: PyTree, features: PyTree) -> PyTree:
    """Merge two dicts into one, and return anything else as the pair `(params, features)`."""
    if isinstance(params, dict) and isinstance(features, dict):
        return params | features
    return params, features
