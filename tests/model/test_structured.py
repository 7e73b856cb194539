"""Games with structure, against the dense path and closed forms."""

from dataclasses import replace

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, flat
from oracle import scipy_judge

import jaxgnep as gn
from jaxgnep._linalg.dense import DenseJacobian
from jaxgnep._linalg.jacobian import NewtonSystem
from jaxgnep._runtime.lowered import Lowered
from jaxgnep._runtime.task import Task


def dense(game):
    shared = {"shared_ineq": game.shared_ineq, "shared_eq": game.shared_eq}
    return gn.Game(game.players, **shared, weights=game.weights)


def _uneven_trajectories():
    """Players of different sizes, with every optional part."""
    drifter = gn.TrajectoryPlayer(
        lambda s, u, t, p: (
            s + 0.3 * jnp.array([jnp.sin(s[1]) + u[0], u[0] * p["gain"] - 0.1 * jnp.float64(t)])
        ),
        lambda s, u, t, p: (s["a"][0] - s["b"][0]) ** 2 + u["a"][0] ** 2 + u["a"][0] * u["b"][1],
        terminal_cost=lambda s, p: 3 * (s["a"][1] - p["goal"]) ** 2,
        initial_state=lambda p: p["start"],
        control_bounds=(-1, lambda p: p["limit"]),
    )
    mixer = gn.TrajectoryPlayer(
        lambda s, u, t, p: 0.9 * s + u.sum() / 4,
        lambda s, u, t, p: (s["b"][0] - 3) ** 2 + u["b"] @ u["b"] + s["a"][1] * s["b"][0] / 4,
        ineq=lambda s, u, t, p: {"late": jnp.where(t > 1, u["b"][0] - 0.4, -jnp.inf)},
        initial_state=[0.2],
    )
    game = gn.TrajectoryGame(
        {"a": drifter, "b": mixer}, shared_ineq=lambda s, u, t, p: s["a"][0] + s["b"] - p["cap"]
    )
    params = {"gain": 0.8, "goal": 2.0, "start": np.array([0.1, 0.0]), "limit": 0.6, "cap": 1.9}
    return game, {"a": np.zeros((5, 1)), "b": np.zeros((5, 2))}, params


def _uneven_aggregate():
    """A pytree strategy, a nonlinear contribution and every kind of constraint."""

    def cost(own, total, i, p):
        price = jnp.exp(total / 10) @ own["use"][:2]
        return price + jnp.sum((own["use"] - p["want"][i]) ** 2) + (own["size"] - total[0] / 4) ** 2

    game = gn.AggregativeGame(
        cost,
        contribution=lambda own, i, p: own["use"][:2] + p["bend"] * own["size"] ** 2,
        ineq=lambda own, i, p: own["use"] @ own["use"] - 6,
        eq=lambda own, i, p: own["use"][2] - own["size"],
        lower=0.0,
        shared_ineq=lambda total, p: [total[0] - p["cap"], 2 * (total[0] - p["cap"])],
        shared_eq=lambda total, p: total[1] - 2,
        weights=lambda p: 1 + p["bend"] * jnp.arange(4.0),
    )
    params = {"want": np.random.default_rng(0).uniform(0, 5, (4, 3)), "bend": 0.1, "cap": 3.0}
    return game, [{"size": np.ones(4), "use": np.ones((4, 3))}], params


def _uneven_commons():
    """A population and a player with no state of its own steer one, under every kind of term."""
    crew = gn.TrajectoryPopulation(
        lambda s, u, t, i, p: s + jnp.tanh(u) / 2,
        lambda s, u, t, i, p: (s["lake"][0] - p["wish"][i]) ** 2 + u["crew"][i] @ u["crew"][i],
        initial_state=lambda p: p["wish"][:, None] * jnp.ones((1, 2)) / 4,
        change_cost=lambda change, t, i, p: p["wish"][i] * change @ change,
        initial_control=lambda p: p["wish"] / 10,
        eq=lambda s, u, t, i, p: u["crew"][i, 0] - 2 * u["crew"][i, 1],
        terminal_ineq=lambda s, i, p: s["crew"][i] + s["lake"] - 2,
        state_bounds=(None, 0.8),
    )
    guard = gn.TrajectoryPlayer(
        None,
        lambda s, u, t, p: jnp.sum(u["guard"] ** 2) + s["lake"][1] ** 2,
        terminal_eq=lambda s, p: s["lake"][1] - 0.1,
    )
    lake = gn.SharedState(
        lambda s, u, t, p: 0.8 * jnp.sin(s["lake"]) + u["guard"] + (u["crew"] * s["crew"]).sum(0),
        initial_state=[0.1, 0.2],
    )
    game = gn.TrajectoryGame(
        {"crew": crew, "guard": guard, "lake": lake},
        shared_ineq=lambda s, u, t, p: s["lake"][0] + u["crew"][0, 0] / 4 - p["cap"],
        shared_eq=lambda s, u, t, p: u["guard"][0] - u["crew"][1, 1] / 2,
        terminal_ineq=lambda s, p: s["crew"].sum() - 5,
        weights=lambda p: {"crew": p["wish"], "guard": 0.7},
    )
    params = {"wish": np.array([1.0, 1.5]), "cap": 0.4}
    return game, {"crew": np.zeros((2, 4, 2)), "guard": np.zeros((4, 2))}, params


