"""A failed solve says so, and says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DUOPOLY, MARKET, assert_close, both_solvers, flat

import jaxgnep as gn


def fails(game, x0, params=None, *, because, **options):
    with pytest.warns(RuntimeWarning, match=because):
        solution = gn.solve(game, x0, params, **options)
    assert not solution.success and np.isfinite(flat(solution.x)).all()
    return solution


@both_solvers
def test_infeasible_ends_at_the_least_violation(solver):
    players = [gn.Player(lambda x, _: (x[0] - 5) ** 2), gn.Player(lambda x, _: (x[1] - x[0]) ** 2)]
    game = gn.Game(players, shared_ineq=lambda x, _: [x[0] + x[1], 3 * (1 - x[0] - x[1])])
    solution = fails(game, [0, 0], solver=solver, because="Infeasible")
    assert solution.status == gn.Status.infeasible
    assert_close(sum(solution.x), 0.9, 1e-4)
    assert_close(solution.residuals.feasibility, 0.9, 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("gap", [1e3, 1.0, 1e-2])
def test_infeasible_against_the_bounds(dtype, gap):
    params = {"cost": MARKET["cost"].astype(dtype), "cap": -gap}
    solution = fails(DUOPOLY, np.ones(2, dtype), params, because="Infeasible")
    assert_close(solution.x, [0.0, 0.0], 1e-4)


def test_infeasible_with_a_curved_constraint():
    game = gn.Game(
        [gn.Player(lambda x, _: x[0].sum(), ineq=lambda x, _: (x[0] - 2) @ (x[0] - 2) + 1)]
    )
    assert_close(fails(game, [[5, -3]], because="Infeasible").x, [2.0, 2.0], 1e-5)


def test_a_player_whose_rival_can_give_way_gets_no_penalty_phase():
    """At the start no move of its own satisfies the first player's constraint."""
    first = gn.Player(lambda x, _: x[0], ineq=lambda x, _: x[1] - x[0], lower=0.0, upper=1.0)
    game = gn.Game([first, gn.Player(lambda x, _: jnp.sqrt(1 + x[1] ** 2))])
    solution = gn.solve(game, [0.5, 9.0], history=True)
    assert_close(solution.x, [0.0, 0.0], 1e-6)
    assert solution.history.phase.max() < 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_inconsistent_linear_constraints(dtype):
    rng = np.random.default_rng(0)
    rows, limits = rng.normal(size=(200, 4, 3)), rng.normal(size=(200, 4))
    gaps = np.geomspace(1e-2, 1, 200)
    rows[:, -1], limits[:, -1] = -rows[:, :-1].sum(axis=1), -limits[:, :-1].sum(axis=1) - gaps
    firms = gn.Population(lambda x, i, _: (x[0][i] - 1) ** 2)
    game = gn.Game([firms], shared_ineq=lambda x, p: p[0] @ x[0] - p[1])
    found = jax.jit(jax.vmap(lambda p: gn.solve(game, [np.zeros(3, dtype)], p)))(
        (rows.astype(dtype), limits.astype(dtype))
    )
    assert jnp.all(found.status == gn.Status.infeasible)
    # The four violations sum to the gap, so their squares are least where they are equal.
    violations = np.einsum("gij,gj->gi", rows, found.x[0]) - limits
    assert_close(violations, np.repeat(gaps / 4, 4), 1e-3)


@pytest.mark.parametrize(("dtype", "distance"), [(np.float32, 3e4), (np.float64, 1e6)])
@pytest.mark.slow
def test_a_distant_feasible_set_is_not_infeasible(dtype, distance):
    def outside(x, centre):
        return jnp.sum((x[0] - centre) ** 2) - centre @ centre / 400

    game = gn.Game([gn.Population(lambda x, i, _: x[0][i] ** 2)], shared_ineq=outside)
    centres = distance * np.random.default_rng(0).uniform(0.2, 1, (20, 3)).astype(dtype)
    found = jax.jit(jax.vmap(lambda c: gn.solve(game, [np.ones(3, dtype)], c)))(centres)
    assert found.success.all()
    assert_close(found.x[0] / centres, np.full((20, 3), 0.95), 1e-3)


def test_unbounded():
    fails(gn.Game([gn.Player(lambda x, _: -x[0], lower=0.0)]), [1.0], because="Diverged")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_running_away_earns_no_looser_tolerance(dtype):
    """Each player wants one more than the other."""
    game = gn.Game([gn.Population(lambda x, i, _: (x[0][i] - x[0][1 - i] - 1) ** 2)])
    fails(game, [np.zeros(2, dtype)], because="Diverged|Stalled|Step limit")


@both_solvers
def test_not_finite(solver):
    params = MARKET | {"cost": np.array([np.nan, 1.0])}
    assert_close(fails(DUOPOLY, [1, 2], params, solver=solver, because="Not finite").x, [1.0, 2.0])
    fails(DUOPOLY, [np.nan, 2.0], MARKET, solver=solver, because="Not finite")


def test_step_limit_returns_the_best_iterate():
    solver = gn.AcceleratedALM(max_steps=3)
    solution = fails(DUOPOLY, [0, 0], MARKET, solver=solver, history=True, because="Step limit")
    assert solution.stats.inner_steps == 3
    assert solution.residuals.largest == np.nanmin(solution.history.residuals.largest)
    assert_close(gn.solve(DUOPOLY, solution, MARKET).x, [4.5, 3.5])


