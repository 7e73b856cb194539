"""Games with kinks, solved as they are written."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, compilations, flat, member, solved
from kinked import FAMILIES, outcomes, soft

import jaxgnep as gn

slow = pytest.mark.slow


def alone(objective, **rest):
    return gn.Game([gn.Player(lambda x, p: jnp.sum(objective(x[0], p)), **rest)])


def firm(i, money=1.0, goods=1.0):
    def loss(x, p):
        own, total = x[i] / goods, (x[0] + x[1]) / goods
        return money * (own * (p["cost"][i] - 20 + total) + 3 * jnp.maximum(own - p["tier"], 0))

    return gn.Player(loss, lower=0.0)


TIERED = gn.Game([firm(0), firm(1)])
MARKET = {"cost": np.array([4.0, 8.0]), "tier": 5.0}


@pytest.mark.parametrize(("cost", "outputs"), [([4, 8], [5, 3.5]), ([4, 5], [5, 5])])
def test_firms_stop_at_a_tier(cost, outputs):
    found = solved(TIERED, [0.0, 0.0], MARKET | {"cost": np.array(cost, float)})
    assert_close(found.x, outputs, 1e-9)
    assert flat(found.multipliers).size == 4 and found.stats.factorizations < 30
    assert_close(solved(TIERED, [0.0, 0.0], MARKET | {"tier": 9.0}).x, [20 / 3, 8 / 3])


def test_what_a_kink_holds_moves_with_it():
    slopes = jax.jacobian(lambda p: jnp.stack(gn.solve(TIERED, [0.0, 0.0], p).x))(MARKET)
    assert_close(slopes["tier"], [1, -0.5], 1e-9)
    assert_close(slopes["cost"], [[0, 0], [0, -0.5]], 1e-9)


@slow
def test_a_batch_has_derivatives_of_any_order_on_and_off_the_kink():
    def profit(tier):
        x = gn.solve(TIERED, [0.0, 0.0], MARKET | {"tier": tier}).x
        return x[0] * x[1]

    assert_close(jax.vmap(jax.hessian(profit))(np.array([5.0, 9.0])), [-1, 0])

    def outputs(tiers):
        markets = {"cost": np.tile(MARKET["cost"], (2, 1)), "tier": tiers}
        return gn.solve_batch(TIERED, [0.0, 0.0], markets).x[0].sum()

    assert_close(jax.grad(outputs)(np.array([5.0, 9.0])), [1, 0])


@slow
@pytest.mark.parametrize(("money", "goods"), [(1e9, 1e-4), (1e-7, 1e6)])
def test_units_do_not_matter(money, goods):
    game = gn.Game([firm(0, money, goods), firm(1, 1 / money, goods)])
    assert_close(flat(solved(game, [0.0, 0.0], MARKET).x) / goods, [5, 3.5])


@slow
def test_a_start_on_the_kink_still_has_the_right_derivative():
    """Autodiff's slope on this kink is the one that balances the gradient."""
    game = alone(lambda x, p: (x - p) ** 2 / 2 + jnp.maximum(x, 0))
    assert_close(jax.grad(lambda p: gn.solve(game, [0.0], p).x[0])(0.5), 0)


@slow
def test_a_budget_on_the_one_norm():
    game = alone(lambda x, p: (x - p) ** 2, ineq=lambda x, _: jnp.abs(x[0]).sum() - 1)
    found = solved(game, [np.zeros(2)], np.array([2.0, 0.5]))
    assert_close((found.x, found.multipliers.ineq), [1, 0, 2])


@slow
def test_an_empty_budget_is_infeasible():
    game = alone(lambda x, _: (x - 2) ** 2, ineq=lambda x, _: jnp.abs(x[0] - 1).sum() + 1)
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        gn.solve(game, [np.zeros(2)])


@slow
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_the_apex_of_a_cone(start):
    game = alone(
        lambda x, _: jnp.sum((x[:2] - np.array([3.0, 4.0])) ** 2) / 2 + 6 * x[2],
        ineq=lambda x, _: jnp.linalg.norm(x[0][:2]) - x[0][2],
    )
    assert_close(solved(game, [np.full(3, start)]).x, np.zeros(3))


def test_a_squared_norm_has_no_kink():
    game = alone(lambda x, goal: jnp.linalg.norm(x - goal) ** 2)
    assert_close(
        jax.jacobian(lambda g: gn.solve(game, [np.ones(2)], g).x[0])(np.zeros(2)), np.eye(2)
    )