def _hourly_aggregate(totals):
    """Each member's own block is diagonal. The total is one for each hour, or one in all."""

    hourly = np.array([4.0, 9, 14])

    def cost(own, total, i, p):
        return jnp.sum(jnp.exp(total / 20) * own + (own - p["want"][i]) ** 2)

    game = gn.AggregativeGame(
        cost,
        contribution=lambda own, i, p: totals(own * (1 + p["want"][i] / 9)),
        ineq=lambda own, i, p: jnp.stack([own @ own - 14, own[0] - own[1] - 1]),
        eq=lambda own, i, p: own.sum() - 3 - p["want"][i, 0] / 4,
        lower=0.0,
        shared_ineq=lambda total, p: [
            total - p["cap"] * totals(hourly),
            totals(hourly) / 9 - total,
        ],
        weights=lambda p: 1 + p["want"][:, 0],
    )
    want = np.random.default_rng(0).uniform(0, 5, (4, 3))
    return game, [np.ones((4, 3))], {"want": want, "cap": 1.0}


CASES = {
    "trajectory": _uneven_trajectories(),
    "commons": _uneven_commons(),
    "aggregative": _uneven_aggregate(),
    "diagonal": _hourly_aggregate(lambda hours: hours),
    "diagonal, one total": _hourly_aggregate(lambda hours: hours[0] + hours[2] / 100),
}
each_structure = pytest.mark.parametrize(("game", "x0", "params"), CASES.values(), ids=CASES)


@each_structure
def test_the_linear_algebra_is_that_of_the_dense_path(game, x0, params):
    @jax.jit
    def both(key):
        lowered = Lowered(Task.of(game, x0, jax.device_put(params)))
        plain = Lowered(replace(lowered.task, game=dense(game))).problem
        n, m = plain.lower.size, plain.is_equality.size
        x, rows = jax.random.uniform(key, (5, n)), jax.random.uniform(key, (3, m))
        results = []
        for problem in (lowered.problem, plain):
            values, jacobian = problem.linearize(x[0], rows[0])
            step, _ = jacobian.solve(NewtonSystem(*x[1:], *rows[1:]))
            matrices = jax.tree.leaves(DenseJacobian.of(jacobian, x.dtype))
            results.append([values, matrices, jacobian.diagonal(), step])
        return results

    assert_close(*both(jax.random.key(0)), 1e-10)


@pytest.mark.slow
@each_structure
def test_solutions_and_derivatives_are_those_of_the_dense_path(game, x0, params):
    solution = gn.solve(game, x0, params)
    assert flat(solution.multipliers.shared_ineq).max() > 0.01
    assert gn.solve(game, solution, params).stats.factorizations <= 1
    start = jax.tree.map(jnp.zeros_like, solution.x)

    def outputs(game, start):
        return lambda params: gn.solve(game, start, params).x

    expected, x = jax.jit(
        jax.jacfwd(lambda p: (outputs(dense(game), start)(p),) * 2, has_aux=True)
    )(params)
    assert_close(solution.x, x, 1e-6)
    for mode in (jax.jacfwd, jax.jacrev):
        assert_close(jax.jit(mode(outputs(game, x0)))(params), expected, 1e-6)


@pytest.mark.slow
@each_structure
def test_verify_and_batches(game, x0, params):
    caps = params["cap"] * np.array([1, 0.9, 1.1])
    axes = (None, {name: 0 if name == "cap" else None for name in params})
    batch = gn.solve_batch(
        game, x0, params | {"cap": caps}, in_axes=axes, devices=jax.devices()[:1]
    )
    own, tighter = (jax.tree.map(lambda leaf, k=k: leaf[k], batch.x) for k in range(2))
    assert gn.verify(game, own, params).is_equilibrium
    found = gn.verify(game, tighter, params)
    assert not found.is_equilibrium
    assert_close(found.gains, gn.verify(dense(game), tighter, params).gains, 1e-6)


