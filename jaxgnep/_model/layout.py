"""The map between users' pytrees and the solver's flat vectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from .._core.problem import Point
from .._solution import Report
from .._transforms.meshes import whole
from .checks import blaming
from .game import entries_of, keys, label, like


class Multipliers(Report):
    """Lagrange multipliers, each shaped like its constraint and `None` where there is none.

    A player's Lagrangian is its objective plus each multiplier times its constraint, so all
    but those of equalities are nonnegative. A population's have a leading axis over its members.

    Attributes:
        ineq: Of each player's inequalities, in the players' container.
        eq: Of each player's equalities, likewise.
        lower: Of each player's lower bounds, shaped like `x`; zero where there is no bound.
        upper: Of the upper bounds, likewise.
        shared_ineq: Of the shared inequalities. With `variational=False`, one set for each
            player, in the players' container.
        shared_eq: Of the shared equalities, likewise.

    Examples:
        >>> print(gn.solve(game, x0, params).multipliers.shared_ineq.round(3))
        3.5
    """

    ineq: PyTree
    eq: PyTree
    lower: PyTree
    upper: PyTree
    shared_ineq: PyTree
    shared_eq: PyTree
    # Whether each player has its own shared ones. Their container alone cannot tell.
    _is_by_player: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_is_by_player": False} | state)  # Older pickles lack it.


@dataclass(frozen=True)
class Packing:
    """How one player's pytree, or that of each of `members` players in turn, fills a vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    members: int | None

    @staticmethod
    def of(tree: PyTree, members: int | None = None) -> "Packing":
        """`tree` holds the shapes of one member."""
        leaves, structure = jax.tree.flatten(tree)
        return Packing(structure, tuple(leaf.shape for leaf in leaves), members)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def count(self) -> int:
        return self.members or 1

    def pack(self, tree: PyTree, dtype: Any = None) -> Shaped[Array, " count*size"]:
        columns = [
            jnp.asarray(leaf, dtype).reshape(self.count, -1)
            for leaf in jax.tree.leaves(whole(tree))
        ]
        return jnp.concatenate(columns, axis=1).ravel() if columns else jnp.zeros(0, dtype or bool)

    def unpack(self, vector: Any) -> PyTree:
        leading = () if self.members is None else (self.members,)
        rows, leaves, start = vector.reshape(*leading, self.size), [], 0
        for shape in self.shapes:
            leaves.append(rows[..., start : start + math.prod(shape)].reshape(leading + shape))
            start += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)


def unpack_all(packings: tuple[Packing, ...], vector: Any) -> list[PyTree]:
    trees, start = [], 0
    for packing in packings:
        trees.append(packing.unpack(vector[start : start + packing.count * packing.size]))
        start += packing.count * packing.size
    return trees


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each strategy and multiplier lies.

    A packing of `constraints` holds the tuple `(ineq, eq, shared_ineq, shared_eq)`. There is one
    for each entry of `players` and a last one for the constraints with a common multiplier.
    """

    players: Any  # The players' container, holding nothing.
    strategies: tuple[Packing, ...]
    constraints: tuple[Packing, ...] = ()

    @property
    def members(self) -> list[int | None]:
        """The number of players in each entry of `players`, or `None` for a lone one."""
        return [packing.members for packing in self.constraints[:-1]]

    def flatten(self, x: PyTree) -> Float[Array, " n"]:
        entries = entries_of(self.players, x, "x")
        return jnp.concatenate([p.pack(e) for p, e in zip(self.strategies, entries, strict=True)])

    def unflatten(self, x: Any) -> PyTree:
        return like(self.players, unpack_all(self.strategies, x))

    def unflatten_multipliers(self, rows: Any, lower: Any, upper: Any) -> Multipliers:
        *own, common = unpack_all(self.constraints, rows)

        def each(kind: int) -> PyTree:
            return like(self.players, [entry[kind] for entry in own])

        def shared(kind: int) -> PyTree:
            return common[kind] if own[0][kind] is None else each(kind)

        lower, upper = self.unflatten(lower), self.unflatten(upper)
        kinds = each(0), each(1), lower, upper, shared(2), shared(3)
        return Multipliers(*kinds, _is_by_player=any(each is not None for each in own[0][2:]))

    def unflatten_point(self, point: Point) -> tuple[PyTree, Multipliers]:
        x, rows, bounds = point
        lower, upper = jnp.where(bounds < 0, -bounds, 0), jnp.where(bounds > 0, bounds, 0)
        return self.unflatten(x), self.unflatten_multipliers(rows, lower, upper)

    def positions(self) -> Multipliers:
        """Each constraint's position in the vector (other constraints, lower, upper bounds)."""
        m = sum(packing.count * packing.size for packing in self.constraints)
        n = sum(packing.count * packing.size for packing in self.strategies)
        return self.unflatten_multipliers(*np.split(np.arange(m + 2 * n), [m, m + n]))

    def pick(self, choose: Callable[[Multipliers], PyTree] | None, what: str) -> tuple[int, ...]:
        """The positions of the constraints that a user's function picks."""
        if choose is None:
            return ()
        with blaming(what):
            leaves = jax.tree.leaves(choose(self.positions()))
        if not leaves or not all(np.asarray(leaf).dtype.kind == "i" for leaf in leaves):
            raise ValueError(f"{what} must return some of its argument's constraints, unchanged.")
        return tuple(np.concatenate([np.ravel(leaf) for leaf in leaves]).tolist())

    def warm_start(self, x: Float[Array, " n"], multipliers: Multipliers) -> Point:
        def shapes(tree: Multipliers) -> list[tuple[str, tuple[int, ...]]]:
            leaves = jax.tree.leaves_with_path(tree)
            return [(jax.tree_util.keystr(path), np.shape(leaf)) for path, leaf in leaves]

        positions = self.positions()
        if mismatch := set(shapes(positions)) ^ set(shapes(multipliers)):
            raise ValueError(
                "The warm start is from a game with other constraints: they differ in "
                f"multipliers{min(mismatch)[0]}. Start from its `x` alone."
            )
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(multipliers)])
        order = np.argsort(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(positions)]))
        rows, lower, upper = jnp.split(
            flat[order].astype(x.dtype), [flat.size - 2 * x.size, flat.size - x.size]
        )
        return Point(x, rows, upper - lower)

    def per_player(self, value: Any, what: str, dtype: Any) -> Float[Array, " players"]:
        """One number for each player, from one for all or a container like the players'."""
        counts = [members or 1 for members in self.members]
        if not isinstance(value, dict | list | tuple) and np.ndim(value) == 0:
            return jnp.full(sum(counts), value, dtype)
        listed = not isinstance(self.players, dict) and not isinstance(value, dict)
        if listed and len(counts) != len(value) == sum(counts):
            return jnp.asarray(value, dtype).reshape(sum(counts))
        parts = []
        entries = entries_of(self.players, value, what)
        for key, entry, count in zip(keys(self.players), entries, counts, strict=True):
            entry = jnp.asarray(entry, dtype)
            if entry.shape not in ((), (count,)):
                raise ValueError(
                    f"{what} has shape {entry.shape} for {label(key)}, which takes one number"
                    + (f" or {count}." if count > 1 else ".")
                )
            parts.append(jnp.broadcast_to(entry, (count,)))
        return jnp.concatenate(parts)
