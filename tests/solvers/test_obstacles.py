"""Games with obstacles end at the equilibria that their players would want."""

from dataclasses import replace

import driving
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from crossings import Crossing
from helpers import assert_close, member, solved

import jaxgnep as gn

ALONE = 7.2  # The mean cost on the circle with nobody in the way.


def costs(crossing, game, draws):
    @jax.jit
    def one(params):
        found = gn.solve(game, crossing.x0, params)
        return jnp.where(found.success, crossing.mean_cost(found.x, params), jnp.inf)

    return np.array([one(member(draws, k)) for k in range(len(draws["metre"]))])


@pytest.mark.slow
@pytest.mark.parametrize(
    "crossing", [Crossing(8), Crossing(5, unicycles=True)], ids=["8", "unicycles"]
)
def test_agents_cross_the_circle(crossing):
    assert costs(crossing, crossing.game, crossing.draws(8)).max() < 2 * ALONE


@pytest.mark.slow
def test_the_crossing_does_not_depend_on_units_and_needs_no_bounds():
    """The symmetric draw has coordinates of 1e-16, which say nothing about a variable's size."""
    crossing = Crossing()
    free = replace(crossing.game.agents[0], control_bounds=(None, None))
    game = gn.TrajectoryGame([free], shared_ineq=crossing.game.stage_ineq)
    each = [crossing.draws(10, **units) for units in ({}, {"metre": 2.0**10, "price": 2.0**-14})]
    found = costs(crossing, game, jax.tree.map(lambda *a: np.concatenate(a), *each))
    assert found.max() < 1.25 * ALONE
    assert_close(found[1:11], found[12:], 1e-6)


@pytest.mark.slow
def test_unequal_agents_round_an_obstacle_pass_verify():
    crossing = Crossing(3, unequal=True, obstacle=True)
    found = driving.cross(crossing, crossing.draws(40))
    assert found.is_sensible.all()


CHANGES_SIDE = pytest.mark.xfail(strict=True, reason="Two of these 24 draws end on another side.")


@pytest.mark.slow
@pytest.mark.parametrize(
    "crossing",
    [Crossing(), pytest.param(Crossing(unicycles=True), marks=CHANGES_SIDE)],
    ids=["4", "unicycles"],
)
def test_the_controls_of_an_answer_lead_back_to_it_without_its_multipliers(crossing):
    solve = jax.jit(lambda x0, params: gn.solve(crossing.game, x0, params))
    for params in map(crossing.params, range(24)):
        first = solve(crossing.x0, params)
        second = solve([first.x[0].controls], params)
        assert second.success and second.stats.factorizations <= first.stats.factorizations
        assert_close(second.x[0].states, first.x[0].states, 1e-5)


@pytest.mark.slow
def test_a_warm_tick_takes_few_factorizations():
    warm, cold = driving.drive(Crossing(), 40)
    assert warm.success.all() and np.median(warm.factorizations) <= 5
    assert warm.factorizations.sum() < cold.factorizations.sum()


@pytest.mark.slow
def test_a_lane_change_over_2000_stages():
    game, x0, params = gn.games.lane_change(2000)
    solve = jax.jit(lambda p: gn.solve(game, x0, p))
    for road in 50.0, np.inf:
        found = solve(params | {"road": road})
        first, second = (car.states[:, :2] for car in found.x)
        assert found.success and np.linalg.norm(first - second, axis=1).min() > 2 - 1e-7
        assert max(first[:, 1].max(), second[:, 1].max()) > min(road, 400) - 1e-6


@pytest.mark.slow
def test_parked_unicycles_drive_straight_along_the_axes():
    """At rest with a heading of pi, nothing but a slope of 1e-16 moves one sideways."""
    crossing = Crossing(unicycles=True)
    found = solved(crossing.empty, crossing.x0, crossing.params(None))
    assert_close(found.x[0].controls[..., 0], np.zeros(100))
    assert_close(found.x[0].states[:, -1, :2], crossing.params(None)["goals"], 0.05)


def _path(steps):
    return jnp.cumsum(steps, axis=0) - jnp.array([[2.0, 0.0]])


WALKER = gn.Game(
    [
        gn.Player(
            lambda x, p: (
                jnp.sum(x[0] ** 2) + 50 * jnp.sum((_path(x[0])[-1] - jnp.array([2, 0.0])) ** 2)
            ),
            ineq=lambda x, height: 1 - _path(x[0])[:, 0] ** 2 - (_path(x[0])[:, 1] - height) ** 2,
        )
    ]
)


def test_a_walker_goes_round_a_disc_and_on_the_side_that_it_starts_on():
    """The shortest way round a unit disc, from 2 before its centre to 2 after, is 2√3 + π/3."""
    for height in 0.0, 1e-16, 1e-9:
        steps = solved(WALKER, [np.zeros((12, 2))], height).x[0]
        assert np.linalg.norm(steps, axis=1).sum() == pytest.approx(12**0.5 + np.pi / 3, abs=0.05)
    assert _path(solved(WALKER, [np.zeros((12, 2))], 0.2).x[0])[5, 1] < -0.7
    over = np.column_stack([np.full(12, 1 / 3), np.repeat([0.3, -0.3], 6)])
    assert _path(solved(WALKER, [over], 0.2).x[0])[5, 1] > 1.1
