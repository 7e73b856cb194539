"""`stop_gradient` shapes a player's first-order condition, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, flat, needs_native_code
from jax.lax import stop_gradient

import jaxgnep as gn
from jaxgnep._program.flat import Program

COSTS = jnp.array([1.0, 2.0, 3.0])


def loss(own, total, i, a):
    return own**2 / 2 + COSTS[i] * own - stop_gradient(a - 0.1 * total) * own


def outputs(a):
    return a - 0.1 * (3 * a - 6) / 1.3 - COSTS


def member(x, i, a):
    return loss(x[0][i], x[0].sum(), i, a)


def in_a_loop(x, i, a):
    """Half of the cost in each of two passes."""
    return jax.lax.scan(lambda cost, _: (cost + member(x, i, a) / 2, None), 0.0, length=2)[0]


def carts():
    cars = gn.TrajectoryPopulation(
        lambda s, u, t, i, a: s + u,
        lambda s, u, t, i, a: loss(u[0][i, 0], u[0].sum(), i, a),
        initial_state=np.zeros((3, 1)),
    )
    return gn.TrajectoryGame([cars]), [np.zeros((3, 1, 1))]


ONES = [np.ones(3)]
MARKETS = {
    "players": (
        gn.Game([gn.Player(lambda x, a, i=i: loss(x[i], sum(x), i, a)) for i in range(3)]),
        [1.0] * 3,
    ),
    "population": (gn.Game([gn.Population(member)]), ONES),
    "loop": (gn.Game([gn.Population(in_a_loop)]), ONES),
    "sparse": (gn.Game([gn.Population(member)], sparse=True), ONES),
    "owners": (
        gn.Game([gn.Owners(lambda x, a: loss(x[0], x[0].sum(), np.arange(3), a), owner=range(3))]),
        ONES,
    ),
    "operator": (
        gn.Game(
            [gn.Operator(lambda x, a: jax.grad(lambda y: loss(y, y.sum(), ..., a).sum())(x[0]))]
        ),
        ONES,
    ),
    "aggregative": (gn.AggregativeGame(loss), ONES),
    "trajectory": carts(),
}


def kinds(*quick):
    return [pytest.param(k, marks=[] if k in quick else pytest.mark.slow) for k in MARKETS]


@pytest.mark.parametrize("kind", kinds("population", "loop", "aggregative"))
def test_the_answer_and_its_derivative(kind):
    def total(a):
        solution = gn.solve(*MARKETS[kind], a)
        return sum(getattr(x, "controls", x).sum() for x in solution.x), solution

    (found, solution), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(10.0)
    assert_close([found, slope], [outputs(10.0).sum(), 3 / 1.3])
    assert solution.stats.factorizations <= 3  # The conditions are linear.


@pytest.mark.parametrize("kind", kinds("players"))
def test_verify_holds_the_price_at_the_point(kind):
    game, x0 = MARKETS[kind]
    x = gn.solve(game, x0, 10.0).x
    assert gn.verify(game, x, 10.0).is_equilibrium
    off = gn.verify(game, jax.tree.map(lambda leaf: leaf + 1, x), 10.0)
    assert not off.passes.any()
    # Against a price that is lower by 0.3, each sells 1.3 too much.
    assert_close(off.gains, [1.3] if kind == "operator" else [1.3**2 / 2] * 3, 1e-6)


@needs_native_code
@pytest.mark.parametrize("kind", ["population", "loop"])
def test_it_is_native_code(kind):
    assert all(each.is_native for each in gn.lowerings(gn.solve, *MARKETS[kind], 10.0))


def test_sensitivity_sees_through_it():
    """Any output at all is the best at the price that it causes."""
    game = gn.Game([gn.Player(lambda x, _: x[0] ** 2 / 2 - stop_gradient(x[0]) * x[0])])
    solution = gn.solve(game, [1.0])
    assert solution.success and not gn.sensitivity(game, solution).is_unique


@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_in_a_budget(sparse):
    """Its multiplier is that of a buyer who takes the price 1 + x as given."""

    def budget(x, wealth):
        return stop_gradient(1 + x[0]) * x[0] - wealth

    game = gn.Game([gn.Player(lambda x, _: -x[0], ineq=budget, lower=0.0)], sparse=sparse)

    def found(wealth):
        solution = gn.solve(game, [1.0], wealth)
        return jnp.array([solution.x[0], solution.multipliers.ineq[0]])

    assert_close(jax.jvp(found, (6.0,), (1.0,)), [2, 1 / 3, 1 / 5, -1 / 45])


@pytest.mark.slow
def test_an_aggregative_game_whose_limit_has_one():
    game = gn.AggregativeGame(
        lambda own, total, i, _: (own - 9) ** 2 / 2,
        shared_ineq=lambda total, cap: stop_gradient(total) * total - cap,
    )
    solution = gn.solve(game, ONES, 36.0)
    assert_close([solution.x, solution.multipliers.shared_ineq], [2, 2, 2, 7 / 6])


@pytest.mark.parametrize(
    ("function", "is_held"),
    [
        (jax.nn.logsumexp, False),
        (jax.nn.log_softmax, False),
        (lambda x: jnp.linalg.solve(jnp.diag(x), x), False),
        (lambda x: stop_gradient(x), True),
        (lambda x: jax.tree.map(stop_gradient, [x]), True),
        (jax.vmap(stop_gradient), True),
        (jax.jit(lambda x: stop_gradient(x.max())), True),
    ],
)
def test_whose_it_is(function, is_held):
    steps = [step for _, step in Program.of(jax.make_jaxpr(function)(np.ones(2))).walk()]
    assert any(step.name == "stop_gradient" for step in steps)
    assert any(step.is_held for step in steps) == is_held


def test_a_bound_still_stops_its_gradient():
    game = gn.Game([gn.Player(lambda x, _: x[0], lower=lambda p: p + stop_gradient(p))])
    assert_close(flat(jax.value_and_grad(lambda p: gn.solve(game, [0.0], p).x[0])(2.0)), [4, 1])