def _in_a_scan(x):
    return jax.lax.scan(lambda total, v: (total + jnp.abs(v), None), 0.0, x)[0]


@slow
@pytest.mark.parametrize(
    "size",
    [
        lambda x: jax.nn.relu(x) + jax.nn.relu(-x),
        lambda x: -jnp.minimum(x, -x),
        lambda x: 2 * jax.lax.clamp(0.0, x, 1e20) - x,
        lambda x: 2 * jnp.clip(x, 0, jnp.inf) - x,
        lambda x: -jnp.stack([x, -x, jnp.full(3, jnp.inf)]).min(axis=0),
        lambda x: jnp.linalg.norm(x[:, None], axis=1, keepdims=True),
        lambda x: jnp.sqrt((0.6 * x) ** 2 + (0.8 * x) ** 2),
        jax.checkpoint(jnp.abs),
        _in_a_scan,
    ],
)
def test_every_way_to_write_an_absolute_value(size):
    goal = np.array([3.0, 0.4, -0.7])
    game = alone(lambda x, p: jnp.sum((x - p) ** 2) / 2 + jnp.sum(size(x)))
    assert_close(solved(game, [np.ones(3)], goal).x, soft(goal, 1))


@slow
def test_a_price_taker_stops_at_its_tier():
    def loss(x, _):
        price = jax.lax.stop_gradient(jnp.maximum(10 - x, 1))
        return x * (4 - price) + 3 * jnp.maximum(x - 5, 0)

    assert_close(solved(alone(loss, lower=0.0), [0.0]).x, 5)


@slow
def test_a_kink_beside_a_reverse_rule_and_one_of_a_held_value():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (square(x), x), lambda x, cotangent: (2 * x * cotangent,))

    def loss(x, p):  # The tier is at p less a half of x, and the player takes it as given.
        return square(x - p) / 2 + jnp.abs(x - p + jax.lax.stop_gradient(x) / 2)

    found = jax.value_and_grad(lambda p: gn.solve(alone(loss), [3.0], p).x[0])(1.5)
    assert_close(found, [1, 2 / 3])


@slow
def test_a_nested_solve_is_no_step_function(by_xla):
    inner = alone(lambda x, p: (x - p) ** 2, lower=0.0)
    outer = alone(lambda x, _: (gn.solve(inner, [1.0], x).x[0] - 2) ** 2)
    assert jax.eval_shape(lambda: gn.solve(outer, [1.0])).x[0].shape == ()


@slow
def test_a_kink_in_an_equality():
    """A battery stores 0.8 of what it buys, and sells what it has at par."""
    game = alone(
        lambda x, p: (x[0] - p) ** 2 / 2 - x[1],
        eq=lambda x, _: x[0][1] - jnp.minimum(0.8 * x[0][0], x[0][0]),
    )
    found = gn.solve_batch(game, [np.ones(2)], np.array([-3.0, -0.9, 1.0]), throw=True)
    assert_close(found.x, [[-2, -2], [0, 0], [1.8, 1.44]])


@slow
def test_no_player_is_left_on_a_concave_kink():
    """The second variable needs the lifted problem, and the first could then rest at zero."""
    game = alone(lambda x, p: (x - p) ** 2 / 2 + np.array([-1.0, 1.0]) * jnp.abs(x))
    goals = np.random.default_rng(0).uniform(-0.9, 0.9, (50, 2)) * (np.arange(50) > 0)[:, None]
    (x,) = gn.solve_batch(game, [np.zeros(2)], goals, throw=True).x
    assert_close([np.abs(x[:, 0] - goals[:, 0]), x[:, 1]], [np.ones(50), np.zeros(50)])


@slow
def test_a_kink_can_hold_a_player_whose_cost_is_otherwise_concave():
    game = alone(lambda x, _: 3 * jnp.abs(x - 1) - x**2 / 2, lower=-1.0, upper=2.5)
    assert_close((found := solved(game, [0.7])).x, 1)
    assert gn.verify(game, found).is_equilibrium


