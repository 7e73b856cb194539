"""The second phase: Mehrotra's interior-point steps, for linear and degenerate players.

Every lower bound, upper bound and inequality is a pair of a gap and a force, in that order. The
steps keep both positive, and bring each pair's product to zero at the same rate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linearization import KKT
from ..._core.problem import Problem
from ..._core.scales import Scales, mean_costs
from ..._linalg.jacobian import Direction
from ..._linalg.partition import tail
from ..complementarity import Equation
from .progress import Progress

_DEPTH = 0.5  # The first gaps, in lengths. They grow with the start's error.
_FORCE = 300.0  # The first products, in costs. Too high costs a step, and too low costs many.
# The products fall no lower than this part of what the unbalanced gradient would make of them. On
# a steep objective, such as a congested road's, they would otherwise run ahead and jam the steps.
_LAG = 0.1
_TO_BOUNDARY = 0.99  # The part of the way to a boundary that a step may go; more near the end.
_PROGRESS = 0.5  # The error that the steps have left must fall by this factor ...
_PATIENCE = 10  # ... within so many steps.
_ROUNDING = 4  # A gap below so many `eps` of its variable does not block a step.

Pairs = Float[Array, " 2n+m"]


def entry(problem: Problem, start: Array, lengths: Array, error: Array) -> Float[Array, " n"]:
    """Deep enough inside the bounds that the first steps, of about `error` lengths, have room."""
    return problem.inside(start, _DEPTH * jnp.maximum(error, 1) * lengths)


def first_forces(problem: Problem) -> Pairs:
    """The first products, in costs.

    A shared constraint holds back all the variables. If it counted for no more than one's bound,
    the steps would run up against it and crawl along it.
    """
    n, rows = problem.lower.size, problem.rows
    each = jnp.ones(rows.groups, problem.lower.dtype)
    each = each.at[-1].set(max(n / max(rows.last_size, 1), 1))
    return _FORCE * jnp.pad(rows.spread(each), (2 * n, 0), constant_values=1)


def loses_sight(scales: Scales, old: Scales) -> Bool[Array, ""]:
    """Whether the barrier has pushed a variable so far out that its objective underflows."""
    return jnp.any((scales.objective == 0) & (old.objective > 0))


class Interior(NamedTuple):
    slacks: Float[Array, " m"]
    forces: Float[Array, " 2n"]  # Of the bounds. Those of the inequalities are the multipliers.
    weights: Pairs  # The products at the start: one cost for each player. Zero where no pair is.
    left: Float[Array, ""]  # The part of the start's error that is left, if the game is linear.
    progress: Progress

    @staticmethod
    def unused(problem: Problem) -> "Interior":
        x, rows, _ = problem.zeros()
        bounds, left = jnp.concatenate([x, x]), jnp.ones((), x.dtype)
        return Interior(rows, bounds, jnp.append(bounds, rows), left, Progress.none(x.dtype))

    @staticmethod
    def begin(kkt: KKT, scales: Scales, force: Pairs) -> tuple["Interior", Float[Array, " m"]]:
        """The state and the multipliers at which each pair's product is `force` times its cost."""
        problem, n = kkt.problem, kkt.x.size
        of_variables, of_rows = mean_costs(problem, scales.objective * scales.lengths)
        slacks = jnp.maximum(jnp.abs(kkt.values.constraints), _DEPTH * scales.constraints)
        bounds = jnp.isfinite(jnp.append(problem.lower, problem.upper))
        exists = jnp.append(bounds & jnp.tile(~problem.is_fixed, 2), ~problem.is_equality)
        costs = jnp.concatenate([of_variables, of_variables, of_rows])
        weights = jnp.where(exists, force * costs, 0)
        new = Interior.unused(problem)._replace(slacks=slacks, weights=weights)
        forces = weights / new._gaps(kkt)
        return new._replace(forces=forces[: 2 * n]), tail(forces, 2 * n)

    @property
    def is_stuck(self) -> Bool[Array, ""]:
        return self.progress.idle >= _PATIENCE

    def products(self, kkt: KKT) -> Pairs:
        forces = jnp.append(self.forces, kkt.multipliers)
        return jnp.where(self.weights > 0, self._gaps(kkt) * forces, 0)

    def credited(self, factor: Float[Array, ""]) -> "Interior":
        """After a step that has made progress of another kind, by this factor."""
        progress = self.progress._replace(lowest=self.progress.lowest * factor)
        return self._replace(progress=progress.after(self.left, _PROGRESS, 0.0))

    def mean_product(self, kkt: KKT, scales: Scales) -> Float[Array, ""]:
        """Of the pairs, each in its own units."""
        units, n, exists = scales.equations * scales.unknowns, kkt.x.size, self.weights > 0
        total = jnp.sum(self.products(kkt) / jnp.append(units[:n], units), where=exists)
        return total / jnp.maximum(exists.sum(dtype=total.dtype), 1)

    def equation(self, kkt: KKT, scales: Scales, targets: Pairs | float = 0.0) -> Equation:
        """For products equal to `targets`, with the slacks and the bounds' forces eliminated."""
        problem, n, gaps = kkt.problem, kkt.x.size, self._gaps(kkt)
        targets = jnp.where(self.weights > 0, targets, 0)
        walls, pushes = self.forces / gaps[: 2 * n], targets / gaps
        stiffness = (walls[:n] + walls[n:]) * scales.lengths / scales.gradient
        give = jnp.where(problem.is_fixed, 0, 1 / (1 + stiffness))
        gradient = (kkt.gradient - pushes[:n] + pushes[n : 2 * n]) / scales.gradient
        # An equality is an inequality with no slack.
        force = jnp.where(problem.is_equality, 1, kkt.multipliers / scales.multipliers)
        slack = jnp.where(problem.is_equality, 0, self.slacks / scales.constraints)
        rows = -force * kkt.values.constraints - tail(targets, 2 * n) / scales.multipliers
        total = force + slack
        return Equation(
            residual=jnp.append(give * gradient, rows / (scales.constraints * total)),
            by_unknown=jnp.append(jnp.where(problem.is_fixed, 1, give * stiffness), slack / total),
            by_function=jnp.append(give, force / total),
        )

    def corrected(
        self,
        kkt: KKT,
        scales: Scales,
        predictor: Direction,
        solve: Callable[[Pairs], Direction],
        error: Float[Array, ""],
        least_centring: Float[Array, ""] | float = 0.0,
    ) -> tuple["Interior", Direction, Float[Array, ""]]:
        """The state after the step, the step's direction and its length.

        The `predictor` aims at products of zero. The less far it gets, the higher the targets
        for which `solve` finds the corrector.
        """
        n, precision = kkt.x.size, kkt.problem.precision
        exists, gaps = self.weights > 0, self._gaps(kkt)
        forces = jnp.where(exists, jnp.append(self.forces, kkt.multipliers), 0)
        rounding = _ROUNDING * precision.eps * jnp.concatenate([kkt.x, kkt.x, 0 * self.slacks])

        def changes(direction: Direction, targets: Pairs | float) -> tuple[Pairs, Pairs, Array]:
            """Of the gaps and the forces, and the length at which the first of them is zero."""
            dx, dy = direction
            wanted = targets - gaps * forces
            slacks = (tail(wanted, 2 * n) - self.slacks * dy) / kkt.multipliers
            of_gaps = jnp.where(exists, jnp.concatenate([dx, -dx, slacks]), 0)
            of_forces = jnp.append(((wanted - forces * of_gaps) / gaps)[: 2 * n], dy)
            of_forces = jnp.where(exists, of_forces, 0)
            rates = jnp.maximum(-of_gaps / (gaps + jnp.abs(rounding)), -of_forces / forces)
            return of_gaps, of_forces, 1 / jnp.max(rates, where=exists, initial=precision.eps)

        def mean(products: Pairs) -> Float[Array, ""]:
            count = jnp.maximum(exists.sum(dtype=products.dtype), 1)
            return jnp.sum(products / self.weights, where=exists) / count

        of_gaps, of_forces, longest = changes(predictor, 0.0)
        length, mu = jnp.minimum(longest, 1), mean(gaps * forces)
        reached = mean((gaps + length * of_gaps) * (forces + length * of_forces))
        unbalanced = jnp.abs(kkt.gradient - self.forces[:n] + self.forces[n:])
        # Its rounding would keep the products from zero, and degenerate pairs at their root.
        unbalanced = jnp.maximum(unbalanced - _ROUNDING * precision.eps * scales.gradient, 0)
        lag = _LAG * mean(jnp.append(jnp.tile(unbalanced * kkt.gap, 2), 0 * self.slacks))
        centring = jnp.where(mu > 0, jnp.clip(jnp.maximum((reached / mu) ** 3, lag / mu), 0, 1), 0)
        targets = (
            jnp.fmax(centring, least_centring) * mu * self.weights - length * of_gaps * of_forces
        )
        direction = solve(targets)
        of_gaps, of_forces, longest = changes(direction, targets)
        fraction = jnp.clip(1 - error, _TO_BOUNDARY, 1 - precision.tol)
        length = jnp.minimum(fraction * longest, 1)
        left = jnp.maximum(self.left * (1 - length * (1 - centring)), precision.eps**2)
        stepped = Interior(
            slacks=self.slacks + length * tail(of_gaps, 2 * n),
            forces=self.forces + length * of_forces[: 2 * n],
            weights=self.weights,
            left=left,
            progress=self.progress.after(left, _PROGRESS),
        )
        return stepped, direction, length

    def _gaps(self, kkt: KKT) -> Pairs:
        gaps = [kkt.x - kkt.problem.lower, kkt.problem.upper - kkt.x, self.slacks]
        return jnp.where(self.weights > 0, jnp.concatenate(gaps), 1)
