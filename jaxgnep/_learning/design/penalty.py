"""A leader and its followers as one player, who pays a penalty on their complementarity.

It chooses their strategies and multipliers too, subject to their equations. A solution at which
every product of a slack and its multiplier is zero is strongly stationary, so no feasible direction
lowers the objective. A finite penalty gives one (Leyffer, López-Calva and Nocedal, 2006).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.lifted import LiftedProblem
from ..._core.linearization import KKT
from ..._core.problem import Point, Problem
from ..._core.scales import Scales, mean_costs, measured
from ..._linalg.partition import halves
from ..._model.checks import blaming
from ..._model.game import Game
from ..._model.layout import Layout
from ..._model.players import Stationary
from ..._runtime.lowered import Lowered
from ..._solution import Solution
from .leader import DENSE, Function, Leader


class Unknowns(NamedTuple):
    """All but the `choice` are free of units. What stands for nothing is fixed at zero."""

    choice: PyTree
    places: Float[Array, " n"]  # From the lower bound, else from the upper one, else from zero.
    at_lower: Float[Array, " n"]  # The bounds' multipliers.
    at_upper: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    slacks: Float[Array, " m"]


class Frame(NamedTuple):
    """The followers' units, and which bounds they have, at the first guess."""

    unknowns: Float[Array, " n+m"]
    equations: Float[Array, " n+m"]
    has_lower: Bool[Array, " n"]
    has_upper: Bool[Array, " n"]
    is_fixed: Bool[Array, " n"]  # Whatever the leader does.
    is_equality: Bool[Array, " m"]
    widths: Float[Array, " n"]  # Between two bounds, in lengths. One where there are not two.


class Penalised(NamedTuple):
    leader: Leader
    frame: Frame
    layout: Layout
    blank: Solution  # What the leader's functions see of all but strategies and multipliers.

    @staticmethod
    def of(leader: Leader, frame: Frame, solution: Solution, choice: PyTree) -> "Penalised":
        return Penalised(leader, frame, Lowered(leader.task(choice)).layout, solution)

    def game(self, penalty: Float[Array, ""], skips_curvature: Bool[Array, ""]) -> Game:
        leader, frame = self.leader, self.frame

        def objective(x: list[Unknowns], _: None) -> Array:
            slacks, duals = self.pairs(x[0])
            return leader.value(self.solution(x[0]), x[0].choice) + penalty * (slacks @ duals)

        def own(function: Function | None, name: str) -> Any:
            def call(x: list[Unknowns], _: None) -> Any:
                assert function is not None
                with blaming(name):
                    return function(self.solution(x[0]), leader.params(x[0].choice))

            return function and call

        def eq(x: list[Unknowns], _: None) -> Any:
            return self._equations(x[0]), leader.eq and own(leader.eq, "`eq`")(x, None)

        def infinite_where(flags: Array) -> Array:
            return jnp.where(flags, jnp.inf, jnp.zeros(flags.shape, penalty.dtype))

        is_bounded, is_box = frame.has_lower | frame.has_upper, frame.has_lower & frame.has_upper
        lower = Unknowns(
            leader.lower,
            -infinite_where(~is_bounded & ~frame.is_fixed),
            -infinite_where(frame.is_fixed),
            0.0,  # type: ignore[arg-type]
            -infinite_where(frame.is_equality),
            0.0,  # type: ignore[arg-type]
        )
        upper = Unknowns(
            leader.upper,
            jnp.where(is_box, 1, infinite_where(~frame.is_fixed)),
            infinite_where(frame.has_lower | frame.is_fixed),
            infinite_where(frame.has_upper),
            jnp.inf,  # type: ignore[arg-type]
            infinite_where(~frame.is_equality),
        )
        parts = {"ineq": own(leader.ineq, "`ineq`"), "eq": eq, "lower": lower, "upper": upper}
        player = Stationary(objective, skips_curvature=skips_curvature, **parts)
        return Game(
            [player], dense_limit=leader.game.dense_limit, sparse=frame.unknowns.size > DENSE
        )

    def pairs(self, unknowns: Unknowns) -> tuple[Float[Array, " 2n+m"], Float[Array, " 2n+m"]]:
        """Each slack and its multiplier. Where there is no such pair, one of them is zero."""
        frame, places = self.frame, unknowns.places
        above = jnp.where(frame.has_lower, 1 - places, places)
        slacks = frame.widths * places, frame.widths * above, unknowns.slacks
        at_lower = jnp.where(frame.has_lower, unknowns.at_lower, 0)
        at_upper = jnp.where(frame.has_upper, unknowns.at_upper, 0)
        multipliers = jnp.where(frame.is_equality, 0, unknowns.multipliers)
        return jnp.concatenate(slacks), jnp.concatenate([at_lower, at_upper, multipliers])

    def solution(self, unknowns: Unknowns) -> Solution:
        problem = self.leader.conditions(unknowns.choice)
        x, multipliers, lower, upper = self._in_units(problem, unknowns)
        n = x.size - problem.auxiliary
        found = self.layout.unflatten_multipliers(multipliers, lower[:n], upper[:n])
        return replace(self.blank, x=self.layout.unflatten(x[:n]), multipliers=found)

    def _equations(self, unknowns: Unknowns) -> tuple[Array, Array]:
        problem = self.leader.conditions(unknowns.choice)
        x, multipliers, lower, upper = self._in_units(problem, unknowns)
        gradient, constraints = problem.evaluate(x, multipliers)
        of_x, of_rows = halves(self.frame.equations, x.size)
        return (gradient - lower + upper) / of_x, constraints / of_rows + unknowns.slacks

    def _in_units(self, problem: Problem, unknowns: Unknowns) -> tuple[Array, ...]:
        frame, n = self.frame, unknowns.places.size
        origin, extent = _axes(problem, frame)
        multipliers = unknowns.multipliers * halves(frame.unknowns, n)[1]
        lower, upper = (each * frame.equations[:n] for each in unknowns[2:4])
        return origin + extent * unknowns.places, multipliers, lower, upper


