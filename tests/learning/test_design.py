"""A leader and its followers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, REAL, assert_close
from leaders import MIRRLEES, PROBLEMS

import jaxgnep as gn

slow = pytest.mark.slow

# Two followers keep out of the market once the leader makes `entry`.
ENTRANTS = gn.Game(
    [gn.Population(lambda q, i, p: q[0][i] * (p["own"] + q[0].sum() - p["entry"]), lower=0.0)]
)


def incumbent(solution, p):
    return p["own"] * (p["own"] + solution.x[0].sum() - 18)


def deter(entry=12.0, own=1.0, **options):
    params, options = {"own": own, "entry": entry}, {"lower": 0.0} | options
    return gn.design(ENTRANTS, [np.ones(2)], params, incumbent, frozen={"entry": True}, **options)


def test_the_best_choice_lies_on_a_kink(capsys):
    found = deter(progress=True)
    assert found.success and found.status == gn.Status.solved and "Solved" in found.message
    assert_close((found.params["own"], found.value, found.solution.x), [12, -72, 0, 0])
    assert "100%" in capsys.readouterr().err
    # Off the kink: L (L + 2 (e - L) / 3 - 18) is least at L = 27 - e.
    assert_close(deter(entry=20.0).params["own"], 7)


@slow
@pytest.mark.parametrize(("entry", "slopes"), [(12.0, [1, 6, 0]), (20.0, [-1, 14 / 3, 2 / 3])])
def test_derivatives_in_what_is_frozen(entry, slopes):
    assert_close(_slopes(entry), slopes, 1e-6)


@jax.jit
@jax.jacrev
def _slopes(entry):
    found = deter(entry)
    return jnp.stack([found.params["own"], found.value, found.solution.x[0][0]])


@slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_best_value_of_the_literature(name):
    found = PROBLEMS[name].design()
    assert found.success and found.solution.success
    assert_close(found.value, PROBLEMS[name].best, PROBLEMS[name].accuracy)


@slow
def test_a_follower_in_the_wrong_well_is_no_success():
    with pytest.warns(RuntimeWarning, match="not at its best response"):
        found = MIRRLEES.design()
    assert not found.success and found.value < MIRRLEES.best
    found = MIRRLEES._replace(params=0.9).design(lower=0.5, upper=1.0, guesses=4)
    assert found.success
    assert_close(found.value, MIRRLEES.best, MIRRLEES.accuracy)


@slow
def test_a_first_guess_that_leaves_the_followers_no_answer():
    assert_close(PROBLEMS["Bard"]._replace(params=0.2).design().value, 17)


@slow
def test_given_guesses_find_the_better_valley():
    problem = PROBLEMS["Clark and Westerberg"]._replace(params=5.0)
    assert problem.design(guesses=None).value > 8.9
    assert_close(problem.design(guesses=np.array([3.0, 0.5])).value, 5)


@slow
def test_the_leader_reads_multipliers_and_has_an_equality():
    """The price of the cap is (31 - 3 cap) / 2."""

    def rent(solution, p):
        return -p["cap"] * solution.multipliers.shared_ineq

    found = gn.design(DUOPOLY, [0.0, 0.0], MARKET, rent, lower=0.0, frozen={"cost": True})
    assert_close((found.params["cap"], found.value), [31 / 6, -(31**2) / 24])

    def even(solution, p):
        return [solution.x[0] - solution.x[1], p["cost"].sum() - 9]

    found = gn.design(DUOPOLY, [0.0, 0.0], MARKET, rent, eq=even, lower=0.0)
    assert_close((found.params["cost"], found.params["cap"]), [4.5, 4.5, 31 / 6])


@slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_capacity_that_is_not_yet_built(dtype):
    game = gn.Game([gn.Player(lambda x, _: (x[0] - 5) ** 2, lower=0.0, upper=lambda size: size)])
    zero = np.zeros((), dtype)
    found = gn.design(game, [zero], zero, lambda s, size: size**2 / 10 - 3 * s.x[0], lower=0.0)
    assert found.success and found.value.dtype == dtype
    assert_close(found.params, 5, 1e-4)


@slow
def test_kinks_of_the_followers_and_of_the_leader():
    """The follower makes 5 for any price from 9 to 12."""
    firm = gn.Player(lambda x, p: x[0] * (4 + x[0] / 2 - p) + 3 * jnp.maximum(x[0] - 5, 0))
    found = gn.design(gn.Game([firm]), [0.0], 20.0, lambda s, p: 9 * jnp.abs(s.x[0] - 5) + p)
    assert found.success
    assert_close((found.params, found.solution.x), [9, 5], 1e-6)


@slow
def test_followers_in_a_trajectory_game():
    """Each stage costs (u - p)² / 2, with u at most one, and the leader wants to end at 10."""
    cart = gn.TrajectoryPlayer(
        lambda s, u, t, _: s + u,
        lambda s, u, t, p: jnp.sum((u[0] - p) ** 2) / 2,
        initial_state=np.zeros(1),
        control_bounds=(-1.0, 1.0),
    )
    found = gn.design(
        gn.TrajectoryGame([cart]),
        [np.zeros((4, 1))],
        0.0,
        lambda s, p: (s.x[0].states[-1, 0] - 10) ** 2 + p**2,
    )
    assert found.success
    assert_close((found.params, found.value), [1, 37], 1e-6)


@slow
def test_followers_in_a_large_aggregative_game():
    needs = np.random.default_rng(0).uniform(0, 4, 250)
    game = gn.AggregativeGame(
        lambda own, total, i, tax: own * (own / 2 + tax - jnp.asarray(needs)[i]), lower=0.0
    )
    found = gn.design(game, [np.ones(250)], 1.0, lambda s, tax: -tax * s.x[0].sum(), lower=0.0)
    taxes = np.linspace(0, 4, 40_001)
    revenues = np.array([t * np.maximum(needs - t, 0).sum() for t in taxes])
    assert found.success and -found.value >= revenues.max() * (1 - 1e-4)
    assert_close(found.solution.x, np.maximum(needs - found.params, 0))


@slow
@pytest.mark.skipif(not REAL.exists(), reason="It needs the public models.")
def test_tolls_on_every_link_of_sioux_falls_give_the_system_optimum():
    p = dict(np.load(REAL / "sioux_falls.npz")) | {"toll": np.zeros(76)}
    game, x0 = gn.Game(gn.games.road_traffic(2).game.players, sparse=True), [np.zeros((24, 76))]

    def total(solution, p):
        volume = solution.x[0].sum(axis=0)
        return volume @ (p["free_time"] * (1 + p["b"] * (volume / p["capacity"]) ** 4))

    found = gn.design(game, x0, p, total, lower=0.0, frozen={k: k != "toll" for k in p}, search=0)
    optimum = total(gn.solve(game, x0, p | {"b": 5 * p["b"]}, throw=True), p)
    assert found.success and abs(found.value / optimum - 1) < 1e-6


@slow
def test_constraints_that_cannot_hold_are_a_failure():
    with pytest.warns(RuntimeWarning, match="The design failed. Infeasible"):
        assert not deter(ineq=lambda solution, _: solution.x[0][0] + 1).success


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"objective": lambda solution: 0.0}, "`objective`"),
        ({"objective": lambda solution, p: solution.x[0]}, "must return a scalar"),
        ({"ineq": 3}, "`ineq`"),
        ({"guesses": 0}, "`guesses` must be"),
        ({"guesses": {"own": np.ones((2, 2))}}, "`guesses` must be"),
        ({"guesses": {"price": np.ones(2)}}, "`guesses` names"),
        ({"lower": 2.0, "upper": 1.0}, "lower > upper"),
        ({"frozen": True}, "nothing to"),
        ({"search": -1}, "`search`"),
    ],
)
def test_a_misuse_is_named(change, words):
    arguments = {"objective": incumbent, "frozen": {"entry": True}} | change
    with pytest.raises((TypeError, ValueError), match=words):
        gn.design(ENTRANTS, [np.ones(2)], {"own": 1.0, "entry": 12.0}, **arguments)
