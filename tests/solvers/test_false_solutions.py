"""Points where a gradient has faded: the solver goes on from them, and `verify` rejects them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, solved
from scipy.special import lambertw

import jaxgnep as gn


def _logit_loss(x, cost):
    appeal = jnp.exp(1 - x[0])
    return (cost - x[0]) @ appeal / (1 + appeal.sum())


LOGIT, COST = gn.Game([gn.Player(_logit_loss, lower=0.0)]), np.array([1.0, 3.0])
PRICES = COST + 1 + lambertw(np.exp(-COST).sum()).real


@pytest.mark.parametrize("start", [[5, 5], [0, 0], [25.7, 4.05], [60, 100], [2, 900]])
def test_logit_prices_come_back_from_where_nobody_buys(start):
    assert_close(solved(LOGIT, [start], COST).x, PRICES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*failed")
@pytest.mark.parametrize("limit", [13, 1000])
def test_a_price_at_which_demand_underflows_is_no_solution(limit):
    """In float32 the second is such a price. The shorter solve ends while it checks that."""
    solver = gn.AcceleratedALM(max_steps=limit)
    found = gn.solve(LOGIT, [np.float32([60, 100])], np.float32(COST), solver=solver)
    assert bool(found.success) == np.allclose(found.x[0], PRICES, atol=1e-2)


@pytest.mark.parametrize("first", [10, 25.7, 100, 1e3, 1e6])
def test_verify_rejects_a_price_that_has_run_off(first):
    point = [np.array([first, 4 + lambertw(np.exp(-3)).real])]  # The second is a best response.
    found = gn.verify(LOGIT, point, COST)
    assert not found.is_equilibrium and not found.gains[0] < 0.2
    assert gn.verify(LOGIT, [PRICES], COST).is_equilibrium


SATURATING = gn.Game(
    [
        gn.Player(
            lambda x, p: p["b"] @ x[0] ** -p["power"] / p["power"],
            ineq=lambda x, p: x[0].sum() - p["budget"],
            lower=0.0,
        )
    ]
)


@pytest.mark.parametrize(
    ("dtype", "power", "budget", "stop"),
    [
        (np.float64, 3.0, 1e4, [1245, 1255]),
        (np.float64, 6.0, 1e7, [1e3, 1e3]),
        (np.float32, 2.0, 1e3, [344, 344]),
    ],
)
def test_a_saturating_utility_spends_its_budget(dtype, power, budget, stop):
    b = np.array([1, 0.96], dtype)
    params, shares = {"b": b, "power": power, "budget": budget}, b ** (1 / (1 + power))
    solution = solved(SATURATING, [np.ones(2, dtype)], params)
    assert_close(solution.x[0] / budget, shares / shares.sum(), np.finfo(dtype).eps ** 0.5)
    assert gn.verify(SATURATING, solution, params).is_equilibrium
    assert not gn.verify(SATURATING, [np.array(stop, dtype)], params).is_equilibrium


def _peak(x):
    return x[0] * jnp.exp(-(((np.linspace(1, 2, 100) - x[1]) / x[2]) ** 2) / 2)


@pytest.mark.slow
def test_a_fit_to_tiny_data():
    game = gn.Game([gn.Player(lambda x, data: jnp.sum((_peak(x[0]) - data) ** 2))])
    for height in (1e-8, 1.0, 1e8):
        truth, start = np.array([1.2 * height, 1.4, 0.11]), np.array([1.5 * height, 1.6, 0.2])
        solution = solved(game, [start], _peak(truth))
        assert_close(np.abs(solution.x[0]) / truth, np.ones(3))
        assert gn.verify(game, solution, _peak(truth)).is_equilibrium
        assert not gn.verify(game, [start], _peak(truth)).is_equilibrium


@pytest.mark.parametrize(("dtype", "largest"), [(np.float32, 4), (np.float64, 10)])
def test_a_cost_that_a_multiplier_cancels_hides_no_error(dtype, largest):
    player = gn.Player(
        lambda x, c: c * x[0].sum() + x[0][0] ** 2 + 3 * x[0][1] ** 2,
        eq=lambda x, _: x[0].sum() - 1,
    )
    game, eps = gn.Game([player]), np.finfo(dtype).eps
    for cost in np.logspace(0, largest, largest + 1, dtype=dtype):
        found = solved(game, [np.zeros(2, dtype)], cost).x
        assert_close(found, [0.75, 0.25], max(eps**0.5, 3 * eps * cost))


ENTROPY = gn.Game([gn.Player(lambda x, c: x[0] * (jnp.log(x[0]) - 1 + c), lower=0.0)])


@pytest.mark.parametrize("cost", [1.0, 25.0, 60.0])
def test_an_entropy_is_no_wall(cost):
    solution = solved(ENTROPY, [1.0], cost)
    assert_close(jnp.log(solution.x[0]), -cost)
    assert solution.multipliers.lower[0] == 0
    assert_close(_entropy_slope(cost), -1.0)


_entropy_slope = jax.jit(jax.grad(lambda c: jnp.log(gn.solve(ENTROPY, [1.0], c).x[0])))


def test_discounted_stages_are_solved_to_their_own_size():
    planner = gn.TrajectoryPlayer(
        lambda k, c, t, _: 3 * k**0.3 - c,
        lambda ks, cs, t, _: -(0.9 ** jnp.float64(t)) * jnp.log(cs[0][0]),
        initial_state=np.ones(1),
        state_bounds=(0, None),
        control_bounds=(0, None),
    )
    found = solved(gn.TrajectoryGame([planner]), [np.ones((160, 1))]).x[0].controls
    capital, expected = 1.0, []
    for t in range(160):
        expected.append(3 * capital**0.3 * (1 - 0.27) / (1 - 0.27 ** (160 - t)))
        capital = 3 * capital**0.3 - expected[-1]
    assert_close(found, expected, 1e-6)


@pytest.mark.slow
def test_degenerate_solutions_still_count():
    """A flat minimum at zero and one at one, a continuum, and a linear player at a tie."""

    def cost(x, _):
        a, b, c, d, e = x[0]
        return a**4 + (b - 1) ** 4 + (c + d - 1) ** 2 + (x[1] - 0.1) * e

    game = gn.Game([gn.Player(cost), gn.Player(lambda x, _: (3 * x[1] - 0.3) ** 2)])
    solution = solved(game, [np.full(5, 3.0), 0.1])
    a, b, c, d, _ = solution.x[0]
    assert_close([a, b, c + d], [0.0, 1.0, 1.0], 1e-4)
    assert gn.verify(game, solution).is_equilibrium
    assert gn.verify(game, [[0, 1, 7, -6, 2], 0.1]).is_equilibrium
    assert not gn.verify(game, [[0, 1, 7, -6, 2], 0.11]).is_equilibrium


def test_a_saddle_with_no_way_out_is_no_success():
    """The first player wants to match the second, who wants to be far from it."""
    first = gn.Player(lambda x, _: (x[0] - x[1]) ** 2, lower=-1, upper=1)
    second = gn.Player(lambda x, _: -((x[0] - x[1]) ** 2))
    with pytest.warns(RuntimeWarning, match="Stalled|Diverged|Step limit"):
        gn.solve(gn.Game([first, second]), [0.0, 0.0])


@pytest.mark.slow
@pytest.mark.parametrize("is_a_constraint", [True, False])
def test_the_bend_of_a_distant_sine_is_not_taken_for_rounding(is_a_constraint):
    """It has no root. Out there, a whole period is a step of 1e-7 of the variable."""

    def above_zero(x, gap):
        return jnp.sin(x[0]) + 1 + gap

    player = gn.Player(lambda x, _: x[0] ** 2, eq=above_zero)
    game = gn.Game([player if is_a_constraint else gn.Operator(above_zero)])
    starts, gaps = np.linspace(3e7, 1e8, 64), np.geomspace(0.01, 0.1, 64)
    found = jax.jit(jax.vmap(lambda x, gap: gn.solve(game, [x], gap)))(starts, gaps)
    assert not found.success.any()
