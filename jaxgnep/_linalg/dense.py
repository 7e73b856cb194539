"""A Jacobian with no structure to use."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._transforms.control import rarely
from .._transforms.hardware import Hardware
from . import curvature
from .distinct import DistinctRows, over_distinct_rows
from .elimination import Factors, factorize, lower_factor, solve_with
from .jacobian import Direction, Jacobian, LinearMap, NewtonSystem, Resolve, Restriction
from .partition import Owned, Partition
from .precision import Precision
from .pseudoinverse import saddle_point_inverse

_LARGE = 200  # Variables. With fewer, looking for symmetry saves less than it takes to compile.
_ROUNDING = 8  # In `eps`.


class DenseJacobian(Jacobian):
    h: Float[Array, "n n"]
    b: Float[Array, "n m"]
    a: Float[Array, "m n"]
    is_symmetric: Bool[Array, ""] | None = None  # `None` unless it has been `examined`.
    distinct: DistinctRows | None = None

    @staticmethod
    def of(jacobian: Jacobian, dtype: Any) -> "DenseJacobian":
        """Any Jacobian, written out."""
        if isinstance(jacobian, DenseJacobian):
            return jacobian
        n, m = jacobian.sizes
        jacobian.limit.check(n + m, n, dtype)
        return DenseJacobian(
            jacobian.limit,
            jax.vmap(jacobian.times_h, out_axes=1)(jnp.eye(n, dtype=dtype)),
            jax.vmap(jacobian.times_b, out_axes=1)(jnp.eye(m, dtype=dtype)),
            jax.vmap(jacobian.times_a, out_axes=1)(jnp.eye(n, dtype=dtype)),
        )

    def examined(self, is_affine: bool) -> Self:
        """With what makes a large `solve` quicker. Of constant matrices that is found only once."""
        if len(self.h) < _LARGE or Hardware.current().is_accelerator:
            return self
        # To within rounding, as two players work out the two entries of a pair.
        is_symmetric = _agree(self.h, self.h.T) & _agree(self.b, self.a.T)
        distinct = DistinctRows.of(self.b, self.a) if is_affine else None
        return replace(self, is_symmetric=is_symmetric, distinct=distinct)

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.h), len(self.a)

    def transpose(self) -> Self:
        return type(self)(self.limit, self.h.T, self.a.T, self.b.T)

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        return type(self)(self.limit, function(self.h), function(self.b), function(self.a))

    def times_h(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.h @ vector

    def times_b(self, vector: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.b @ vector

    def times_a(self, vector: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.a @ vector

    def diagonal(self) -> Float[Array, " n"]:
        return jax.lax.slice_in_dim(self.h.ravel(), 0, None, len(self.h) + 1)

    def solve(self, system: NewtonSystem) -> tuple[Direction, Resolve]:
        scale, weights, shift = system.scale, system.weights, system.shift
        for_steps = (self._by_lu if self.is_symmetric is None else self._by_cholesky_or_lu)(system)

        def resolve(rhs: Array, shift: Array) -> Direction:
            step = for_steps(rhs - scale * self.times_b(shift))
            return step, weights * self.times_a(step) + shift

        return resolve(system.rhs, shift), resolve

    def _lu(self, system: NewtonSystem) -> Factors:
        lengths, scale, diagonal, _, weights, _ = system

        def matrix(b: Array, weights: Array, a: Array) -> Float[Array, "n n"]:
            penalised = self.h + (b * weights[None]) @ a
            return scale[:, None] * penalised * lengths[None] + jnp.diag(diagonal)

        return factorize(over_distinct_rows(self.distinct, matrix, self.b, weights, self.a, self.h))

    def _by_lu(self, system: NewtonSystem) -> Callable[[Array], Array]:
        factors = self._lu(system)
        return lambda rhs: system.lengths * factors.solve(rhs[:, None])[:, 0]

    def _by_cholesky_or_lu(self, system: NewtonSystem) -> Callable[[Array], Array]:
        """Cholesky does half the work, where the game has a potential and that is convex."""
        lengths, scale, diagonal, _, weights, _ = system
        # A row with no scale says what its step is. The least scale that can be squared keeps that.
        roots = jnp.sqrt(lengths) * jnp.sqrt(scale)
        roots = jnp.where(scale == 0, Precision.of(roots.dtype).tiny ** 0.5, roots)

        def matrix(_: Array, weights: Array, a: Array) -> Float[Array, "n n"]:
            pushes = a * jnp.sqrt(weights)[:, None] * roots[None]
            return roots[:, None] * self.h * roots[None] + jnp.diag(diagonal) + pushes.T @ pushes

        def cholesky() -> Float[Array, "n n"]:
            parts = self.b, weights, self.a
            return lower_factor(over_distinct_rows(self.distinct, matrix, *parts, self.h))

        assert self.is_symmetric is not None
        lower = rarely(self.is_symmetric, cholesky, jnp.full_like(self.h, jnp.nan))
        fails = ~jnp.isfinite(lower[-1, -1])
        unused = Factors(lower, jnp.zeros(len(lower), jnp.int32))
        factors = rarely(fails, lambda: self._lu(system), unused)

        def for_steps(rhs: Array) -> Array:
            by_lu = rarely(fails, lambda: lengths * factors.solve(rhs[:, None])[:, 0], rhs)
            return rarely(~fails, lambda: roots * solve_with(lower, rhs * (lengths / roots)), by_lu)

        return for_steps

    def restricted(self, restriction: Restriction) -> Float[Array, "n+m n+m"]:
        self.limit.check(restriction.rows.size, restriction.rows.size, self.h.dtype)
        corner = jnp.zeros((len(self.a), len(self.a)), self.a.dtype)
        matrix = jnp.block([[self.h, self.b], [self.a, corner]])
        kept = restriction.rows != 0
        scaled = restriction.rows[:, None] * matrix * restriction.columns[None]
        return jnp.where(kept[:, None] & kept[None], scaled, jnp.eye(kept.size, dtype=matrix.dtype))

    def invert(self, restriction: Restriction) -> tuple[LinearMap, LinearMap]:
        lengths = restriction.columns[: len(self.h)]
        inverse = saddle_point_inverse(self.restricted(restriction), lengths, restriction.noise)
        return (lambda rhs: inverse @ rhs), (lambda rhs: rhs @ inverse)

    def is_dominant(self, players: Partition, balance: Float[Array, " n"]) -> Bool[Array, ""]:
        return jnp.all(jnp.array(list(map(curvature.are_dominant, self._own(players, balance)))))

    def is_definite(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        weights: Float[Array, " m"],
        diagonal: Float[Array, " n"],
    ) -> Bool[Array, " players"]:
        pushes, reads = (balance[:, None] * part for part in (self.b, self.a.T))
        parts = map(players.split, (pushes * weights[None], reads, diagonal))
        runs = zip(players.runs, self._own(players, balance), *parts, strict=True)
        return jnp.concatenate(
            [
                curvature.are_definite_by_owner(run, own + b @ a.mT, d)
                if isinstance(run, Owned)
                else curvature.are_definite(own + b @ a.mT, d)
                for run, own, b, a, d in runs
            ]
        )

    def negative_curvature(
        self,
        players: Partition,
        balance: Float[Array, " n"],
        free: Bool[Array, " n"],
        held: Bool[Array, " m"],
    ) -> Float[Array, " n"]:
        parts = map(players.split, (jnp.where(held, balance[:, None] * self.b, 0), free))
        runs = zip(players.runs, self._own(players, balance), *parts, strict=True)
        return jnp.concatenate(
            [
                curvature.ways_down_by_owner(run, *arrays)
                if isinstance(run, Owned)
                else curvature.ways_down(*arrays).ravel()
                for run, *arrays in runs
            ]
        )

    def _own(self, players: Partition, balance: Float[Array, " n"]) -> Iterator[curvature.Blocks]:
        """The balanced own blocks, in one stack for each run of players of one size."""
        start = 0
        for run, part in zip(players.runs, players.split(balance), strict=True):
            span = slice(start, start + part.size)
            own = _diagonal_blocks(self.h[span, span], *part.shape)
            own = jnp.where(run.together[None], own, 0) if isinstance(run, Owned) else own
            yield curvature.balanced(own, part)
            start = span.stop


def _agree(first: Array, second: Array) -> Bool[Array, ""]:
    allowed = _ROUNDING * Precision.of(first.dtype).eps * jnp.abs(first)
    return jnp.all(jnp.abs(first - second) <= allowed)


def _diagonal_blocks(matrix: Float[Array, "n n"], count: int, size: int) -> curvature.Blocks:
    """From one block to the next is a constant stride, so this reads nothing else."""
    n = len(matrix)
    strips = jnp.pad(matrix.ravel(), (0, n)).reshape(count, size * (n + 1))
    return strips[:, : size * n].reshape(count, size, n)[:, :, :size]
