"""From a game with kinks to its lifted problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._core.lifted import LiftedProblem
from .._core.problem import Problem, Values
from .._linalg.dense import DenseJacobian
from .._linalg.jacobian import Jacobian
from .._linalg.limit import DenseLimit, TooLarge
from .._program.closure import Closure
from .._program.kinks.kinds import Auxiliary
from .._program.sparsity.pattern import NoPattern
from .._transforms.meshes import whole
from .blocks import finite_unless
from .game import Game
from .kinked import KinkedFunctions, Weighting
from .lowering import condensed, lower_dense
from .sparse import SparseDerivatives, with_crowds

_DENSE = 200  # Up to so many variables, or twice as many as were written, a dense matrix will do.


class LiftedBlocks(LiftedProblem):
    given: Callable[[Auxiliary, Auxiliary], Problem]  # The auxiliary variables, and the offsets.
    functions: KinkedFunctions
    derivatives: SparseDerivatives | None = None

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        x, auxiliary = self.split(x)
        return self._at(auxiliary).constraints(x)

    def evaluate(self, x: Float[Array, " n"], multipliers: Float[Array, " m"]) -> Values:
        x, auxiliary = self.split(x)
        gradient, constraints = self._at(auxiliary).evaluate(x, multipliers)
        return Values(jnp.append(gradient, self.functions.conditions(x, auxiliary)), constraints)

    def linearize(
        self, x: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> tuple[Values, Jacobian]:
        if self.derivatives is not None:
            return self.evaluate(x, multipliers), self.derivatives.at(self, x, multipliers)
        (strategies, auxiliary), free, k = self.split(x), ~self.is_fixed, self.auxiliary
        values, inner = self._at(auxiliary).linearize(strategies, multipliers)
        inner = DenseJacobian.of(inner, x.dtype)

        def conditions(z: Array) -> tuple[Array, Array]:
            return (self.functions.conditions(*self.split(z)),) * 2

        forces = jax.jacfwd(lambda own: self._at(own).evaluate(strategies, multipliers).gradient)
        rows, found = whole(jax.jacfwd(conditions, has_aux=True)(x))
        h = jnp.vstack([jnp.hstack([inner.h, whole(forces(auxiliary))]), rows])
        jacobian = DenseJacobian(
            self.dense_limit,
            jnp.where(free[:, None] & free[None], h, 0),
            jnp.pad(inner.b, [(0, k), (0, 0)]),
            jnp.pad(finite_unless(free[:-k], inner.a), [(0, 0), (0, k)]),
        )
        return values._replace(gradient=jnp.append(values.gradient, found)), jacobian

    def sides(self, x: Float[Array, " n-k"]) -> Auxiliary:
        return self.functions.sides(x)

    def is_concave(
        self, z: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> Bool[Array, " k"]:
        x, auxiliary = self.split(z)

        def penalty(offsets: Auxiliary) -> Array:
            return multipliers @ self.given(auxiliary, offsets).constraints(x)

        of_constraints = jax.grad(penalty)(jnp.zeros_like(auxiliary))
        return self.is_weight & (self.functions.least_adjoints(x, auxiliary) + of_constraints < 0)

    def _at(self, auxiliary: Auxiliary) -> Problem:
        return self.given(auxiliary, jnp.zeros_like(auxiliary))


def lifted_recipe(game: Game, x0: PyTree, params: PyTree) -> Callable[[], LiftedProblem] | None:
    """`None` if it would be sparse, and its pattern is too large or cannot be read."""
    try:
        return Closure.of(lambda: lift(game, x0, params))
    except (NoPattern, TooLarge):
        return None


@singledispatch
def lift(game: Game, x0: PyTree, params: PyTree) -> LiftedProblem:
    """Its cost is linear in the kinks: where they are many, its matrices are sparse."""
    game, x0 = condensed(game, x0)
    problem = lower_dense(game, x0, params)[0]
    assert isinstance(problem.kinks, KinkedFunctions)
    n, k = problem.lower.size, problem.kinks.size
    most = max(_DENSE, 2 * n * (type(game) is Game))
    return lift_blocks(problem, game, x0, params, game.sparse or n + k > most)


def lift_blocks(
    problem: Problem, game: Game, x0: PyTree, params: PyTree, is_sparse: bool
) -> LiftedBlocks:
    """`problem` is what `lower_dense` makes of the other arguments."""
    functions = problem.kinks
    assert isinstance(functions, KinkedFunctions)

    def given(auxiliary: Auxiliary, offsets: Auxiliary) -> Problem:
        weighted = lower_dense(game, x0, params, Weighting(auxiliary, offsets))[0]
        return with_crowds(weighted) if is_sparse else weighted

    zeros = functions.zeros(problem.lower)
    frame = LiftedProblem.frame_for(problem, *functions.box)
    # A game that was within its limit as it was written must not be refused now.
    side = problem.dense_limit.side + (0 if is_sparse else _DENSE + problem.lower.size)
    frame["dense_limit"] = DenseLimit(side + problem.is_equality.size)
    lifted = LiftedBlocks(**frame, given=Closure.of(given, zeros, zeros), functions=functions)
    return replace(lifted, derivatives=SparseDerivatives.of(lifted)) if is_sparse else lifted