def test_a_kink_that_cannot_be_lifted_stops_early():
    game = gn.Game(
        [gn.Player(lambda x, _: (x[0] - 0.5) ** 2 / 2 + jnp.where(x[0] > 0, x[0], -x[0]))]
    )
    assert fails(game, [1.0], because="Stalled at a kink").stats.inner_steps < 400


@both_solvers
def test_own_and_shared_violations_weigh_alike(solver):
    player = gn.Player(lambda x, _: (x[0] - 50) ** 2, ineq=lambda x, _: x[0])
    game = gn.Game([player], shared_ineq=lambda x, _: 1 - x[0])
    assert_close(fails(game, [3.0], solver=solver, because="Infeasible").x, [0.5], 1e-4)


def test_throw():
    def solve(cap):
        return gn.solve(DUOPOLY, [0.0, 0.0], MARKET | {"cap": cap}, throw=True).x[0]

    compiled = jax.jit(solve)
    assert_close(compiled(8.0), 4.5)
    with pytest.raises(RuntimeError, match="Infeasible"):
        solve(-1.0)
    with pytest.raises((RuntimeError, ValueError), match="Infeasible"):  # JAX picks the type.
        jax.block_until_ready(compiled(-1.0))


def test_bounds_that_cross_through_params():
    game = gn.Game({"ann": gn.Player(lambda x, _: x["ann"] ** 2, lower=lambda p: p, upper=1.0)})
    with pytest.raises(ValueError, match="'ann'.*lower > upper"):
        gn.solve(game, {"ann": 0.0}, 2.0)
    batch = jax.vmap(lambda p: gn.solve(game, {"ann": 0.0}, p))(jnp.array([0.5, 2.0]))
    assert batch.success.tolist() == [True, False]


def test_history_and_log(capsys):
    solution = gn.solve(DUOPOLY, [0.0, 0.0], MARKET, history=True, log=True)
    jax.effects_barrier()
    history, lines = solution.history, capsys.readouterr().out.splitlines()
    assert len(lines) == history.length == solution.stats.outer_steps + 1 and "newton" in lines[0]
    assert 12 < history.residuals.optimality[0] < 16  # It is 16 on the bounds, and this is inside.
    assert history.residuals.largest[history.length - 1] == solution.residuals.largest
    assert np.isnan(history.rho[history.length :]).all()


def test_history_under_vmap_shows_the_phases():
    """Only where the constraint is linear may the multipliers' phase be skipped."""
    player = gn.Player(
        lambda x, _: (x[0] - 0.5) ** 2,
        ineq=lambda x, p: p[0] - x[0] + p[1] * x[0] ** 2,
        lower=0.0,
        upper=1.0,
    )

    def phases(params):
        return gn.solve(gn.Game([player]), [0.2], params, history=True).history.phase

    found = jax.jit(jax.vmap(phases))(jnp.array([[0.0, 0.0], [5.0, 0.0], [5.0, 0.1]]))
    easy, linear, curved = map(set, found.tolist())
    assert (easy, linear, curved) == ({-1, 0}, {-1, 0, 2}, {-1, 0, 1, 2})


LOGARITHMS = gn.Game(
    [
        gn.Population(
            lambda x, i, p: p["sign"] * (i + 1).astype(x[0].dtype) * jnp.log(x[0][i]), lower=0.0
        )
    ],
    shared_ineq=lambda x, p: x[0].sum() - p["cap"],
)


@pytest.mark.parametrize(("dtype", "cap"), [(np.float32, 1e5), (np.float64, 1e9)])
def test_a_fading_gradient_is_no_solution(dtype, cap):
    x0 = [np.ones(3, dtype)]
    found = gn.solve(LOGARITHMS, x0, {"sign": -1.0, "cap": cap})
    assert_close(found.x[0] / cap, [1 / 6, 2 / 6, 3 / 6], 1e-3)
    fails(LOGARITHMS, x0, {"sign": -1.0, "cap": np.inf}, because="failed")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_logarithm_has_no_minimum_at_its_bound(dtype):
    params = {"sign": 1.0, "cap": 10.0}
    fails(LOGARITHMS, [np.ones(3, dtype)], params, because="failed")
    assert not gn.verify(LOGARITHMS, [np.full(3, 1e-12, dtype)], params).is_equilibrium


@pytest.mark.parametrize(("dtype", "slope"), [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_a_shallow_way_out_is_not_infeasible(dtype, slope):
    player = gn.Player(
        lambda x, _: x[0].sum(), ineq=lambda x, p: [x[0][0] - p * x[0][1], 1 - x[0][0]], lower=0
    )
    found = jax.jit(lambda x0: gn.solve(gn.Game([player]), x0, slope))([np.zeros(2, dtype)])
    assert found.success
    assert_close(found.x[0][1] * slope, 1.0, 1e-3)


@pytest.mark.slow
def test_the_log_names_interior_steps(capsys):
    gn.solve(*gn.games.road_traffic(4), log=True)
    jax.effects_barrier()
    assert {line.split()[2] for line in capsys.readouterr().out.splitlines()} >= {"interior"}
