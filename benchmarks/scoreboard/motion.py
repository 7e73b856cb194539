"""Trajectory games, from cold and in closed loops."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from crossings import Crossing
from jaxtyping import Array, PyTree
from scipy.optimize import lsq_linear

import jaxgnep as gn

from .scoring import Family, Outcome, Setting, work

_CROSSINGS = {
    **{str(agents): Crossing(agents) for agents in (2, 4, 8)},
    "unicycles": Crossing(unicycles=True),
    "unequal": Crossing(unequal=True),
    "obstacle": Crossing(obstacle=True),
}


class RolledOut:
    """The KKT error of one population's plan, with the states replaced by its controls."""

    def __init__(self, game: gn.TrajectoryGame) -> None:
        self._game, self._slopes = game, jax.jit(self._linearised)

    def error(self, x: PyTree, params: PyTree) -> float:
        """With the best multipliers for the constraints that are within 1e-3 of active."""
        gradient, rows, normals = map(np.asarray, self._slopes(x[0].controls, params))
        near = rows > -1e-3
        if near.any():
            matrix = np.vstack([normals[near].T, np.diag(np.maximum(-rows[near], 0))])
            fit = lsq_linear(matrix, np.append(-gradient, 0 * rows[near]), (0, np.inf), "bvls")
            gradient = fit.fun
        return np.maximum(np.abs(gradient).max() / 10, rows.max())

    def _linearised(self, controls: Array, p: PyTree) -> tuple[Array, ...]:
        (crowd,), members = self._game.agents, jnp.arange(len(controls))
        stages, lower, upper = jnp.arange(controls.shape[1]), *(f(p) for f in crowd.control_bounds)

        def states(controls: Array) -> Array:
            def step(state: Array, t: Array) -> tuple[Array, Array]:
                move = jax.vmap(crowd.dynamics, (0, 0, None, 0, None))
                return (move(state, controls[:, t], t, members, p),) * 2

            return jax.lax.scan(step, crowd.initial_state(p), stages)[1]

        def over_stages(function: object, controls: Array, *more: PyTree) -> Array:
            each = states(controls), controls.swapaxes(0, 1), stages
            return jax.vmap(lambda s, u, t: function([s], [u], t, *more))(*each)

        def cost(controls: Array, i: Array) -> Array:
            last = crowd.terminal_cost([states(controls)[-1]], i, p) if crowd.terminal_cost else 0
            return over_stages(crowd.stage_cost, controls, i, p).sum() + last

        def rows(controls: Array) -> Array:
            parts = [lower - controls, controls - upper]
            if self._game.stage_ineq:
                parts.append(over_stages(self._game.stage_ineq, controls, p))
            if crowd.ineq:
                parts.append(jax.vmap(lambda i: over_stages(crowd.ineq, controls, i, p))(members))
            return jnp.concatenate(parts, axis=None)

        gradient = jax.vmap(lambda i: jax.grad(cost)(controls, i)[i])(members)
        return (
            gradient.ravel(),
            rows(controls),
            jax.jacfwd(rows)(controls).reshape(-1, controls.size),
        )


def _crossings(setting: Setting) -> Iterator[Outcome]:
    """A detour that doubles the cost is an equilibrium, but counts as a failure."""
    for name, crossing in _CROSSINGS.items():
        judge, cost = RolledOut(crossing.game), jax.jit(crossing.mean_cost)
        for seed in (None, *range(24)):
            p = crossing.params(seed)
            found, alone = (
                setting.solve(g, crossing.x0, p) for g in (crossing.game, crossing.empty)
            )
            outcome = setting.judge(f"{name} {seed}", found, partial(judge.error, params=p))
            plans = jax.tree.map(np.float64, (found.x, alone.x))
            is_short = bool(cost(plans[0], p) < 2 * cost(plans[1], p))
            yield outcome._replace(is_right=outcome.is_right and is_short)


def _turn(plan: gn.Trajectory) -> float:
    """The angle by which the line between two agents turns."""
    gap = (plan.states[0, :, :2] - plan.states[1, :, :2]) @ np.array([1, 1j])
    return np.angle(gap[1:] / gap[:-1]).sum()


