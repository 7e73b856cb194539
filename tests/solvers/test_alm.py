"""The paper's method: its steps, its settings and partial penalization."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from scipy.optimize import nnls

import jaxgnep as gn
from jaxgnep._linalg.nnls import signed_least_squares

# Each player wants 1 and may have 0, so a subproblem's solution is (1 - u) / (1 + rho).
SEPARATE = gn.Game(
    [gn.Population(lambda x, i, _: (x[0][i] - 1) ** 2 / 2, ineq=lambda x, i, _: x[0][i])]
)


def by_hand(u_max, tau, gamma, rho, steps):
    u, previous = 0.0, np.inf
    for _ in range(steps):
        x = (1 - u) / (1 + rho)
        multiplier, used = u + rho * x, rho
        rho *= 1 if x <= tau * previous else gamma
        u, previous = min(multiplier, u_max), x
    return x, multiplier, used


@pytest.mark.parametrize("u_max", [1e6, 0.7, 0.0])
def test_steps_follow_the_paper_with_settings_for_each_player(u_max):
    tau, gamma, rho0 = [0.1, 0.6], [10.0, 3.0], [1.0, 2.0]
    solver = gn.ALM(u_max=u_max, tau=tau, gamma=gamma, rho0=rho0, max_outer_steps=4)
    with pytest.warns(RuntimeWarning, match="Step limit"):
        solution = gn.solve(SEPARATE, [[-1.0, -1.0]], solver=solver)
    x, multipliers, rho = np.transpose(
        [by_hand(u_max, *settings, 4) for settings in zip(tau, gamma, rho0, strict=True)]
    )
    assert_close(solution.x, x)
    assert_close(solution.multipliers.ineq, multipliers)
    assert solution.stats.outer_steps == 4 and solution.stats.rho_max == rho.max()


def test_first_multipliers_recognise_a_solution():
    solution = gn.solve(SEPARATE, [[0.0, 0.0]], solver=gn.ALM())
    assert solution.success and solution.stats.outer_steps == 0
    assert_close(solution.multipliers.ineq, [1.0, 1.0])


def test_least_squares_agree_with_scipy():
    rng, solve = np.random.default_rng(0), jax.jit(signed_least_squares)
    for trial in range(100):
        matrix, rhs = rng.normal(size=(6, 9)), rng.normal(size=6)
        matrix[:, 1] = matrix[:, 0]
        rise, fall = rng.random((2, 9)) < [[0.7], [0.2]]
        found, _ = solve(matrix, rhs, rise, fall, np.arange(9) % (1 + trial % 3))
        best = nnls(np.hstack([matrix * rise, -matrix * fall]), rhs)[1]
        assert np.all((found <= 0) | rise) and np.all((found >= 0) | fall)
        assert np.linalg.norm(matrix @ found - rhs) == pytest.approx(best, abs=1e-7)


MIXED = gn.Game(
    [
        gn.Player(lambda x, _: jnp.sum((x[0] - jnp.array([2.0, -1])) ** 2), lower=0.0),
        gn.Player(lambda x, _: (x[1] - 3) ** 2 + x[2], ineq=lambda x, _: x[1] - 2),
        gn.Player(lambda x, _: x[2] ** 2, eq=lambda x, _: x[2] - x[1]),
    ],
    shared_ineq=lambda x, _: x[0][0] + x[1] - 3.5,
)
KEEP = {
    "bounds": "bounds",
    "marked": lambda c: [c.shared_ineq, c.ineq[1]],
    "everything": lambda c: c,
}


@pytest.mark.parametrize("keep", KEEP)
def test_partial_penalization_returns_the_kept_multipliers(keep):
    solution = gn.solve(MIXED, [[5, 5], 5, 5], solver=gn.ALM(keep=KEEP[keep]), history=True)
    multipliers = solution.multipliers
    assert_close(solution.x, [1.5, 0.0, 2.0, 2.0])
    assert_close([multipliers.shared_ineq, multipliers.ineq, multipliers.eq], [1.0, 1.0, -4.0])
    assert_close(multipliers.lower[0], [0.0, 2.0])
    if keep == "everything":
        assert solution.history.residuals.feasibility[1] <= 1e-8


def test_kept_bounds_protect_a_root():
    game = gn.Game([gn.Player(lambda x, _: x[0] + x[0] ** 1.5, lower=0.0)])
    solution = gn.solve(game, [4.0], solver=gn.ALM(keep="bounds"))
    assert 0 <= solution.x[0] <= 1e-8
    assert_close(solution.multipliers.lower, 1.0, 1e-3)
