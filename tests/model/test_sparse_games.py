"""Games with `sparse=True`, against the dense path and against closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import lattices
import numpy as np
import pytest
from helpers import SMALL, assert_close, compilations, load, member, solved
from public_models import routing_gap

import jaxgnep as gn
from jaxgnep._linalg.dense import DenseJacobian
from jaxgnep._linalg.sparse import inertia
from jaxgnep._runtime.lowered import Lowered
from jaxgnep._runtime.task import Task

slow = pytest.mark.slow
MARKET = lattices.market(4)


def sparse(game):
    return replace(game, sparse=True)


def dense(game):
    return replace(game, sparse=False)


def mixed(variational):
    """Every kind of player, with totals, curved constraints and a fixed variable."""

    def total(x):
        return sum(part.sum() for part in x)

    def hill(own):
        return jnp.cos(own.sum()) - jnp.sum(own * jnp.roll(own, 1))

    players = [
        gn.Player(
            lambda x, p: hill(x[0]) * total(x),
            ineq=lambda x, p: jnp.sum(x[0] ** 2) - x[1][0],
            lower=np.arange(12.0) - 9,
            upper=2.0,
        ),
        gn.Population(
            lambda x, i, p: hill(x[1][i]) + x[1][i] @ jnp.exp(x[1].sum(axis=0) / 9),
            eq=lambda x, i, p: x[1][i, 0] * x[0][i] - 1,
        ),
        gn.Operator(lambda x, p: jnp.roll(x[2], 1) * total(x) - x[2]),
        gn.Owners(
            lambda x, p: jax.ops.segment_sum(x[3] * hill(x[3]), np.arange(14) % 3, 3),
            owner=lambda p: p,
        ),
    ]
    weights = [1.0, 2.0, 3.0, 4.0] if variational else None
    shared = {"shared_ineq": lambda x, p: total(x) ** 2 - 1, "weights": weights}
    x0 = [np.zeros(12), np.zeros((10, 2)), np.zeros(3), np.zeros(14)]
    return gn.Game(players, variational=variational, **shared), x0, np.arange(14) % 3


@pytest.mark.parametrize("variational, traces_owner", [(True, False), (False, True)])
def test_the_jacobian_and_its_curvature_are_those_of_the_dense_path(
    variational, traces_owner, monkeypatch
):
    monkeypatch.setattr(inertia, "_GROWTH", 0 if variational else inertia._GROWTH)
    game, x0, owner = mixed(variational)

    def measure(game, traced_owner, x, draws):
        problem = Lowered(Task.of(game, x0, traced_owner if traces_owner else owner)).problem
        multipliers, players = draws[: problem.is_equality.size], problem.variables
        values, jacobian = problem.linearize(jnp.clip(x, problem.lower, problem.upper), multipliers)
        balance, whole = (
            problem.where_minimising(draws[-x.size :]),
            DenseJacobian.of(jacobian, float),
        )
        verdicts = jax.vmap(
            lambda shift: jacobian.is_definite(players, balance, multipliers, shift)
        )(jnp.outer(jnp.logspace(-2, 2, 12), jnp.ones_like(x)))
        free, held = ~problem.is_fixed, multipliers > 0.5
        way = balance * jacobian.negative_curvature(players, balance, free, held)
        own = jnp.where(players.index()[:, None] == players.index()[None], whole.h, 0)
        falls = players.sum(way * (own @ way)) < 0
        crossings = jax.vmap(players.sum)(jnp.where(held[:, None], whole.b.T, 0) * way[None])
        compared = values, whole.h, whole.b, whole.a, jacobian.diagonal(), verdicts, falls
        return compared, crossings

    both = jax.jit(lambda *a: [measure(kind, *a) for kind in (sparse(game), game)])
    falls, verdicts = [], []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        (found, crossings), (expected, _) = both(owner, rng.normal(size=49), rng.random(99))
        assert_close(found, expected, 1e-9)
        assert np.abs(crossings).max() < 1e-4
        falls.append(found[-1])
        verdicts.append(found[-2])
    assert np.any(falls) and np.any(verdicts) and not np.all(verdicts)


def test_a_market_has_the_dense_answer_and_new_values_compile_nothing():
    game, x0, params = MARKET
    found = solved(*MARKET)
    assert lattices.market_gap(params, found.x) < 1e-10
    assert_close(found.x, solved(dense(game), x0, params).x, 1e-6)
    cheaper = params | {"cost": params["cost"] / 2, "markets": params["markets"].copy()}
    with compilations() as seen:
        again = solved(game, x0, cheaper)
    assert not seen and lattices.market_gap(cheaper, again.x) < 1e-10


@slow
def test_other_indices_get_their_own_pattern_and_traced_ones_get_one_for_all():
    game, x0, params = MARKET
    moved = params | {"markets": np.random.default_rng(0).permutation(16)[params["markets"]]}
    assert lattices.market_gap(moved, solved(game, x0, moved).x) < 1e-10
    solve = jax.jit(lambda params: gn.solve(game, x0, params).x)
    for each in params, moved:
        assert lattices.market_gap(each, solve(each)) < 1e-10


def test_traced_indices_that_would_fill_the_matrix_are_refused():
    game, x0, params = lattices.market(50)
    with pytest.raises(ValueError, match="too dense for sparse=True.*indices are traced"):
        jax.jit(lambda params: gn.solve(game, x0, params).x)(params)


def test_a_full_pattern_is_solved_with_a_warning():
    matrix = np.eye(100) + np.random.default_rng(0).normal(size=(100, 100)) / 30
    game = gn.Game([gn.Operator(lambda x, _: matrix @ x[0] - 1)], sparse=True)
    with pytest.warns(UserWarning, match="too dense to gain from sparse=True"):
        assert_close(solved(game, [np.zeros(100)]).x, np.linalg.solve(matrix, np.ones(100)))


def test_the_refusal_of_a_large_dense_game_points_to_sparse():
    with pytest.raises(ValueError, match=r"Game\(\.\.\., sparse=True\)"):
        gn.solve(*lattices.obstacle(100, sparse=False))


@slow
def test_a_batch_isolates_its_failure_and_warm_starts_need_no_work():
    game, x0, params = MARKET
    costs = params["cost"][None] * np.array([1.0, np.nan, 0.5, 1.5])[:, None, None]
    axes = None, dict.fromkeys(params) | {"cost": 0}
    with pytest.warns(RuntimeWarning, match="1 of 4 solves failed"):
        found = gn.solve_batch(game, x0, params | {"cost": costs}, in_axes=axes)
    for k in 0, 2, 3:
        assert lattices.market_gap(params | {"cost": costs[k]}, member(found.x, k)) < 1e-10
    assert solved(game, jax.device_get(member(found, 0)), params).stats.factorizations <= 2


@slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.hessian])
def test_derivatives_are_those_of_the_dense_path(derivative):
    game, x0, params = MARKET

    def of(game):
        def sales(factors):
            scaled = {k: factors[j] * params[k] for j, k in enumerate(["demand", "capacity"])}
            return gn.solve(game, x0, params | scaled).x[0][:3]

        return jax.jit(derivative(sales))(jnp.ones(2))

    expected = of(dense(game))
    assert np.abs(expected).max() > 1 or derivative is jax.hessian
    assert_close(of(game), expected, 1e-5)


@slow
def test_a_degenerate_network_is_solved_and_differentiated():
    game, x0, params = gn.games.road_traffic(4, origins=10)
    game = sparse(game)

    def travel_time(capacity):
        volume = gn.solve(game, x0, params | {"capacity": capacity}).x[0].sum(axis=0)
        return volume @ (params["free_time"] * (1 + params["b"] * (volume / capacity) ** 4))

    assert routing_gap(params, False, solved(game, x0, params).x) < 1e-9
    capacity, move = params["capacity"], np.random.default_rng(0).normal(size=48) / 10
    difference = (travel_time(capacity + move) - travel_time(capacity - move)) / 2
    np.testing.assert_allclose(jax.grad(travel_time)(capacity) @ move, difference, rtol=1e-5)


@slow
def test_flows_that_can_only_be_zero_do_not_stall_a_network():
    """No origin reaches the first row of junctions, so no point is strictly feasible."""
    game, x0, params = gn.games.road_traffic(9, origins=6, seed=2)
    supply = np.where(np.arange(81) < 9, 0, params["supply"][params["supply"].argmax(axis=1) >= 9])
    supply[np.arange(len(supply)), supply.argmax(axis=1)] -= supply.sum(axis=1)
    allowed = np.tile((params["head"] >= 9) | (params["tail"] < 9), (len(supply), 1))
    params |= {"supply": supply, "allowed": allowed}
    found = solved(sparse(game), [np.zeros(allowed.shape)], params)
    assert routing_gap(params, False, found.x) < 1e-9 and found.stats.factorizations <= 100


@slow
@pytest.mark.parametrize("name", SMALL[::5])
def test_the_collection_is_solved(name):
    example = load(name)
    for run in example.runs:
        assert gn.verify(example.game, solved(sparse(example.game), run.x0)).is_equilibrium


@slow
def test_one_player_with_a_total_and_a_dense_row_leaves_a_saddle():
    n = 3000

    def cost(x, _):
        return jnp.sum(x[0] ** 2) / n - 2 * x[0].mean() ** 2 + x[0].mean() ** 4

    alternating = np.resize([1.0, -1], n)
    game = gn.Game([gn.Player(cost, eq=lambda x, _: alternating @ x[0])], sparse=True)
    assert_close(np.abs(solved(game, [np.zeros(n)]).x[0]), np.full(n, 0.5**0.5), 1e-6)


@slow
def test_players_too_large_for_dense_matrices_are_verified_and_diagnosed(capsys):
    def cost(x, i, _):
        return x[0][i] @ (x[0].sum(axis=0) - jnp.linspace(1, 2, 2000))

    game = gn.Game([gn.Population(cost, lower=0.0)], sparse=True, dense_limit=1000)
    found = solved(game, [np.zeros((3, 2000))])
    assert_close(found.x, np.tile(np.linspace(1, 2, 2000) / 4, 3))
    gn.diagnose(game, found)
    assert "Equilibrium: yes" in capsys.readouterr().out
    verdict = gn.verify(game, [np.zeros((3, 2000))])
    assert_close(verdict.gains, np.full(3, np.sum(np.linspace(1, 2, 2000) ** 2) / 4), 1e-5)


@slow
def test_a_game_with_too_many_constraints_for_the_test_of_its_derivative_is_diagnosed(capsys):
    player = gn.Player(lambda x, _: (x[0] - 2) ** 2, ineq=lambda x, _: x[0] - np.arange(1.0, 31))
    game = gn.Game([player], sparse=True, dense_limit=20)
    gn.diagnose(game, solved(game, [0.0]))
    report = capsys.readouterr().out
    assert "Equilibrium: yes" in report and "Derivative: not tested" in report


@slow
def test_an_obstacle_problem_of_40000_variables_is_solved_and_verified():
    game, x0, params = lattices.obstacle(200)
    found = solved(game, x0, params)
    assert lattices.obstacle_residual(params, found.x) < 1e-10
    assert gn.verify(game, found, params).is_equilibrium


@slow
def test_single_precision_is_served():
    game, x0, params = MARKET
    narrow = jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == float else a, (x0, params))
    found = solved(game, *narrow)
    assert found.x[0].dtype == np.float32 and lattices.market_gap(params, found.x) < 1e-4


def test_a_rotation_needs_pivots_off_the_diagonal():
    turn = np.kron(np.eye(3), [[0.0, 1], [-1, 0]])
    game = gn.Game([gn.Operator(lambda x, p: turn @ x[0] - p)], sparse=True)
    found = jax.jit(jax.jacrev(lambda p: gn.solve(game, [np.zeros(6)], p).x[0]))(np.arange(6.0))
    assert_close(found, turn.T)


@slow
def test_each_member_of_a_large_population_is_verified_by_what_it_touches():
    """Town k supplies markets k and k + 1, whose quotas bind in every third."""
    towns, quotas = 600, np.resize([4.0, 99, 99], 600)
    markets = (np.arange(towns)[:, None] + np.arange(2)) % towns

    def supply(x):
        return jnp.zeros(towns).at[markets].add(x[0])

    firms = gn.Population(lambda x, i, _: (supply(x) - 9)[jnp.asarray(markets)[i]] @ x[0][i])
    game = gn.Game([firms], shared_ineq=lambda x, _: supply(x) - quotas, sparse=True)
    x = np.where(quotas[markets] == 4, 2.0, 3)
    x[0, 0], x[4, 0] = 1, 2.5
    verdict = gn.verify(game, [x], search=0)
    # A firm earns y (9 - y - its rival's sales), up to the quota.
    gains = np.zeros(towns)
    gains[[0, towns - 1, 4, 3]] = 10 - 6, 15 - 12, 9 - 8.75, 3.25**2 - 10.5
    assert_close(verdict.gains, gains, 1e-6)
    assert np.array_equal(verdict.passes, gains == 0)