def _sides(setting: Setting) -> Iterator[Outcome]:
    """Two agents start on paths that are clear of each other, on either side."""
    crossing = _CROSSINGS["2"]
    judge, time = RolledOut(crossing.game), (np.arange(25) + 0.5) / 25
    forth, aside = 0.96 * (1 - 2 * time), np.cos(2 * np.pi * time)
    for seed in range(12):
        for swerve in -0.8, -0.5, 0.5, 0.8:
            controls = np.column_stack([-forth, swerve * aside])
            p, x0 = crossing.params(seed), [np.stack([controls, -controls])]
            found = setting.solve(crossing.game, x0, p)
            outcome = setting.judge(f"{seed} {swerve}", found, partial(judge.error, params=p))
            yield outcome._replace(
                is_right=outcome.is_right and bool(swerve * _turn(found.x[0]) > 0)
            )


def _bicycle(state: Array, control: Array, *_: PyTree) -> Array:
    (_, _, heading, speed), (push, steering) = state, control
    turning = jnp.tan(steering) / 2.7
    return state + 0.2 * jnp.append(
        speed * jnp.array([jnp.cos(heading), jnp.sin(heading), turning]), push
    )


def _lane_cost(states: PyTree, controls: PyTree, t: Array, i: Array, p: PyTree) -> Array:
    (x, y, _, speed), (push, steering), lane = states[0][i], controls[0][i], p["lanes"][i]
    offset = y * jnp.cos(lane) - x * jnp.sin(lane) + 1.75
    return 2 * offset**2 + (speed - 8) ** 2 + push**2 + 20 * steering**2


def _gaps(states: PyTree, controls: PyTree, t: Array, p: PyTree) -> Array:
    places, (first, second) = states[0][:, :2], np.triu_indices(3, 1)
    return p["gap"] ** 2 - jnp.sum((places[first] - places[second]) ** 2, axis=1)


_CARS = gn.TrajectoryPopulation(
    _bicycle,
    _lane_cost,
    initial_state=lambda p: p["starts"],
    control_bounds=(lambda _: np.array([[[-6, -0.5]]]), lambda _: np.array([[[3, 0.5]]])),
)
LANES, JUNCTION = gn.TrajectoryGame([_CARS]), gn.TrajectoryGame([_CARS], shared_ineq=_gaps)
CONTROLS = [np.zeros((3, 25, 2))]
TICK_LIMIT = gn.AcceleratedALM(max_steps=60)


def junction(seed: int | None = None) -> PyTree:
    """Three cars approach it in their lanes."""
    starts = np.array([[-20, -1.75, 0, 7], [1.75, -22, np.pi / 2, 9], [22, 1.75, np.pi, 6]])
    noise = np.random.default_rng(seed or 0).normal(0, [0.3, 0.3, 0.02, 0.5], starts.shape)
    return {"lanes": starts[:, 2], "starts": starts + (seed is not None) * noise, "gap": 3.0}


def _shifted_plans(setting: Setting) -> Iterator[Outcome]:
    """A tick that takes more steps than from cold has failed."""
    judge = RolledOut(LANES)
    for seed in None, 0, 1:
        p, start = junction(seed), CONTROLS
        for tick in range(30):
            warm, cold = (
                setting.solve(LANES, x0, p, solver=TICK_LIMIT) for x0 in (start, CONTROLS)
            )
            outcome = setting.judge(f"{seed} {tick}", warm, partial(judge.error, params=p))
            yield outcome._replace(is_right=outcome.is_right and work(warm) <= work(cold))
            p = p | {"starts": np.float64(warm.x[0].states[:, 0])}
            with setting.precision():
                start = gn.shift_plan(warm)


def _planner(setting: Setting) -> Iterator[Outcome]:
    """At one tick the gap asked for is 1 cm more than two cars will have at the next stage."""
    judge = RolledOut(JUNCTION)
    for seed, bad in (None, 8), (0, 5), (1, 11), (2, 14):
        p = junction(seed)
        with setting.precision():
            planner = gn.Planner(JUNCTION, CONTROLS, p, solver=TICK_LIMIT)
        for tick in range(30):
            ahead = jax.vmap(_bicycle)(p["starts"], np.zeros((3, 2)))
            nearest = float(np.sqrt(-_gaps([ahead], None, 0, {"gap": 0.0}).max()))
            now = p | {"gap": nearest + 0.01} if tick == bad else p
            with setting.precision():
                found = jax.device_get(planner.step([p["starts"]], now))
            if tick != bad:
                yield setting.judge(
                    f"{seed} {tick}", found.solution, partial(judge.error, params=p)
                )
            controls = np.float64(found.controls[0])
            p = p | {"starts": np.asarray(jax.vmap(_bicycle)(p["starts"], controls))}


FAMILIES: dict[str, Family] = {
    "crossings": _crossings,
    "sides": _sides,
    "shifted plans": _shifted_plans,
    "planner": _planner,
}
