"""The paper's augmented Lagrangian method: Section 3, and Section 5 for shared multipliers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.linearization import KKT
from .._core.problem import Point, Problem
from .._core.residuals import Errors, paper_residuals
from .._core.scales import Gauge, Scales, is_finite, measured
from .._linalg.dense import DenseJacobian
from .._linalg.nnls import signed_least_squares
from .._model.data import as_arrays, as_static
from .._solution import PHASES, Residuals, Status
from .._transforms.control import Condition, rarely, when_any
from .augmented import Sides, Subproblem, inequalities, to_point, to_sides
from .base import Method, Record, Solver, State, check_count, check_range
from .levenberg_marquardt import levenberg_marquardt

_Groups = Float[Array, " players+1"]  # The last entry is for the shared multipliers.
# The paper's test passes anywhere on a tiny or fading function, so each error must also be within
# so many times `tol` of its own terms.
_RELATIVE = 100


class _State(State):
    x: Float[Array, " n"]
    multipliers: Sides
    u: Sides
    rho: _Groups
    measure: _Groups
    inner_tol: Float[Array, ""]
    gauge: Gauge
    is_aligned: Bool[Array, ""]  # The penalties weigh all violations alike.
    resting: Int[Array, ""]  # Outer steps in a row that left `x` where it was.


class ALM(Solver):
    """The paper's method, with the paper's defaults. It does not scale the game.

    `tau`, `gamma` and `rho0` take one number, or a container like the players'. Constraints
    with a shared multiplier get a penalty of their own, with the strictest of these values.

    Args:
        u_max: The safeguard on the multipliers. Zero gives the quadratic penalty method.
        tau: A penalty stays while its player's violation falls by this factor in each outer
            step. By default 0.1, or 0.5 for more than 100 variables.
        gamma: Otherwise it grows by this factor. By default 10, or 2 for more than 100.
        rho0: The first penalty.
        rho_max: The largest penalty. By default 1e12 in float64 and 1e4 in float32.
        keep: The constraints that stay in the subproblem instead of being penalised: `None`,
            `"bounds"`, or a function that picks them from an object with the fields of
            `Multipliers`, such as `lambda c: [c.shared_ineq, c.ineq[0], c.lower]`. Their
            multipliers mu are returned in their usual places. Kept bounds are never crossed.
        max_outer_steps: The limit on outer steps.
        max_inner_steps: The limit on Levenberg-Marquardt steps for each subproblem.
        alpha0: The first Levenberg-Marquardt damping of each subproblem.

    Examples:
        >>> print(gn.solve(game, x0, params, solver=gn.ALM(keep="bounds")).x[0].round(3))
        [4.5 3.5]
    """

    u_max: Any = eqx.field(default=1e6, kw_only=True)
    tau: Any = eqx.field(default=None, kw_only=True, converter=partial(as_arrays, name="tau"))
    gamma: Any = eqx.field(default=None, kw_only=True, converter=partial(as_arrays, name="gamma"))
    rho0: Any = eqx.field(default=1.0, kw_only=True, converter=partial(as_arrays, name="rho0"))
    rho_max: Any = eqx.field(default=None, kw_only=True)
    keep: Literal["bounds"] | Callable[[Any], Any] | None = eqx.field(default=None, kw_only=True)
    max_outer_steps: int = eqx.field(default=100, static=True, kw_only=True, converter=as_static)
    max_inner_steps: int = eqx.field(default=1000, static=True, kw_only=True, converter=as_static)
    alpha0: Any = eqx.field(default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        check_range(self.u_max, "u_max", "at least 0", lambda value: value >= 0)
        check_range(self.tau, "tau", "in (0, 1)", lambda v: (v > 0) & (v < 1), per_player=True)
        check_range(self.gamma, "gamma", "above 1", lambda v: (v > 1) & (v < np.inf), True)
        check_range(self.rho0, "rho0", "positive", lambda v: (v > 0) & (v < np.inf), True)
        check_range(self.rho_max, "rho_max", "positive", lambda value: value > 0)
        check_range(self.alpha0, "alpha0", "positive", lambda v: (v > 0) & (v < np.inf))
        check_count(self.max_outer_steps, "max_outer_steps", 0)
        check_count(self.max_inner_steps, "max_inner_steps", 1)
        if not (self.keep is None or callable(self.keep) or self.keep == "bounds"):
            raise ValueError(f'`keep` must be None, "bounds" or a function, not {self.keep!r}.')

    def _method(self, problem: Problem, layout: Any) -> "_Method":
        dtype, small = problem.lower.dtype, problem.lower.size <= 100

        def groups(name: str, default: float, strictest: Callable[[Array], Array]) -> _Groups:
            value = getattr(self, name)
            players = layout.per_player(default if value is None else value, f"`{name}`", dtype)
            return jnp.append(players, strictest(players))

        cap = problem.precision.rho_max if self.rho_max is None else self.rho_max
        keep = (lambda c: [c.lower, c.upper]) if self.keep == "bounds" else self.keep
        return _Method(
            u_max=jnp.asarray(self.u_max, dtype),
            tau=groups("tau", 0.1 if small else 0.5, jnp.min),
            gamma=groups("gamma", 10.0 if small else 2.0, jnp.max),
            rho0=groups("rho0", 1.0, jnp.max),
            rho_max=jnp.asarray(cap, dtype),
            alpha0=jnp.asarray(self.alpha0, dtype),
            kept_positions=layout.pick(keep, "`keep`"),
            max_outer_steps=self.max_outer_steps,
            max_inner_steps=self.max_inner_steps,
        )


class _Method(Method):
    u_max: Float[Array, ""]
    tau: _Groups
    gamma: _Groups
    rho0: _Groups
    rho_max: Float[Array, ""]
    alpha0: Float[Array, ""]
    kept_positions: tuple[int, ...] = eqx.field(static=True)  # In (constraints, lower, upper).
    max_outer_steps: int = eqx.field(static=True)
    max_inner_steps: int = eqx.field(static=True)

    @property
    def iterates(self) -> int:
        return self.max_outer_steps + 1

    def init(
        self, problem: Problem, start: Point, warm: Condition | bool, record: Record
    ) -> _State:
        """(S.0)"""
        blank = Subproblem(problem, jnp.zeros(()), jnp.zeros(()), self._kept(problem))
        x = blank.pack(start)[: start.x.size]
        signed, solves = jnp.append(start.multipliers, start.bound_multipliers), jnp.int32(0)
        if warm is False:
            signed, solves = first_multipliers(problem, x)
        elif warm is not True:
            signed, solves = rarely(~warm, lambda: first_multipliers(problem, x), (signed, solves))
        exists = jnp.isfinite(inequalities(problem, x, start.multipliers))
        multipliers = jnp.where(exists & jnp.isfinite(signed)[None], to_sides(signed), 0)
        rho = jnp.minimum(self.rho0, self.rho_max)
        return _State(
            record=record.count(0, 0, solves, rho.max()),
            x=x,
            multipliers=multipliers,
            u=self.safeguarded(multipliers),
            rho=rho,
            measure=jnp.full_like(rho, jnp.inf),
            inner_tol=record.tol,
            gauge=Gauge.of(problem, jnp.ones_like(x)),
            is_aligned=jnp.array(False),
            resting=jnp.int32(0),
        )

    def step(self, problem: Problem, state: _State) -> _State:
        state = self.test(problem, state)
        state = self.solve_subproblem(problem, state)
        state = self.update_penalties(problem, state)
        return replace(state, u=self.safeguarded(state.multipliers))

    def test(self, problem: Problem, state: _State) -> _State:
        """(S.1) Stop at a KKT point, or where there is no hope of one."""
        record, point = state.record, to_point(state.x, state.multipliers)
        kkt = KKT(problem, point.x, point.multipliers)
        first = record.stats.outer_steps == 0
        gauge = when_any(first, lambda: measured(kkt)[0], state.gauge)
        scales = Scales.at(kkt, gauge)
        residuals = _residuals(kkt, point, gauge, scales)
        capped = jnp.any(state.rho >= self.rho_max)
        hopeless = (state.resting > 0) & (residuals.feasibility > record.tol)
        hopeless &= _minimises_violation(kkt, point, scales.lengths)
        infeasible = hopeless & state.is_aligned
        endings = [
            (~is_finite(kkt, scales), Status.not_finite),
            (jnp.any(jnp.abs(state.x) > problem.precision.far * gauge.lengths), Status.diverged),
            (~hopeless & (state.resting >= jnp.where(capped, 3, 50)), Status.stalled),
        ]
        phase = PHASES.index("multipliers")
        record = record.report(jnp.array(True), residuals, state.rho.max(), phase)
        record = record.offer(point, residuals, residuals.largest <= record.tol, infeasible)
        done = record.done | record.solved | infeasible
        done |= record.stats.outer_steps >= self.max_outer_steps
        for condition, reason in endings:
            record, done = record.explain(condition, reason), done | condition
        # A game with tiny gradients, or with kept constraints, can need a sharper inner solve.
        blunt = (residuals.optimality > record.tol) | bool(self.kept_positions)
        sharpen = blunt & (state.resting > 0)
        inner_tol = jnp.where(sharpen, 1e-2 * state.inner_tol, state.inner_tol)
        return replace(
            state,
            record=replace(record, done=done),
            gauge=gauge,
            inner_tol=inner_tol,
            rho=jnp.where(hopeless, _aligned(problem, state.rho, self.rho_max), state.rho),
            is_aligned=state.is_aligned | hopeless,
        )

    def solve_subproblem(self, problem: Problem, state: _State) -> _State:
        """(S.2) and (S.3). If the inner method stalls, the outer one goes on all the same."""
        rho = jnp.append(problem.rows.spread(state.rho), problem.variables.spread(state.rho[:-1]))
        subproblem = Subproblem(problem, state.u, rho, self._kept(problem))
        z = subproblem.pack(to_point(state.x, state.multipliers))
        limit = jnp.where(state.record.done, 0, self.max_inner_steps)
        last = levenberg_marquardt(subproblem, z, self.alpha0, state.inner_tol, limit)
        x = last.z[: state.x.size]
        moved = jnp.abs(x - state.x) > state.record.tol * jnp.maximum(jnp.abs(x), 1)
        return replace(
            state,
            record=state.record.count(1, last.steps, last.factorizations, state.rho.max()),
            x=x,
            multipliers=subproblem.multipliers(last.z),
            resting=jnp.where(moved.any(), 0, state.resting + 1),
        )

    def update_penalties(self, problem: Problem, state: _State) -> _State:
        """(S.4) The first outer step has nothing to compare with, and raises none."""
        g = inequalities(problem, state.x, problem.constraints(state.x))
        squares = jnp.where(self._kept(problem), 0, jnp.minimum(-g, state.multipliers) ** 2)
        of_rows, of_bounds = jnp.split(squares.sum(axis=0), [problem.is_equality.size])
        measure = problem.rows.sum(of_rows) + jnp.append(problem.variables.sum(of_bounds), 0)
        measure = jnp.sqrt(measure)
        raised = jnp.minimum(self.gamma * state.rho, self.rho_max)
        rho = jnp.where(measure <= self.tau * state.measure, state.rho, raised)
        rho = jnp.where(state.is_aligned, _aligned(problem, rho, self.rho_max), rho)
        return replace(state, rho=rho, measure=measure)

    def safeguarded(self, multipliers: Sides) -> Sides:
        """(S.5)"""
        return jnp.minimum(multipliers, self.u_max)

    def _kept(self, problem: Problem) -> Bool[np.ndarray, "2 m+n"]:
        m, n = problem.is_equality.size, problem.lower.size
        rows, lower, upper = np.split(np.isin(range(m + 2 * n), self.kept_positions), [m, m + n])
        return np.stack([np.append(rows, upper), np.append(rows, lower)])


def first_multipliers(problem: Problem, x: Array) -> tuple[Float[Array, " m+n"], Int[Array, ""]]:
    """Nonnegative least squares on the stationarity condition, over the constraints with g >= 0."""
    values, jacobian = problem.linearize(x, jnp.zeros(problem.is_equality.size, x.dtype))
    columns = jnp.hstack([DenseJacobian.of(jacobian, x.dtype).b, jnp.eye(x.size, dtype=x.dtype)])
    may_rise, may_fall = inequalities(problem, x, values.constraints) >= 0
    owner = jnp.append(problem.rows.index(), problem.variables.index())
    return signed_least_squares(columns, -values.gradient, may_rise, may_fall, owner)


def _residuals(kkt: KKT, point: Point, gauge: Gauge, scales: Scales) -> Residuals:
    """The paper's, except where rounding puts them out of reach or tiny terms make them void."""
    relative = Errors.at(kkt, gauge, scales, floor=1.0).largest()

    def limited(plain: Array, own: Array) -> Array:
        return jnp.clip(plain, own / _RELATIVE, relative.largest * kkt.problem.precision.large)

    return jax.tree.map(limited, paper_residuals(kkt, point.bound_multipliers), relative)


def _aligned(problem: Problem, rho: _Groups, rho_max: Float[Array, ""]) -> _Groups:
    """Penalties under which each player weighs its own and the shared violations alike."""
    ratios = jnp.append(1 / problem.weights, 1)
    return ratios * jnp.minimum(jnp.max(rho / ratios), rho_max / ratios.max())


def _minimises_violation(kkt: KKT, point: Point, lengths: Array) -> Bool[Array, ""]:
    """Whether the multipliers have drowned the objectives, and their gradients cancel.

    Under aligned penalties they are then proportional to the violations, as at a KKT point of the
    Feasibility GNEP.
    """
    problem, bounds = kkt.problem, point.bound_multipliers
    slope = jnp.where(problem.is_fixed, 0, kkt.jacobian.times_b(point.multipliers) + bounds)
    outside = kkt.x - jnp.clip(kkt.x, problem.lower, problem.upper)
    weighted = jnp.sum(point.multipliers * kkt.values.constraints) + jnp.sum(bounds * outside)
    return jnp.sum(jnp.abs(slope) * lengths) < problem.precision.tol**0.5 * weighted
