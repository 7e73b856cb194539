"""Planning at each tick, from Python and in one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, compilations, member, solved

import jaxgnep as gn

# It must stay below a wall that it can only leave slowly, and it minds a jerk.
CART = gn.TrajectoryPlayer(
    lambda s, u, t, p: s + u,
    lambda s, u, t, p: (s[0][0] - p["goal"] - t.astype(float) / 10) ** 2 + u[0][0] ** 2,
    initial_state=[0.0],
    ineq=lambda s, u, t, p: s[0][0] - 5,
    control_bounds=(-1, 1),
    change_cost=lambda change, t, p: change[0] ** 2,
)
GAME, X0 = gn.TrajectoryGame([CART]), [np.zeros((3, 1))]


def best_plan(state, last, time, goal):
    """By least squares, where no constraint binds."""
    rows = np.vstack([np.tri(3), np.eye(3), np.eye(3) - np.eye(3, k=-1)])
    wanted = jnp.concatenate(
        [goal + (time + np.arange(3)) / 10 - state, np.zeros(3), last * np.eye(3)[0]]
    )
    return np.linalg.pinv(rows) @ wanted


def test_a_planner_follows_the_closed_form_and_compiles_once():
    planner, last = gn.Planner(GAME, X0, {"goal": 0.5}), 0.0
    planner.step([[0.3]])
    planner.reset()
    states = [[0.1], np.array([0.2], np.float32), jnp.array([0.4]), [1], (0.7,)]
    goals = [0.5, 1, np.float32(0.75), jnp.asarray(0.9), None]
    with compilations() as built:
        ticks = [
            planner.step([state], None if goal is None else {"goal": goal})
            for state, goal in zip(states, goals, strict=True)
        ]
    assert not built
    for time, (tick, state, goal) in enumerate(zip(ticks, states, [*goals[:-1], 0.9], strict=True)):
        plan = best_plan(float(state[0]), last, time, float(goal))
        assert_close([tick.controls, tick.plan[0].controls], [last := plan[0], plan])
        assert tick.success and tick.remaining == 3


def test_a_failed_tick_gives_the_rest_of_the_last_good_plan():
    planner = gn.Planner(GAME, X0, {"goal": 0.5})
    good = planner.step([[0.0]]).plan[0].controls
    for state, status, stage in (
        (9.0, "infeasible", 1),
        (np.nan, "not_finite", 2),
        (9.0, "infeasible", 2),
    ):
        with pytest.warns(RuntimeWarning, match="failed"):
            tick = planner.step([[state]])
        assert tick.status == getattr(gn.Status, status) and not tick.success
        if state == 9 and stage == 2:  # The plan has run out, and the best iterate backs away.
            assert tick.remaining == 0 and tick.controls[0] < -0.99
        else:
            assert tick.remaining == 3 - stage
            assert_close(tick.controls, good[stage], 0)
    assert_close(planner.step([[0.2]]).controls, best_plan(0.2, tick.controls[0][0], 4, 0.5)[0])


@pytest.mark.slow
def test_a_plan_that_fails_as_a_start_gives_way_to_a_cold_one():
    def cost(s, u, t, p):
        miss = u[0][0] - p["goal"]
        return miss**2 + p["steepness"] * jnp.cosh(miss)

    game = gn.TrajectoryGame([gn.TrajectoryPlayer(CART.dynamics, cost, initial_state=[0.0])])
    far, near = {"goal": 60.0, "steepness": 0.0}, {"goal": 0.1, "steepness": 1.0}
    planner = gn.Planner(game, X0, far, solver=gn.AcceleratedALM(max_steps=7))
    assert planner.step([[0.0]]).success
    with pytest.warns(RuntimeWarning, match="failed"):
        tick = planner.step([[0.0]], near)
    assert tick.status == gn.Status.step_limit
    assert_close(tick.controls, 60)
    tick = planner.step([[0.0]])
    assert tick.success
    assert_close(tick.controls, 0.1)


@pytest.mark.parametrize(
    ("states", "params", "cause"),
    [
        ([[0.0, 1.0]], None, r"`states` needs shape \(1,\) for player 0"),
        ([None], None, "`states`"),
        ([[0.0], [0.0]], None, "`states` has 2 entries"),
        ([[0.0]], {"aim": 1.0}, "must keep the structure"),
        ([[0.0]], {"goal": np.ones(2)}, r"`params\['goal'\]` was float64 of shape \(\)"),
    ],
)
def test_bad_ticks(states, params, cause):
    with pytest.raises(ValueError, match=cause):
        gn.Planner(GAME, X0, {"goal": 0.5}).step(states, params)


def test_a_planner_refuses_to_be_traced():
    with pytest.raises(TypeError, match="receding_horizon"):
        jax.jit(gn.Planner(GAME, X0, {"goal": 0.5}).step)([jnp.zeros(1)])


@pytest.mark.slow
def test_the_built_in_loop_takes_another_plant_and_changing_params():
    def plant(states, controls, t, p):
        return [states[0] + p["grip"] * controls[0] + p["wind"][t]]

    def schedule(t, p):
        return p | {"goal": p["goal"] * jnp.cos(t.astype(float))}

    def rolled(p):
        return (
            gn.receding_horizon(GAME, X0, p, steps=4, plant=plant, schedule=schedule)
            .x[0]
            .states.sum()
        )

    def closed_form(p):
        state = last = total = 0.0
        for t in range(4):
            last = best_plan(state, last, t, p["goal"] * np.cos(t))[0]
            total += (state := state + p["grip"] * last + p["wind"][t])
        return total

    params = {"goal": 0.8, "grip": 0.7, "wind": np.array([0.1, -0.2, 0, 0.3])}
    assert_close(
        jax.jit(jax.value_and_grad(rolled))(params), jax.value_and_grad(closed_form)(params)
    )


@pytest.mark.slow
def test_a_shifted_plan_solves_what_is_left_of_the_game():
    """With a shared state, a population and terminal rows, alone and in a batch."""
    pumps = gn.TrajectoryPopulation(
        None,
        lambda s, u, t, i, p: (u["pumps"][i, 0] - 1 - i.astype(float)) ** 2,
        ineq=lambda s, u, t, i, p: u["pumps"][i] - 1.5,
    )
    tank = gn.SharedState(
        lambda s, u, t, p: s["tank"] - u["pumps"].sum(0), initial_state=lambda p: p
    )
    game = gn.TrajectoryGame({"pumps": pumps, "tank": tank}, terminal_ineq=lambda s, p: -s["tank"])
    x0 = {"pumps": np.zeros((2, 4, 1))}
    plan = solved(game, x0, np.array([9.0]))
    later = gn.shift_plan(plan)
    assert_close(later.x["tank"].states, [4.5, 2.25, 0, 0])
    assert_close(later.multipliers.eq["pumps"][:, :3], plan.multipliers.eq["pumps"][:, 1:], 0)
    assert_close(later.multipliers.shared_ineq.terminal, 0.5)
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), plan)
    assert_close(member(gn.shift_plan(batch), 1), later, 0)

    planner, level, levels = gn.Planner(game, x0, np.array([9.0])), np.array([9.0]), []
    for _ in range(3):
        levels.append(level := level - planner.step({"tank": level}).controls["pumps"].sum())
    assert_close(levels, 9 * 0.75 ** np.arange(1, 4))
    rollout = gn.receding_horizon(game, x0, np.array([9.0]), steps=3)
    assert_close(rollout.x["tank"].states, levels)
    assert_close(rollout.x["pumps"].states, [levels] * 2)