def test_a_large_population_has_the_exact_nash_equilibrium():
    """In a Cournot market of n firms each makes 1 / (n + 1), where price takers make 1 / n."""
    game = gn.AggregativeGame(lambda own, total, i, _: own * (total - 1e4), lower=0.0)
    for dtype, error in (np.float64, 1e-7), (np.float32, 1e-2):
        x0 = [np.ones(20_000 if dtype is np.float64 else 100, dtype)]
        assert_close(gn.solve(game, x0).x, x0[0] * 1e4 / (len(x0[0]) + 1), error)


@pytest.mark.slow
def test_charging():
    game, x0, params = gn.games.charging(12)
    solution = gn.solve(game, x0, params)
    assert solution.multipliers.shared_ineq.max() > 1e-3
    rates = replace(game.players[0], upper=params["rate"][:, None])
    judge = scipy_judge(gn.Game([rates], shared_ineq=game.shared_ineq), jax.device_put(params))
    assert np.max(judge(solution.x)) < 1e-7


@pytest.mark.slow
def test_power_allocation():
    game, x0, params = gn.games.power_allocation(4, 5, seed=1)
    assert np.max(scipy_judge(game, jax.device_put(params))(gn.solve(game, x0, params).x)) < 1e-7


@pytest.mark.slow
def test_array_games_are_differentiable_in_their_arrays():
    def first_probability(payoff):
        row, column = jnp.eye(2), jnp.array([[0, payoff], [1, 0]])
        return gn.solve(gn.games.finite(2), np.full((2, 2), 0.5), [row, column]).x[0][0]

    assert_close(jax.value_and_grad(first_probability)(3.0), [1 / 4, -1 / 16])
    game, matrix = gn.games.linear_quadratic([1, 2]), np.eye(3) + np.diag([0.5, 0], 1)

    def outputs(p):
        return jnp.concatenate(gn.solve(game, [[0], [0, 0]], gn.games.LinearQuadratic(matrix, p)).x)

    assert_close(jax.jacrev(outputs)(np.ones(3)), -np.linalg.inv(matrix))


def lane_changes(horizon, count):
    instances = [gn.games.lane_change(horizon, seed=k, level=k % 2) for k in range(count)]
    return *instances[0][:2], jax.tree.map(lambda *a: np.stack(a), *(i.params for i in instances))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*solves failed")
@pytest.mark.parametrize("horizon", [10, 30, 50, "by hand"])
def test_lane_change(horizon):
    by_hand = families.lane_change_by_hand()
    game, x0, params = lane_changes(30 if horizon == "by hand" else horizon, 200)
    if horizon == "by hand":
        found = gn.solve_batch(by_hand, [np.stack(x0)], params["starts"], tol=1e-6)
        controls = found.x[0]
    else:
        found = gn.solve_batch(game, x0, params, tol=1e-6)
        controls = np.stack([player.controls for player in found.x], axis=1)
    assert found.success[::2].mean() >= 0.98 and found.success[1::2].mean() >= 0.98
    for k in np.flatnonzero(found.success)[:2]:
        assert np.max(scipy_judge(by_hand, jnp.array(params["starts"][k]))([controls[k]])) < 1e-5


def test_three_unicycles_merge():
    game, x0, params = gn.games.merging(25)
    solution = gn.solve(game, x0, params)
    positions = np.stack([player.states[:, :2] for player in solution.x])
    gaps = np.linalg.norm(positions - np.roll(positions, 1, axis=0), axis=2)
    assert gaps.min() == pytest.approx(1.5, abs=1e-6) and np.abs(positions[:, -1, 1]).max() < 1.5


@pytest.mark.slow
def test_walkers_whose_positions_cost_nothing_pass_each_other():
    """Some of these starts lead to a saddle, at which the two stand nose to nose."""
    goals = np.array([[2.0, 0.0], [0.0, 0.0]])

    def walker(k):
        return gn.TrajectoryPlayer(
            lambda state, control, t, _: state + 0.1 * control,
            lambda states, controls, t, _: jnp.sum(controls[k] ** 2),
            terminal_cost=lambda states, _: 100 * jnp.sum((states[k] - goals[k]) ** 2),
            initial_state=lambda starts: starts[k],
            control_bounds=(-3, 3),
        )

    def apart(states, controls, t, _):
        return 0.25 - jnp.sum((states[0] - states[1]) ** 2)

    game, rng = (
        gn.TrajectoryGame([walker(0), walker(1)], shared_ineq=apart),
        np.random.default_rng(0),
    )
    for _ in range(40):
        starts = np.array([[0, 0.1], [2, 0]]) + 0.1 * rng.normal(size=(2, 2))
        first, second = gn.solve(game, [np.zeros((20, 2))] * 2, starts, throw=True).x
        assert np.linalg.norm(first.states - second.states, axis=1).min() > 0.5 - 1e-7
        assert_close([first.states[-1], second.states[-1]], goals, 0.15)