@slow
def test_verify_accepts_a_convex_kink_and_nothing_near_it():
    assert gn.verify(TIERED, solved(TIERED, [0.0, 0.0], MARKET), MARKET).is_equilibrium
    assert gn.verify(TIERED, [5.0, 3.5], MARKET).is_equilibrium
    assert_close(gn.verify(TIERED, [4.0, 4.0], MARKET).gains, [3, 0], 1e-6)
    assert_close(gn.best_response(TIERED, [1.0, 4.0], MARKET, player=0).strategy, 5, 1e-6)


@slow
@pytest.mark.parametrize("corner", [jnp.abs, jax.nn.relu, lambda x: -jnp.minimum(x, 0)])
def test_verify_rejects_a_concave_kink(corner):
    verdict = gn.verify(alone(lambda x, _: x**2 / 2 - corner(x)), [0.0])
    assert not verdict.is_equilibrium
    assert_close(verdict.gains, 0.5, 1e-6)


@slow
def test_the_derivative_on_a_kink_is_unique():
    assert gn.sensitivity(TIERED, solved(TIERED, [0.0, 0.0], MARKET), MARKET).is_unique


@slow
def test_both_phases_share_the_steps_and_the_history():
    found = gn.solve(TIERED, [0.0, 0.0], MARKET, history=True)
    assert found.history.residuals.largest[found.history.length - 1] <= 1e-8
    most = int(found.stats.inner_steps) - 3
    with pytest.warns(RuntimeWarning, match="Step limit"):
        short = gn.solve(TIERED, [0.0, 0.0], MARKET, solver=gn.AcceleratedALM(max_steps=most))
    assert short.stats.inner_steps == most


def test_a_harmless_kink_costs_no_step_and_no_second_program():
    def game(guard):
        return alone(lambda x, _: x - 2 * jnp.log(guard(x)), lower=0.0)

    plain = solved(game(lambda x: x), [1.0])
    with compilations() as programs:
        guarded = solved(game(lambda x: jnp.maximum(x, 1e-9)), [1.0])
    assert_close(guarded.x, 2)
    assert guarded.stats.inner_steps == plain.stats.inner_steps and len(programs) == 1


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: jax.nn.logsumexp(x) + jax.nn.softmax(x)[0],
        lambda x: jax.nn.relu(np.ones((64, 64)) @ jax.nn.relu(np.ones((64, 3)) @ x)).sum(),
    ],
    ids=["logsumexp", "a wide network"],
)
def test_what_is_never_lifted(cost):
    game = alone(lambda x, p: cost(x) + jnp.sum((x - p) ** 2))
    names = {each.part for each in gn.lowerings(lambda p: gn.solve(game, [np.ones(3)], p), 1.0)}
    assert "solve" in names and "kinks" not in names


@pytest.mark.parametrize(
    ("name", "step"),
    [("`round`", jnp.round), ("`floor`", jnp.floor), ("`sign`", jnp.sign)],
)
def test_a_step_function_is_named_with_its_line(name, step):
    def cost(x, _):
        return (step(x) - 3) ** 2

    line = inspect.getsourcelines(cost)[1] + 1
    with pytest.warns(UserWarning, match=rf"{name}, at .*test_kinks.py:{line}\. It is a step"):
        jax.eval_shape(lambda: gn.solve(alone(cost), [0.3]))


@pytest.mark.parametrize(
    ("cost", "warns"),
    [
        (lambda x: x**2 + 5.0 * (x > 1).astype(x.dtype), True),
        (lambda x: x**2 + jnp.where(x > 1, 5.0, 0.0), True),
        (lambda x: x * x.astype(int).astype(x.dtype), True),
        (lambda x: jnp.sign(x) * x**3, False),
        (lambda x: jnp.where(x > 0, x**3, 0), False),
        (lambda x: jnp.interp(x, np.arange(3.0), np.array([1.0, 0.0, 2.0])), False),
        (lambda x: jnp.arange(9.0)[jnp.floor(x).astype(int)] + (x - jnp.floor(x)), False),
    ],
)
def test_only_a_jump_is_warned_of(cost, warns, recwarn):
    jax.eval_shape(lambda: gn.solve(alone(lambda x, _: cost(x)), [0.3]))
    assert any("step function" in str(each.message) for each in recwarn) == warns


