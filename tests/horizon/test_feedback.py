"""Feedback equilibria, against each player's own Riccati equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, flat
from scipy.linalg import solve_discrete_are

import jaxgnep as gn

SIZES = (1, 2, 1)
OWN = np.split(np.arange(4), [1, 3])


def drawn(seed, stages=()):
    """An unstable plant. Every player minds the others' controls, and has cross terms."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(3, *stages, 7, 7)) * 0.3 + np.eye(7)
    costs = roots @ roots.mT
    return {
        "A": 1.05 * np.eye(3) + 0.2 * rng.normal(size=(*stages, 3, 3)),
        "B": [rng.normal(size=(*stages, 3, size)) for size in SIZES],
        "Q": list(costs[..., :3, :3]),
        "R": list(costs[..., 3:, 3:]),
        "cross": list(costs[..., :3, 3:]),
    }


def own_problem(game, gains, i):
    """The matrices of one player's regulator, with the others' gains built into them."""
    feedback = -np.vstack(gains)
    feedback[OWN[i]] = 0
    lift = np.block([[np.eye(3), np.zeros((3, SIZES[i]))], [feedback, np.eye(4)[:, OWN[i]]]])
    costs = np.block([[game["Q"][i], game["cross"][i]], [game["cross"][i].T, game["R"][i]]])
    motion, costs = np.hstack([game["A"], *game["B"]]) @ lift, lift.T @ costs @ lift
    return motion[:, :3], motion[:, 3:], costs[:3, :3], costs[3:, 3:], costs[:3, 3:]


@pytest.mark.parametrize("discount", [1.0, 0.9])
def test_for_ever_each_gain_solves_its_own_riccati_equation(discount):
    for game in map(drawn, range(10)):
        found = gn.feedback_gains(**game, discount=discount)
        for i in range(3):
            a, b, q, r, s = own_problem(game, found.gains, i)
            a, b = discount**0.5 * a, discount**0.5 * b
            value = solve_discrete_are(a, b, q, r, s=s)
            gain = np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a + s.T)
            assert_close([found.gains[i], found.values[i]], [gain, value])


def test_over_a_horizon_each_gain_follows_its_own_recursion():
    game, terminal = drawn(0, (6,)), [k * np.eye(3) for k in range(3)]
    found = gn.feedback_gains(**game, horizon=6, terminal=terminal)
    for i, value in enumerate(terminal):
        for t in reversed(range(6)):
            now, gains = jax.tree.map(lambda leaf, t=t: leaf[t], (game, found.gains))
            a, b, q, r, s = own_problem(now, gains, i)
            gain = np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a + s.T)
            value = q + a.T @ value @ a - (a.T @ value @ b + s) @ gain
            assert_close([gains[i], found.values[i][t]], [gain, value], 1e-9)


def duel(a, effort=1.0, **options):
    one = jnp.ones((1, 1))
    each = {"x": one, "y": one}
    return gn.feedback_gains(a * one, each, each, dict.fromkeys("xy", effort * one), **options)


def test_a_long_horizon_ends_at_the_root_of_the_scalar_equation():
    """With a = b = q = r = 1, k = p (1 - 2k) and p = 1 + k² + p (1 - 2k)²."""
    (k,) = (root for root in np.roots([2, -3, -2, 1]) if 0 < root < 0.5)
    assert_close(duel(1.0).gains, [k, k])
    assert_close(duel(1.0, horizon=60).gains["x"][0], k)


@pytest.mark.parametrize("horizon", [None, 4])
def test_derivatives_are_those_of_differences(horizon):
    game, direction = drawn(1), drawn(2)

    def outputs(step):
        moved = jax.tree.map(lambda a, b: a + step * b, game, direction)
        found = gn.feedback_gains(**moved, horizon=horizon, discount=0.9 + step)
        return jnp.sum(found.gains[1] ** 3) + found.values[2].sum()

    slope = jax.jit(jax.grad(outputs))
    assert_close(slope(0.0) / ((outputs(1e-5) - outputs(-1e-5)) / 2e-5), 1, 1e-5)
    second = jax.jit(jax.jacfwd(slope))(0.0)
    assert_close(second / ((slope(1e-5) - slope(-1e-5)) / 2e-5), 1, 1e-5)


def test_units_do_not_matter():
    game, state, price = drawn(3), np.array([1e-6, 1, 1e5]), [1e-8, 1, 1e7]
    control = np.array([1e4, 1e-3, 1, 1e-5])
    restated = {
        "A": state[:, None] * game["A"] / state,
        "B": [state[:, None] * b / control[own] for b, own in zip(game["B"], OWN, strict=True)],
    }
    for name, rows, columns in (
        ("Q", state, state),
        ("R", control, control),
        ("cross", state, control),
    ):
        restated[name] = [
            c * m / np.outer(rows, columns) for c, m in zip(price, game[name], strict=True)
        ]
    gains = np.vstack(gn.feedback_gains(**restated).gains) * state / control[:, None]
    assert_close(gains, gn.feedback_gains(**game).gains)


def test_a_formation_may_drift_at_no_cost():
    """Two point masses mind only the gap between them."""
    a, push = np.kron(np.eye(2), [[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    gap, b = np.array([[1.0, 0, -1, 0]]), [np.kron(np.eye(2)[:, [i]], push) for i in range(2)]
    game = a, b, [gap.T @ gap, 3 * gap.T @ gap], [np.eye(1)] * 2
    long = gn.feedback_gains(*game, horizon=400).gains
    assert_close(gn.feedback_gains(*game).gains, [gain[0] for gain in long])


@pytest.mark.parametrize("horizon", [None, 3])
def test_a_game_with_no_equilibrium_fails_and_spares_its_batch(horizon):
    with pytest.warns(RuntimeWarning, match="No feedback equilibrium"):
        assert not duel(1.0, -2.0, horizon=horizon).success

    def total(a, efforts):
        found = jax.vmap(lambda effort: duel(a, effort, horizon=horizon))(efforts)
        return found.gains["x"].sum(), found.success

    slope = jax.jit(jax.grad(total, has_aux=True))
    some, success = slope(1.0, jnp.array([1.0, -2.0, jnp.nan]))
    assert success.tolist() == [True, False, False]
    assert_close(3 * some, slope(1.0, jnp.ones(3))[0])


def test_a_cost_that_nobody_can_stop_is_no_equilibrium():
    for a in 1.0, 1.5:
        with pytest.warns(RuntimeWarning):
            found = gn.feedback_gains(np.diag([0.5, a]), [np.eye(2, 1)], [np.eye(2)], [np.eye(1)])
        assert not found.success and not flat(found.gains).any()


def test_float32():
    single = jax.tree.map(np.float32, drawn(0))
    found = gn.feedback_gains(**single)
    assert found.gains[0].dtype == np.float32
    assert_close(found.gains, gn.feedback_gains(**drawn(0)).gains, 1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"A": np.ones((2, 3))}, r"`A` must have shape \(3, 3\)"),
        ({"A": np.ones((5, 3, 3))}, "`A` must have shape"),
        ({"B": np.ones((3, 1))}, "`B` must be a list"),
        ({"Q": [np.eye(3)] * 2}, "`Q` has 2 entries"),
        ({"R": [1.0, 1.0, 1.0]}, r"`R` of player 0 must have shape \(1, 1\) or \(4, 4\)"),
        ({"horizon": 0}, "`horizon` must be"),
        ({"discount": 0}, "`discount` must be positive"),
    ],
)
def test_bad_matrices(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        gn.feedback_gains(**drawn(0) | change)