@pytest.mark.slow
def test_a_trajectory_moves_on_from_a_saddle():
    player = gn.TrajectoryPlayer(
        lambda s, u, t, _: s + u,
        lambda s, u, t, _: u[0][0] ** 2,
        terminal_cost=lambda s, _: (s[0][0] ** 2 - 1) ** 2,
        initial_state=[0.0],
    )
    final = gn.solve(gn.TrajectoryGame([player]), [np.zeros((4, 1))]).x[0].states[-1]
    assert_close(final**2, 7 / 8, 1e-6)


@pytest.mark.usefixtures("by_xla")
def test_the_program_does_not_grow_with_the_horizon():
    def lines(horizon):
        game, x0, params = gn.games.merging(horizon)
        return jax.jit(lambda p: gn.solve(game, x0, p)).lower(params).as_text().count("\n")

    assert lines(2000) <= 1.01 * lines(20)


@pytest.mark.slow
def test_receding_horizon_follows_the_closed_form_and_has_its_derivative():
    """With one stage, each step goes `1 / (1 + effort)` of the way to a moving target."""
    player = gn.TrajectoryPlayer(
        lambda s, u, t, p: s + u,
        lambda s, u, t, p: (s[0][0] - t.astype(float)) ** 2 + p["effort"] * u[0][0] ** 2,
        initial_state=lambda p: p["start"],
    )
    game = gn.TrajectoryGame([player])

    def rolled(p):
        return gn.receding_horizon(game, [np.zeros((1, 1))], p, steps=5).x[0].states.sum()

    def closed_form(p):
        states = [p["start"][0]]
        for t in range(5):
            states.append(states[-1] + (t - states[-1]) / (1 + p["effort"]))
        return sum(states[1:])

    params = {"effort": 2.0, "start": np.array([3.0])}
    assert_close(
        jax.jit(jax.value_and_grad(rolled))(params), jax.value_and_grad(closed_form)(params)
    )


@pytest.mark.slow
def test_receding_horizon_starts_warm_and_keeps_the_cars_apart():
    game, x0, params = gn.games.lane_change(15)
    params["starts"][:, 1] = [5, 4.5]
    params["starts"][:, 0] = [1, 3.2]
    rollout = gn.receding_horizon(game, x0, params, steps=40)
    first, second = (car.states[:, :2] for car in rollout.x)
    assert np.linalg.norm(first - second, axis=1).min() == pytest.approx(2, abs=1e-6)
    cold, *warm = rollout.stats.factorizations.tolist()
    assert np.median(warm) < cold


def test_the_dense_path_refuses_at_once():
    firms = gn.Population(lambda x, i, _: x[0][i] * (x[0].sum() - 1))
    with pytest.raises(ValueError, match="480 GB.*AggregativeGame.*dense_limit=100000"):
        gn.solve(gn.Game([firms]), [np.zeros(100_000)])
    with pytest.raises(ValueError, match="dense_limit=3"):
        gn.solve(gn.Game([firms], dense_limit=2), [np.zeros(3)])
    with pytest.raises(ValueError, match="default solver"):
        gn.solve(*gn.games.charging(1000), solver=gn.ALM())
    assert_close(gn.solve(gn.Game([firms], dense_limit=3), [np.zeros(3)]).x, [0.25] * 3)


@pytest.mark.parametrize(
    ("change", "start", "cause"),
    [
        ({}, np.zeros(5), "controls, of shape"),
        ({}, np.zeros((4, 2)), "different horizons"),
        ({"dynamics": lambda s, u, t, p: u}, np.zeros((5, 2)), "`dynamics` of player 'b' returns"),
        ({"stage_cost": lambda s, u: 0}, None, "`stage_cost` of player 'b' must be a function"),
        ({"initial_state": 1.0}, np.zeros((5, 2)), "must be a vector"),
        ({"state_bounds": 1.0}, None, "must be a pair"),
    ],
)
def test_bad_trajectories(change, start, cause):
    game, x0, params = CASES["trajectory"]
    with pytest.raises((TypeError, ValueError), match=cause):
        changed = gn.TrajectoryGame(game.agents | {"b": replace(game.agents["b"], **change)})
        gn.solve(changed, x0 | {"b": start}, params)
