"""Mehrotra's (1992) predictor-corrector interior-point method, for linear and degenerate players.

Every lower bound, upper bound and inequality is a pair of a slack and a multiplier, in that order.
The steps keep both positive, and bring each pair's product to zero at the same rate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.scales import Gauge, Scales, mean_costs
from ..._linalg.jacobian import Direction
from ..._linalg.partition import tail
from ..._transforms.control import in_any_member, select, while_loop
from ..complementarity import Equation
from . import settings
from .subproblem import next_proximal

Pairs = Float[Array, " 2n+m"]


def first_point(
    problem: Problem, start: Float[Array, " n"], gauge: Gauge, barrier_factor: Float[Array, ""]
) -> Float[Array, " n"]:
    """So deep inside the bounds that the way to each costs a player about the same.

    A variable with no cost, such as a state, goes by its length.
    """
    reach = _mean_cost(problem, gauge) / gauge.objective
    depth = barrier_factor * settings.DEPTH * jnp.where(gauge.objective > 0, reach, gauge.lengths)
    return problem.inside(start, jnp.fmin(depth, 10 * gauge.lengths / settings.NEGLIGIBLE))


def nearer_point(kkt: KKT, start: Float[Array, " n"], gauge: Gauge) -> Float[Array, " n"]:
    """Halfway back to the `start`, for each variable whose way has cost far more than that.

    From high on a power law, Newton steps would come down by a small factor each.
    """
    move, most = kkt.x - start, settings.FIRST_BARRIER * _mean_cost(kkt.problem, gauge)
    is_steep = jnp.abs(kkt.objective_gradient * move) > most
    return jnp.where(
        is_steep & (jnp.abs(move) > settings.PUSH * gauge.lengths), start + move / 2, kkt.x
    )


def _mean_cost(problem: Problem, gauge: Gauge) -> Float[Array, " n"]:
    """Of the variables that cost their player anything."""
    players, costs = problem.variables, gauge.lengths * gauge.objective
    counts = (costs > 0) & ~problem.is_fixed
    total = players.sum(jnp.where(counts, costs, 0))
    return players.spread(total / players.sum(counts.astype(costs.dtype)))


class _Step(NamedTuple):
    direction: Direction
    targets: Pairs  # The products that it aims at.
    longest: Float[Array, ""]  # The length at which the first slack or multiplier is zero.


class Interior(NamedTuple):
    slacks: Float[Array, " m"]  # Of the inequalities.
    bound_multipliers: Float[Array, " 2n"]
    weights: Pairs  # The products at the start: one cost for each player. Zero where no pair is.
    left: Float[Array, ""]  # The part of the start's error that is left, if the game is linear.
    proximal: Float[Array, ""]  # The weight of a proximal term (Pougkakiotis and Gondzio, 2021).

    @staticmethod
    def unused(problem: Problem) -> "Interior":
        x, rows, _ = problem.zeros()
        bounds, one = jnp.concatenate([x, x]), jnp.ones((), x.dtype)
        return Interior(rows, bounds, jnp.append(bounds, rows), one, 0 * one)

    @staticmethod
    def begin(
        kkt: KKT, scales: Scales, barrier_factor: Float[Array, ""]
    ) -> tuple["Interior", Float[Array, " m"]]:
        """The state and the multipliers on the central path.

        A shared constraint holds back all the variables. If it counted for no more than one's
        bound, the steps would run up against it and crawl along it.
        """
        problem, n = kkt.problem, kkt.x.size
        of_variables, of_rows = mean_costs(problem, scales.gradient * scales.lengths)
        of_shared = jnp.full(1, max(n / max(problem.rows.last_size, 1), 1), kkt.x.dtype)
        of_rows *= problem.rows.spread(jnp.append(jnp.ones_like(problem.weights), of_shared))
        least = barrier_factor * settings.DEPTH * scales.constraints
        slacks = jnp.maximum(jnp.abs(kkt.values.constraints), least)
        bounds = jnp.isfinite(jnp.append(problem.lower, problem.upper))
        exists = jnp.append(bounds & jnp.tile(~problem.is_fixed, 2), ~problem.is_equality)
        costs = jnp.concatenate([of_variables, of_variables, of_rows])
        weights = jnp.where(exists, barrier_factor * settings.FIRST_BARRIER * costs, 0)
        new = Interior.unused(problem)._replace(slacks=slacks, weights=weights)
        multipliers = weights / new._slacks(kkt)
        return new._replace(bound_multipliers=multipliers[: 2 * n]), tail(multipliers, 2 * n)

    def after(self, length: Float[Array, ""], move: Float[Array, ""]) -> "Interior":
        """The pairs cut a long direction short if the model is nearly singular or infeasible."""
        is_cut = jnp.less(length, settings.SHORT_STEP) & (move > length) & (length > 0)
        return self._replace(proximal=next_proximal(self.proximal, ~is_cut, is_cut))

    def barrier(self, kkt: KKT, scales: Scales) -> Float[Array, ""]:
        """The mean product of the pairs, each in its own scales."""
        units, n = scales.equations * scales.unknowns, kkt.x.size
        return self._mean(self._slacks(kkt) * self._multipliers(kkt) / jnp.append(units[:n], units))

    def equation(self, kkt: KKT, scales: Scales, targets: Pairs | float = 0.0) -> Equation:
        """For products equal to `targets`, with slacks and bounds' multipliers eliminated.

        A target must be zero where no pair is.
        """
        problem, n, slacks = kkt.problem, kkt.x.size, self._slacks(kkt)
        targets = jnp.broadcast_to(targets, slacks.shape)
        ratios, pushes = self.bound_multipliers / slacks[: 2 * n], targets / slacks
        curvature = (ratios[:n] + ratios[n:]) * scales.lengths / scales.gradient
        factor = jnp.where(problem.is_fixed, 0, 1 / (1 + curvature))
        gradient = (kkt.gradient - pushes[:n] + pushes[n : 2 * n]) / scales.gradient
        # An equality is an inequality with no slack.
        multiplier = jnp.where(problem.is_equality, 1, kkt.multipliers / scales.multipliers)
        slack = jnp.where(problem.is_equality, 0, self.slacks / scales.constraints)
        rows = -multiplier * kkt.values.constraints - tail(targets, 2 * n) / scales.multipliers
        total = multiplier + slack
        return Equation(
            residual=jnp.append(factor * gradient, rows / (scales.constraints * total)),
            by_unknown=jnp.append(
                jnp.where(problem.is_fixed, 1, factor * curvature), slack / total
            ),
            by_function=jnp.append(factor, multiplier / total),
        )

    def corrected(
        self,
        kkt: KKT,
        scales: Scales,
        predictor: Direction,
        solve: Callable[[Pairs], Direction],
        error: Float[Array, ""],
    ) -> tuple["Interior", Direction, Float[Array, ""]]:
        """The state after the step, the step's direction and its length.

        The `predictor` aims at products of zero, and `solve` at any others. Mehrotra's corrector
        adds the second-order term, and Gondzio's (1996) mend the products that cut the step short.
        """
        slacks, multipliers = self._slacks(kkt), self._multipliers(kkt)
        affine, ds, dz = self._step(kkt, predictor, jnp.zeros_like(slacks))
        reach = jnp.minimum(affine.longest, 1)
        predicted = (slacks + reach * ds) * (multipliers + reach * dz)
        centring, goal = self._centring(kkt, scales, predicted)
        low, high = goal / settings.CENTRALITY, goal * settings.CENTRALITY

        def correct(carry: tuple[_Step, Pairs, Int[Array, ""]]) -> tuple[_Step, Pairs, Array]:
            old, targets, left = carry
            new, ds, dz = self._step(kkt, solve(targets), targets)
            is_better = (left > settings.CORRECTORS) | (new.longest >= jnp.minimum(old.longest, 1))
            is_better &= left > 0
            aim = jnp.minimum(new.longest + settings.ASPIRATION, 1)
            products = (slacks + aim * ds) * (multipliers + aim * dz)
            targets += (jnp.clip(products, low, high) - products) / aim
            return select(is_better, new, old), targets, jnp.where(is_better, left - 1, 0)

        first = affine, goal - reach * ds * dz, jnp.int32(1 + settings.CORRECTORS)
        step, *_ = while_loop(lambda carry: in_any_member(carry[2] > 0), correct, first)

        _, ds, dz = self._step(kkt, step.direction, step.targets)
        fraction = jnp.clip(1 - error, settings.TO_BOUNDARY, 1 - kkt.problem.precision.tol)
        length, bounds = jnp.minimum(fraction * step.longest, 1), 2 * kkt.x.size
        stepped = self._replace(
            slacks=self.slacks + length * tail(ds, bounds),
            bound_multipliers=self.bound_multipliers + length * dz[:bounds],
            left=self.left * (1 - length * (1 - centring)),
        )
        return stepped, step.direction, length

    def _step(self, kkt: KKT, direction: Direction, targets: Pairs) -> tuple[_Step, Pairs, Pairs]:
        """With what it adds to the slacks and to the multipliers."""
        (dx, dy), bounds, eps = direction, 2 * kkt.x.size, kkt.problem.precision.eps
        exists, slacks, multipliers = self.weights > 0, self._slacks(kkt), self._multipliers(kkt)
        wanted = targets - slacks * multipliers
        of_rows = (tail(wanted, bounds) - self.slacks * dy) / kkt.multipliers
        ds = jnp.concatenate([dx, -dx, jnp.where(tail(exists, bounds), of_rows, 0)])
        dz = jnp.where(exists, jnp.append(((wanted - multipliers * ds) / slacks)[:bounds], dy), 0)
        # A slack below the rounding of its variable does not block a step.
        room = slacks + settings.ROUNDING * eps * self._of_bounds(jnp.abs(kkt.x))
        rate = jnp.max(jnp.maximum(-ds / room, -dz / multipliers), where=exists, initial=eps)
        return _Step(direction, targets, 1 / rate), ds, dz

    def _centring(self, kkt: KKT, scales: Scales, predicted: Pairs) -> tuple[Array, Pairs]:
        """The part of the products to aim at, which is less the further the predictor gets."""
        slacks, multipliers, n = self._slacks(kkt), self._multipliers(kkt), kkt.x.size
        mu = self._mean(slacks * multipliers / self.weights)
        reached = self._mean(predicted / self.weights)
        # On a steep objective the products would run ahead of the gradient, and jam the steps.
        residual = jnp.abs(kkt.gradient - multipliers[:n] + multipliers[n : 2 * n])
        residual = jnp.maximum(residual - kkt.problem.precision.tol * scales.gradient, 0)
        lag = self._mean(self._of_bounds(residual * kkt.gap) / self.weights)
        centring = jnp.maximum((reached / mu) ** 3, settings.BARRIER_LAG * lag / mu)
        centring = jnp.where(mu > 0, jnp.clip(centring, 0, 1), 0)
        return centring, centring * mu * self.weights

    def _of_bounds(self, values: Float[Array, " n"]) -> Pairs:
        return jnp.concatenate([values, values, jnp.zeros_like(self.slacks)])

    def _slacks(self, kkt: KKT) -> Pairs:
        slacks = [kkt.x - kkt.problem.lower, kkt.problem.upper - kkt.x, self.slacks]
        return jnp.where(self.weights > 0, jnp.concatenate(slacks), 1)

    def _multipliers(self, kkt: KKT) -> Pairs:
        return jnp.where(self.weights > 0, jnp.append(self.bound_multipliers, kkt.multipliers), 0)

    def _mean(self, values: Pairs) -> Float[Array, ""]:
        exists: Bool[Array, " 2n+m"] = self.weights > 0
        return jnp.sum(values, where=exists) / jnp.maximum(exists.sum(dtype=values.dtype), 1)
