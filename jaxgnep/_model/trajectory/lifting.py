"""A trajectory game with kinks as a chain of lifted games, so still linear in the horizon."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.lifted import LiftedProblem
from ..._core.problem import Values
from ..._linalg.chain import ChainJacobian
from ..._linalg.stages import Series, Stages
from ..._program.closure import Closure
from ..game import Game
from ..lifting import lift, lift_blocks
from ..lowering import lower, lower_dense
from .game import TrajectoryGame, plainly
from .lowering import ChainProblem, Staged, first_window
from .motion import at_stage, by_field
from .statement import OneStage


class _LiftedChain(LiftedProblem):
    """The auxiliary variables lie stage by stage."""

    plain: ChainProblem
    staged: Staged

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        values = self.staged.each(lambda small, z: small.constraints(z), x)
        return self.staged.chain.rows.join(values)

    def evaluate(self, x: Float[Array, " n"], multipliers: Float[Array, " m"]) -> Values:
        rows = self.staged.chain.rows.split(multipliers)
        return self.staged.joined(self.staged.each(lambda small, *z: small.evaluate(*z), x, rows))

    def linearize(
        self, x: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> tuple[Values, ChainJacobian]:
        return self.staged.linearize(self, x, multipliers)

    def sides(self, x: Float[Array, " n-k"]) -> Float[Array, " k"]:
        z = jnp.pad(x, (0, self.auxiliary))
        return self.staged.each(lambda small, z: small.sides(small.split(z)[0]), z).ravel()

    def is_concave(
        self, z: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> Bool[Array, " k"]:
        rows = self.staged.chain.rows.split(multipliers)
        return self.staged.each(lambda small, *z: small.is_concave(*z), z, rows).ravel()

    def among_its_like(self, lengths: Float[Array, " n"]) -> Float[Array, " n"]:
        of_strategies, of_kinks = self.split(super().among_its_like(lengths))
        return jnp.append(self.plain.among_its_like(of_strategies), of_kinks)


@lift.register
def _lift(game: TrajectoryGame, x0: PyTree, params: PyTree) -> LiftedProblem:
    plain = lower(game, x0, params)[0]
    assert isinstance(plain, ChainProblem)
    chain, order, boxes = plain.staged.chain, plain.staged.order, []
    window, horizon = first_window(game, x0, params, plain.lower.dtype), chain.variables.count
    # Constant, so that a terminal kink asks nothing of the stages that it does not belong to.
    idle = at_stage(by_field(game.agents, x0)[0], -1)

    def stage(t: Array) -> LiftedProblem:
        small = Game(**plainly(game, OneStage(game.agents, t, horizon, idle)), weights=game.weights)
        lifted = lift_blocks(lower_dense(small, window, params)[0], small, window, params, False)
        boxes.append(lifted.functions.box)
        return lifted

    converted = Closure.of(stage, jnp.arange(1)[0])
    k = boxes[0].size
    variables = Stages(horizon, (*chain.variables.series, Series(1, ((horizon, k),))))
    order = *order, *range(len(order), len(order) + k)
    staged = Staged(converted, plain.staged.origin, replace(chain, variables=variables), order)
    frame = LiftedProblem.frame_for(plain, *(np.tile(each, horizon) for each in boxes[0]))
    return _LiftedChain(**frame, plain=plain, staged=staged)
