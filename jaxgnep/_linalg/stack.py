"""One small matrix for each member of a population."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .structured import times


class Stack(eqx.Module):
    """Of diagonal matrices it holds only the diagonals."""

    entries: Float[Array, "count rows columns"] | Float[Array, "count rows"]

    @property
    def is_diagonal(self) -> bool:
        return self.entries.ndim == 2

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.entries), self.entries.shape[1], self.entries.shape[-1]

    @property
    def transposed(self) -> "Stack":
        return self if self.is_diagonal else Stack(self.entries.mT)

    @property
    def full(self) -> Float[Array, "count rows columns"]:
        if not self.is_diagonal:
            return self.entries
        return jnp.where(jnp.eye(self.shape[1], dtype=bool)[None], self.entries[:, None], 0)

    @property
    def diagonal(self) -> Float[Array, "count rows"]:
        return self.entries if self.is_diagonal else jnp.diagonal(self.entries, axis1=1, axis2=2)

    def times(self, vectors: Float[Array, "*count columns"]) -> Float[Array, "count rows"]:
        if self.is_diagonal:
            return self.entries * jnp.broadcast_to(vectors, self.entries.shape)
        return times(self.entries, vectors)

    def scaled(self, factors: Float[Array, "count #rows"]) -> "Stack":
        """With its rows multiplied."""
        return Stack(self.entries * (factors if self.is_diagonal else factors[..., None]))

    def __matmul__(self, other: "Stack") -> "Stack":
        if self.is_diagonal:
            return other.scaled(self.entries)
        if other.is_diagonal:
            return self.transposed.scaled(other.entries).transposed
        return Stack(self.entries @ other.entries)

    def diagonal_of_product(self, other: "Stack") -> Float[Array, "count rows"]:
        if self.is_diagonal or other.is_diagonal:
            return self.diagonal * other.diagonal
        return jnp.sum(self.entries * other.entries.mT, axis=2)

    def sum_of_products(self, other: "Stack") -> Float[Array, "rows other"]:
        """Over the members. It stores none of the products."""
        if not (self.is_diagonal or other.is_diagonal):
            return jnp.einsum("cik,ckj->ij", self.entries, other.entries)
        return Stack((self @ other).entries.sum(axis=0, keepdims=True)).full[0]

    def largest_by_column(self) -> Float[Array, " columns"]:
        return jnp.abs(self.entries).max(axis=0 if self.is_diagonal else (0, 1))


def alone(member: Any) -> Any:
    """Under `vmap` over the members, the arrays of one as stacks of one."""
    return jax.tree.map(lambda leaf: leaf[None], member)
