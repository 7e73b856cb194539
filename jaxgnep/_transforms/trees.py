"""A pytree as its arrays and the rest."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Rest:
    """A pytree without its arrays."""

    structure: Any
    leaves: tuple[Any, ...]

    def with_arrays(self, arrays: list[Array]) -> PyTree:
        each = iter(arrays)
        return self.structure.unflatten(next(each) if a is None else a for a in self.leaves)


def divided(tree: PyTree) -> tuple[list[Array], Rest]:
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None]
    return arrays, Rest(structure, rest)