@slow
@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (lambda x: 3 * jnp.sort(x)[-1], "`sort`.*k largest"),
        (lambda x: 3 * jnp.where(x[0] > x[1], x[0], x[1]), "`where`.*jnp.maximum"),
    ],
)
def test_a_stall_names_the_corner_that_cannot_be_lifted(cost, words):
    game = alone(lambda x, _: jnp.sum((x - np.array([1.0, 2.0])) ** 2) / 2 + cost(x))
    with pytest.raises(RuntimeError, match=f"(?s)Stalled at a kink.*{words}") as caught:
        solved(game, [np.zeros(2)])
    assert "test_kinks.py:" in str(caught.value)


@slow
@pytest.mark.parametrize(("dtype", "allowed"), [(np.float64, 1e-7), (np.float32, 1e-3)])
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "value at risk"])
@pytest.mark.filterwarnings("ignore:.*solves failed")
def test_seeded_games_agree_with_their_slack_forms(name, dtype, allowed):
    found, errors = outcomes(FAMILIES[name], 1000, dtype)
    assert found.success.sum() >= 990 and errors[found.success].max() <= allowed


@slow
def test_firms_that_fear_the_worst_scenarios():
    found, errors = outcomes(FAMILIES["value at risk"], 10)
    assert found.success.all() and errors.max() <= 1e-8
    assert member(found, 0).x[0]["output"].shape == (3, 50)


@slow
def test_every_success_of_a_network_is_a_local_equilibrium():
    """Each firm has one variable, so its cost's values on either side are the whole test."""
    rng = np.random.default_rng(0)
    first, second, last = (rng.normal(0, 0.5, shape) for shape in [(16, 4), (16, 16), (4, 16)])
    offsets, costs = rng.normal(0, 1, (2, 16)), rng.uniform(0, 5, (300, 4))

    def loss(x, i, costs):
        hidden = jax.nn.relu(second @ jax.nn.relu(first @ x[0] + offsets[0]) + offsets[1])
        return x[0][i] * (costs[i] - 10 + x[0].sum()) + (last @ hidden)[i]

    def least_slope(x, costs):
        def slope(i, step):
            moved = x.at[i].set(jnp.maximum(x[i] + step, 0))
            return (loss([moved], i, costs) - loss([x], i, costs)) / jnp.abs(step)

        return jax.vmap(slope)(jnp.tile(jnp.arange(4), 2), np.repeat([1e-6, -1e-6], 4)).min()

    game = gn.Game([gn.Population(loss, lower=0.0)])
    found = jax.jit(lambda costs: gn.solve_batch(game, [np.ones(4)], costs))(costs)
    assert found.success.sum() > 200  # Others may have no equilibrium.
    assert jax.vmap(least_slope)(found.x[0], costs)[found.success].min() > -1e-4


@slow
def test_the_apex_of_a_long_vector():
    goals = np.random.default_rng(0).normal(size=(50, 50))
    game = alone(lambda x, p: jnp.sum((x - p) ** 2) / 2 + 7 * jnp.linalg.norm(x))
    kept = np.maximum(1 - 7 / np.linalg.norm(goals, axis=1, keepdims=True), 0)
    assert_close(gn.solve_batch(game, [np.ones(50)], goals, throw=True).x, kept * goals)


def _of_tiers(tiers, solve):
    return jax.vmap(lambda tier: solve(TIERED, [0.0, 0.0], MARKET | {"tier": tier}).x[0])(tiers)


@slow
def test_on_each_device_of_a_mesh():
    mesh, rows = jax.sharding.Mesh(jax.devices(), "games"), jax.sharding.PartitionSpec("games")
    each = jax.shard_map(lambda t: _of_tiers(t, gn.solve), mesh=mesh, in_specs=rows, out_specs=rows)
    tiers = np.array([5.0, 9.0])
    assert_close(jax.jit(jax.value_and_grad(lambda t: each(t).sum()))(tiers), [5 + 20 / 3, 1, 0])


@slow
def test_a_batch_that_xla_compiles(by_xla):
    markets = {"cost": np.tile(MARKET["cost"], (3, 1)), "tier": np.array([5.0, 9.0, 5.5])}
    assert_close(gn.solve_batch(TIERED, [0.0, 0.0], markets).x[0], [5, 20 / 3, 5.5])


@slow
def test_a_search_for_equilibria_finds_the_one_on_the_kink():
    found = gn.find_equilibria(TIERED, np.array([[0.0, 0.0], [9.0, 9.0]]), MARKET)
    assert_close([each.x for each in found.solutions], [5, 3.5])
