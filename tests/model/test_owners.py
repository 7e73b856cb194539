"""Firms that own any part of one vector, against the same firms as a `Player` each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, both_solvers, compilations, member, solved

import jaxgnep as gn

FIRMS, OWNER = 4, np.array([2, 0, 2, 3, 0, 2])  # Firm 1 owns nothing.
MARKET = {"quality": np.linspace(1, 3, 6), "cost": np.linspace(0.5, 1.5, 6), "cap": 14.0}


def losses(prices, p):
    appeal = jnp.exp(p["quality"] - prices)
    return (p["cost"] - prices) * appeal / (1 + appeal.sum())


def by_firm(x, p):
    return jax.ops.segment_sum(losses(x[0], p), p["owner"], FIRMS)


def as_owners(**options):
    return gn.Game([gn.Owners(by_firm, owner=lambda p: p["owner"], lower=0.0)], **options)


def as_players(owner, **options):
    """The game, its start, and the function that puts its strategies in the products' order."""
    order, firms = np.argsort(np.argsort(owner, kind="stable")), np.unique(owner)

    def prices(x):
        return jnp.concatenate(x)[order]

    players = [
        gn.Player(lambda x, p, k=k: losses(prices(x), p)[owner == k].sum(), lower=0.0)
        for k in firms
    ]
    return gn.Game(players, **options), [np.ones(np.sum(owner == k)) for k in firms], prices


def price_cap(x, p):
    return sum(part.sum() for part in x) - p["cap"]


GAME, START, PARAMS = as_owners(), [np.ones(6)], MARKET | {"owner": OWNER}


@both_solvers
def test_owners_reach_the_prices_of_separate_players(solver):
    game, x0, prices = as_players(OWNER)
    found = gn.solve(GAME, START, PARAMS, solver=solver, throw=True)
    assert_close(found.x, prices(solved(game, x0, MARKET).x), 1e-6)


def test_every_ownership_shares_one_program():
    owners = np.random.default_rng(0).integers(FIRMS, size=(16, 6))
    owners[0] = 1
    axes = None, {name: None for name in MARKET} | {"owner": 0}
    found = gn.solve_batch(GAME, START, MARKET | {"owner": owners}, in_axes=axes, throw=True)
    # Under logit demand a firm's markup is one over one less its share, on all its products.
    for prices, owner in zip(np.asarray(found.x[0]), owners, strict=True):
        appeal = np.exp(MARKET["quality"] - prices)
        shares = np.bincount(owner, appeal / (1 + appeal.sum()))
        assert_close(prices - MARKET["cost"], 1 / (1 - shares[owner]))
    before = solved(GAME, START, PARAMS)
    with compilations() as seen:
        after = solved(GAME, START, MARKET | {"owner": owners[1]})
    assert not seen
    assert_close(after.x, member(found.x, 1))
    assert solved(GAME, before, PARAMS).stats.factorizations <= 1


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_number_of_firms():
    def length(firms):
        owner = np.arange(40) % firms
        game = gn.Game(
            [gn.Owners(lambda x, _: jax.ops.segment_sum(x[0] ** 4, owner, firms), owner=owner)]
        )
        return str(jax.make_jaxpr(lambda x: gn.solve(game, [x]).x)(np.ones(40))).count(" = ")

    assert length(3) == length(30)


@pytest.mark.slow
def test_a_shared_constraint_with_weights_binds_owners_as_it_does_players():
    weights = np.array([1.0, 9.0, 2.0, 0.5])
    game, x0, prices = as_players(OWNER, shared_ineq=price_cap, weights=list(weights[[0, 2, 3]]))
    expected = solved(game, x0, MARKET)
    found = solved(as_owners(shared_ineq=price_cap, weights=[weights]), START, PARAMS)
    assert expected.multipliers.shared_ineq > 1e-3
    assert_close(found.x, prices(expected.x))
    assert_close(found.multipliers.shared_ineq, expected.multipliers.shared_ineq)


@pytest.mark.slow
def test_each_owner_may_have_its_own_multiplier():
    game = as_owners(shared_ineq=price_cap, variational=False)
    found = solved(game, START, PARAMS)
    assert found.multipliers.shared_ineq[0].shape == (FIRMS,)
    assert_close(found.x[0].sum(), MARKET["cap"])
    assert gn.verify(game, found, PARAMS).is_equilibrium