def first_unknowns(leader: Leader, choice: PyTree, solution: Solution) -> tuple[Frame, Unknowns]:
    """From the followers' `solution` for this choice."""
    lowered, problem = Lowered(leader.task(choice, solution)), leader.conditions(choice)
    point, sized = lowered.start(), lowered.problem
    if isinstance(problem, LiftedProblem):
        point, sized = problem.lift(point), problem
    point = point._replace(x=problem.inside(point.x, 0.0))
    kkt = KKT(sized, point.x, point.multipliers)
    scales = measured(kkt, point.bound_multipliers != 0)[1]
    # So the products add up to each follower's duality gap, over its own cost.
    units = jnp.append(*mean_costs(sized, _costs(kkt, scales))) / scales.equations

    def width(choice: PyTree) -> Array:
        other = leader.conditions(choice)
        return other.upper - other.lower

    # Equal bounds may only be a capacity that the leader has not yet built.
    widths, growth = jax.jvp(width, (choice,), (jax.tree.map(_irregular, choice),))
    is_fixed, longest = problem.is_fixed & (growth == 0), problem.precision.longest
    has_lower = (problem.lower > -longest) & ~is_fixed
    has_upper = (problem.upper < longest) & ~is_fixed
    widths = jnp.where(has_lower & has_upper & (widths > 0), widths / units[: point.x.size], 1)
    bounds = has_lower, has_upper, is_fixed, problem.is_equality
    frame = Frame(units, scales.equations, *bounds, widths)
    return frame, _scaled(problem, frame, choice, point, kkt)


def _costs(kkt: KKT, scales: Scales) -> Float[Array, " n"]:
    """Those at stake in the solution, unless a player does nothing there."""
    players, forces = kkt.problem.variables, kkt.absolute.times_b(jnp.abs(kkt.multipliers))
    terms = jnp.abs(kkt.objective_gradient) + kkt.absolute.times_h(jnp.abs(kkt.x)) + forces
    actual, typical = terms * jnp.abs(kkt.x), scales.gradient * scales.lengths
    is_idle = players.sum(actual) <= kkt.problem.precision.tol * players.sum(typical)
    return jnp.where(players.spread(is_idle), typical, actual)


def _scaled(problem: Problem, frame: Frame, choice: PyTree, point: Point, kkt: KKT) -> Unknowns:
    n, (origin, extent) = point.x.size, _axes(problem, frame)
    force, slacks = halves(jnp.concatenate(kkt.values) / frame.equations, n)
    unknowns = Unknowns(
        None,
        jnp.where(extent != 0, (point.x - origin) / extent, (force < 0).astype(force.dtype)),
        jnp.where(frame.is_fixed | (frame.has_lower & (force > 0)), force, 0),
        jnp.where(frame.has_upper & (force < 0), -force, 0),
        point.multipliers / halves(frame.unknowns, n)[1],
        jnp.where(frame.is_equality, 0, jnp.maximum(-slacks, 0)),
    )
    finite = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), unknowns)
    return finite._replace(choice=choice)


def _axes(problem: Problem, frame: Frame) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The strategies at a place of zero, and their change up to one. So they keep their bounds."""
    lengths = frame.unknowns[: problem.lower.size]
    lower = jnp.where(frame.has_lower | frame.is_fixed, problem.lower, 0)
    upper = jnp.where(frame.has_upper, problem.upper, 0)
    is_from_above = frame.has_upper & ~frame.has_lower
    extent = jnp.where(frame.has_upper, upper - lower, lengths)
    return jnp.where(is_from_above, upper, lower), jnp.where(is_from_above, -lengths, extent)


def _irregular(leaf: Array) -> Array:
    return jnp.cos(jnp.arange(leaf.size, dtype=leaf.dtype)).reshape(leaf.shape)
