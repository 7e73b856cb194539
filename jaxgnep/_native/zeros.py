"""Telling native code which zeros belong to the structure of a matrix."""

from typing import TypeVar

import jax
from jax.ad_checkpoint import checkpoint_name

T = TypeVar("T")

STRUCTURAL_ZEROS = "jaxgnep_structural_zeros"


def with_structural_zeros(tree: T) -> T:
    """The same values. Native code leaves out all products with those that it knows to be zero.

    So does a sparse matrix. Such a product would be NaN only if its other factor were not finite,
    and that still shows in the entries that it belongs to.
    """
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, STRUCTURAL_ZEROS), tree)
