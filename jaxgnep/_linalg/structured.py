"""What all Jacobians with structure have in common."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._transforms.control import while_loop
from .jacobian import Jacobian, LinearMap, NewtonSystem, Restriction
from .partition import tail
from .precision import Precision

_REFINEMENTS = 50
_DAMPING = 0.3  # Times the solvers' least. Less loses accuracy to rounding, and more is slow.


class StructuredJacobian(Jacobian):
    def invert(self, restriction: Restriction) -> tuple[LinearMap, LinearMap]:
        rows, columns, _ = restriction
        return (
            lambda rhs: self._refine(rows, columns, rhs),
            lambda rhs: self.transpose()._refine(columns, rows, rhs),
        )

    def _refine(self, rows: Array, columns: Array, rhs: Array) -> Float[Array, " n+m"]:
        """Iterative refinement takes out the damping that the structured solve needs.

        It also converges where repeated constraints make the matrix singular.
        """
        n, kept = self.sizes[0], rows != 0
        precision = Precision.of(rhs.dtype)
        damping, units = _DAMPING * precision.damping, jnp.where(kept, columns, 1)
        goal = jnp.where(kept, rhs, 0)

        def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            z, residual, _, count = carry
            system = NewtonSystem(
                lengths=units[:n],
                scale=rows[:n],
                diagonal=jnp.where(kept[:n], damping, jnp.ones_like(rows[:n])),
                rhs=residual[:n],
                weights=tail(columns, n) * tail(rows, n) / damping,
                shift=-tail(columns, n) * tail(residual, n) / damping,
            )
            z += jnp.where(kept, jnp.concatenate(self.solve(system)[0]), 0)
            return z, goal - rows * self.times(z), jnp.abs(residual).max(), count + 1

        def improves(carry: tuple[Array, Array, Array, Int[Array, ""]]) -> Bool[Array, ""]:
            _, residual, before, count = carry
            error = jnp.abs(residual).max()
            large = error > 1e-3 * precision.tol * jnp.abs(goal).max()
            return large & (error < 0.9 * before) & (count < _REFINEMENTS)

        first = (jnp.zeros_like(rhs), goal, jnp.array(jnp.inf, rhs.dtype), jnp.int32(0))
        z = jnp.where(jnp.isfinite(goal).all(), while_loop(improves, improve, first)[0], jnp.nan)
        return jnp.where(kept, z / units, rhs)


def times(
    matrices: Float[Array, "... i j"], vectors: Float[Array, "... j"]
) -> Float[Array, "... i"]:
    """Each matrix times its own vector, or all times one."""
    stack = tuple(range(vectors.ndim - 1))
    summed = (matrices.ndim - 1,), (vectors.ndim - 1,)
    return jax.lax.dot_general(matrices, vectors, (summed, (stack, stack)))