@pytest.mark.slow
def test_verify_judges_each_firm(capsys):
    game, x0, prices = as_players(OWNER)
    expected, found = gn.verify(game, x0, MARKET), gn.verify(GAME, START, PARAMS)
    assert_close(found.gains, np.insert(expected.gains, 1, 0), 1e-6)
    assert_close(found.responses, prices(expected.responses), 1e-5)
    assert found.passes.tolist() == [False, True, False, False]
    assert gn.verify(GAME, solved(GAME, START, PARAMS), PARAMS).is_equilibrium
    gn.diagnose(GAME, START, PARAMS)
    assert "owner 3 of player 0 can gain" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.hessian])
def test_derivatives_are_those_of_separate_players(derivative):
    game, x0, prices = as_players(OWNER)

    def of_players(cost):
        return prices(gn.solve(game, x0, MARKET | {"cost": cost}).x)

    def of_owners(cost):
        return gn.solve(GAME, START, PARAMS | {"cost": cost}).x[0]

    assert_close(*(jax.jit(derivative(f))(MARKET["cost"]) for f in (of_owners, of_players)), 1e-6)


@pytest.mark.slow
def test_an_owner_at_a_saddle_moves_on_and_one_that_only_seems_so_stays():
    def objectives(x, _):
        a, b, c, d = x[0]
        # The cross term of b and d would make a saddle, if one player had both.
        return jnp.stack([a * c + a**4 + c**4, b**2 + 3 * b * d, d**2 + 3 * b * d])

    game = gn.Game([gn.Owners(objectives, owner=[0, 1, 0, 2])])
    assert gn.verify(game, [np.zeros(4)]).passes.tolist() == [False, True, True]
    a, b, c, d = solved(game, [np.zeros(4)]).x[0]
    assert_close([abs(a), a + c, b, d], [0.5, 0, 0, 0])


def test_a_large_market_with_padding_needs_no_array_of_all_cross_effects():
    rng, sold = np.random.default_rng(0), np.arange(64) < 50
    base, alpha = rng.normal(size=(64, 80)), -rng.uniform(0.5, 2, (1, 80))
    owner = rng.integers(9, size=64)

    def chances(prices, np):
        appeal = np.where(sold[:, None], np.exp(base + prices[:, None] * alpha), 0)
        return appeal / (1 + appeal.sum(axis=0, keepdims=True))

    def objectives(x, _):
        return jax.ops.segment_sum((1 - x[0]) * chances(x[0], jnp).mean(axis=1), owner, 9)

    game, start = gn.Game([gn.Owners(objectives, owner=owner, lower=0.0)]), np.where(sold, 2.0, 0)
    assert "[64,64,80]" not in str(jax.make_jaxpr(lambda x: gn.solve(game, [x]).x)(start))
    found = solved(game, [start])
    prices = np.asarray(found.x[0])
    p = chances(prices, np)
    slopes = np.diag((alpha * p).mean(axis=1)) - (alpha * p) @ p.T / 80
    assert_close(p.mean(axis=1) + (owner[:, None] == owner) * slopes @ (prices - 1), 0 * prices)
    assert found.stats.factorizations <= 12


@pytest.mark.slow
def test_an_owner_out_of_range_is_named_and_fails_alone_in_a_batch():
    wrong = np.array([2, 0, 4, 3, 0, 2])
    for call in gn.solve, gn.verify:
        with pytest.raises(ValueError, match=r"owner\[2\] = 4, .* the owners are 0 to 3"):
            call(GAME, START, MARKET | {"owner": wrong})
    solve = jax.vmap(lambda owner: gn.solve(GAME, START, MARKET | {"owner": owner}).success)
    assert solve(np.stack([wrong, OWNER, -OWNER])).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "objectives, owner, start, message",
    [
        (lambda x, _: x[0].sum(), [0, 0], np.ones(2), "a vector with each owner's cost"),
        (lambda x, _: x[0], [0, 1, 1], np.ones(2), "one entry for each variable"),
        (lambda x, _: x[0], [0.0, 1.0], np.ones(2), "must hold integers"),
        (lambda x, _: x[0][0], [0, 1], np.ones((2, 2)), "must be one vector"),
    ],
)
def test_wrong_shapes_are_explained(objectives, owner, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gn.solve(gn.Game([gn.Owners(objectives, owner=owner)]), [start])
