"""A trajectory game as a chain of small games, one for each stage."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core.problem import Problem, Values
from ..._linalg.chain import ChainJacobian
from ..._linalg.dense import DenseJacobian
from ..._linalg.distinct import DistinctRows
from ..._linalg.stages import Chain, Series, Stages
from ..._program.closure import Closure
from ..blocks import constraint_slopes
from ..game import Game, keys, like
from ..layout import Layout, Packing
from ..lowering import call_every_function, lower, lower_dense
from .agents import SharedState
from .game import TrajectoryGame, plainly
from .motion import at_stage, by_field
from .start import origins
from .statement import OneStage

# A length below this part of its player's longest is rounding. A car parked at a heading of pi has
# such a one sideways.
_ROUNDING = 1e-15


class Staged(eqx.Module):
    """A problem as a sum of small ones, each over one stage's window."""

    stage: Callable[[Array], Any]  # The small problem, of the stage's number.
    origin: Float[Array, " carried"]
    chain: Chain = eqx.field(static=True)
    order: tuple[int, ...] = eqx.field(static=True)  # Where a window's entries are in that problem.

    def each(self, function: Callable[..., Any], x: Array, *by_stage: Array) -> Any:
        """`function(problem, its variables, ...)` at every stage."""

        def at_stage(t: Array, window: Array, *rest: Array) -> Any:
            return function(self.stage(t), window[np.argsort(self.order)], *rest)

        times = jnp.arange(self.chain.variables.count)
        return jax.vmap(at_stage)(times, self.chain.windows(x, self.origin), *by_stage)

    def joined(self, values: Values) -> Values:
        gradients = values.gradient[:, np.array(self.order)]
        return Values(self.chain.add_up(gradients), self.chain.rows.join(values.constraints))

    def linearize(
        self, problem: Problem, x: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> tuple[Values, ChainJacobian]:
        chain, order = self.chain, np.array(self.order)

        def at_stage(small: Problem, x: Array, multipliers: Array, free: Array) -> tuple[Any, ...]:
            values, jacobian = small.linearize(x, multipliers)
            dense = DenseJacobian.of(jacobian, x.dtype)
            return (
                values,
                jnp.where(free[:, None] & free[None], dense.h[order][:, order], 0),
                constraint_slopes(small, free, dense.b[order].T).T,
                constraint_slopes(small, free, dense.a[:, order]),
            )

        by_stage = chain.rows.split(multipliers), chain.windows(~problem.is_fixed)
        values, h, b, a = self.each(at_stage, x, *by_stage)
        distinct = DistinctRows.of(b, a) if problem.has_affine_constraints else None
        return self.joined(values), ChainJacobian(problem.dense_limit, h, b, a, chain, distinct)


class ChainProblem(Problem):
    """Its values are those of the `whole` game, and its Jacobian is a sum over the stages."""

    whole: Problem
    staged: Staged

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.whole.constraints(x)

    def evaluate(self, x: Float[Array, " n"], multipliers: Float[Array, " m"]) -> Values:
        return self.whole.evaluate(x, multipliers)

    @property
    def has_affine_constraints(self) -> bool:
        return self.whole.has_affine_constraints

    def among_its_like(self, lengths: Float[Array, " n"]) -> Float[Array, " n"]:
        """A state that happens to begin or to end near zero is no smaller for that."""
        stages, players = self.staged.chain.variables, self.variables
        table = stages.split(lengths)
        typical = stages.join(jnp.broadcast_to(jnp.median(table, 0, keepdims=True), table.shape))
        is_sound = typical > _ROUNDING * players.spread(players.max(typical))
        shortest = players.spread(1 / players.max(jnp.where(is_sound, 1 / typical, 0)))
        return jnp.maximum(lengths, jnp.where(is_sound, typical, shortest))

    def linearize(
        self, x: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> tuple[Values, ChainJacobian]:
        return self.staged.linearize(self, x, multipliers)


@call_every_function.register
def _call_every_function(game: TrajectoryGame, x0: PyTree, params: PyTree) -> None:
    """A closed loop also calls the bounds of the `agents`, which no stage has."""
    _lower(game, x0, params)
    for agent in (game.agents[key] for key in keys(game.agents)):
        if not isinstance(agent, SharedState):
            for bound in filter(callable, (*agent.state_bounds, *agent.control_bounds)):
                bound(params)


@lower.register
def _lower(game: TrajectoryGame, x0: PyTree, params: PyTree) -> tuple[Problem, Layout]:
    whole, layout = lower_dense(game, x0, params)
    agents, names = game.agents, keys(game.agents)
    horizon, dtype = x0[names[0]].states.shape[-2], whole.lower.dtype
    window, layouts = first_window(game, x0, params, dtype), []
    first, now = ({key: window[key][part] for key in names} for part in (0, 1))

    def stage(t: Array) -> Problem:
        small = Game(**plainly(game, OneStage(agents, t, horizon)), weights=game.weights)
        problem, layout = lower_dense(small, window, params)
        layouts.append(layout)
        return problem

    converted = Closure.of(stage, jnp.arange(1)[0])

    def mask(part: Callable[[Any], Any], packings: tuple[Packing, ...]) -> np.ndarray:
        """Over a stage's variables, from a flag for each leaf of each player's strategy."""
        flags = [np.repeat(part(key), _sizes(p)) for key, p in zip(names, packings, strict=True)]
        return np.concatenate([np.tile(f, p.count) for f, p in zip(flags, packings, strict=True)])

    def leaves(tree: PyTree) -> int:
        return len(jax.tree.leaves(tree))

    is_own = mask(
        lambda key: [False] * leaves(first[key]) + [True] * leaves(now[key]), layouts[0].strategies
    )
    own = tuple(
        Packing(p.structure, p.shapes[leaves(first[key]) :], p.members)
        for key, p in zip(names, layouts[0].strategies, strict=True)
    )
    is_carried = mask(lambda key: [True, first[key].controls is not None][: leaves(now[key])], own)
    chain = Chain(
        _stages(horizon, layout.strategies, own),
        _stages(horizon, layout.constraints, layouts[0].constraints),
        tuple(np.flatnonzero(is_carried).tolist()),
    )
    origin = layouts[0].flatten(window)[np.flatnonzero(~is_own)]
    staged = Staged(converted, origin, chain, tuple(np.argsort(is_own, kind="stable").tolist()))
    return ChainProblem(**whole.frame(), whole=whole, staged=staged), layout


def first_window(game: TrajectoryGame, x0: PyTree, params: PyTree, dtype: Any) -> PyTree:
    """The strategies of a game over one stage."""
    first, now = origins(game, by_field(game.agents, x0)[1], params, dtype), at_stage(x0, 0)
    return like(game.agents, [(first[key], now[key]) for key in keys(game.agents)])


def _stages(horizon: int, whole: tuple[Packing, ...], one: tuple[Packing, ...]) -> Stages:
    """An array that is no larger over the horizon than in one stage is a terminal constraint."""

    def series(whole: Packing, one: Packing) -> Series:
        pairs = zip(_sizes(whole), _sizes(one), strict=True)
        return Series(whole.count, tuple((size // width, width) for size, width in pairs if width))

    return Stages(horizon, tuple(each for each in map(series, whole, one) if each.shapes))


def _sizes(packing: Packing) -> list[int]:
    return [math.prod(shape) for shape in packing.shapes]
