"""Each part of the default solver on its own, at points where the right answer is plain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxgnep as gn
from jaxgnep._core.active import ActiveSet
from jaxgnep._core.linearization import KKT
from jaxgnep._core.scales import measured
from jaxgnep._runtime.task import Lowered, Task
from jaxgnep._solvers.accelerated.infeasibility import proves_infeasible
from jaxgnep._solvers.accelerated.interior import Interior, first_forces
from jaxgnep._solvers.accelerated.newton import Newton, smoothed
from jaxgnep._solvers.accelerated.safeguard import RHO0, Safeguard
from jaxgnep._solvers.accelerated.search import Search, overreaches
from jaxgnep._solvers.accelerated.stopping import Steps, Verdict
from jaxgnep._solvers.accelerated.system import Damping, bend, bent, newton_system


def at(part, objective, x, multipliers=(), ineq=None, **bounds):
    """`part(kkt, gauge, scales)` for one player with a vector as its strategy."""
    rows = ineq and (lambda x, _: ineq(x[0]))
    game = gn.Game([gn.Player(lambda x, _: jnp.sum(objective(x[0])), ineq=rows, **bounds)])

    @jax.jit
    def run(x, multipliers):
        kkt = KKT(Lowered(Task.of(game, [x], None)).problem, x, multipliers)
        return part(kkt, *measured(kkt))

    return run(np.array(x, float), np.array(multipliers, float))


def test_lengths_come_from_the_gradient_the_constraints_and_the_bounds():
    lengths = at(
        lambda kkt, gauge, scales: gauge.lengths,
        lambda x: (x[0] - 3e5) ** 2 + x[1] + x[2],
        [0, 0, 0],
        [0],
        ineq=lambda x: 2e-4 - x[1],
        lower=np.array([-np.inf, -np.inf, -70]),
        upper=np.array([np.inf, np.inf, 70]),
    )
    assert_close(lengths / np.array([3e5, 2e-4, 70]), np.ones(3))


def _direction(kkt, gauge, scales):
    none = jnp.zeros(())
    damping = Damping(jnp.zeros_like(kkt.unknowns), none + 1e-8, none)
    system = newton_system(kkt, scales, smoothed(kkt, scales, none), damping)
    extra, is_bent = bend(
        kkt, kkt.jacobian, scales, system, jnp.full_like(kkt.x, 0.3), jnp.array(True)
    )
    return kkt.jacobian.solve(bent(system, scales, extra))[0][0], is_bent.any()


def test_the_direction_is_newtons_where_the_model_is_convex():
    step, is_bent = at(_direction, lambda x: (x - np.array([1.0, 5])) ** 2 + x.prod() / 2, [4, 4])
    assert not is_bent
    assert_close(4 + step, np.linalg.solve([[2, 1], [1, 2]], [2, 10]))


@pytest.mark.parametrize("objective", [lambda x: -jnp.exp(-(x**2)), lambda x: 3 * x.prod() + x**2])
def test_the_direction_goes_downhill_where_newtons_would_not(objective):
    x = np.array([2.0, -1.5])
    step, is_bent = at(_direction, objective, x)
    assert is_bent and objective(x + step).sum() < objective(x).sum()


def test_a_trial_point_keeps_inside_the_bounds_and_a_rejection_halves_the_step():
    def trials(kkt, gauge, scales):
        search = Search.at(kkt.problem, kkt.x)
        search = search.along(kkt, jnp.array([-9.0, 2.0]), 1.0, 1.0, jnp.zeros(2, bool))
        halved = search.shortened(jnp.ones(2), jnp.array(False))
        return [each.trial(kkt.problem, scales.lengths)[0] for each in (search, halved)]

    assert_close(at(trials, lambda x: x, [1, 1], lower=0.0), [0.01, 3.0, 0.01, 2.0])


def test_a_long_move_into_a_flat_tail_overreaches():
    old, near, tail = (at(lambda *found: found[2], lambda x: jnp.exp(-x), [x]) for x in (1, 2, 30))
    assert overreaches(jnp.array([29.0]), old, tail, jnp.array(True))
    assert not overreaches(jnp.array([1.0]), old, near, jnp.array(True))


def test_newton_steps_give_up_after_four_poor_ones():
    state, stuck = Newton.begin(jnp.ones(2)), []
    for _ in range(5):
        state = state.after(jnp.ones(2), jnp.array(0.9), jnp.array(False), 1e-8)
        stuck.append(bool(state.is_stuck))
    assert stuck == [False] * 4 + [True]


def test_a_step_that_repeats_itself_is_stretched_but_not_across_zero():
    def stretches(stride):
        state, x = Newton.begin(jnp.ones(1)), jnp.ones(1)
        return [(state := state.striding(x, stride * x, True)).stretch for _ in range(5)]

    assert_close(stretches(0.25), [1.0, 2.0, 4.0, 8.0, 12.0])
    assert_close(stretches(-0.25), [1.0, 2.0, 3.6, 3.6, 3.6])


@pytest.mark.parametrize(
    ("objective", "x", "step", "passes"),
    [
        (lambda x: (x - 2) ** 2, 2, 1e-9, True),
        (lambda x: (x - 2) ** 2, 2, 0.5, False),
        (lambda x: (x - 2) ** 2, 2.001, 1e-9, False),
        (lambda x: jnp.exp(-x), 50, 1e-9, False),
    ],
)
def test_the_stopping_test_wants_small_relative_errors_and_a_short_step(objective, x, step, passes):
    def verdict(kkt, gauge, scales):
        steps = Steps(
            jnp.full(1, step), jnp.ones(1), jnp.ones(1, bool), jnp.array(True), jnp.ones(())
        )
        return Verdict.at(kkt, gauge, scales, steps, 1e-8).passes

    assert at(verdict, objective, [x]) == passes


def test_the_active_set_tells_strong_from_weak():
    found = at(
        lambda kkt, gauge, scales: ActiveSet.at(kkt, scales),
        lambda x: (x - np.array([-1.0, 0, 1])) ** 2,
        [0, 0, 1],
        lower=0.0,
    )
    assert found.active.tolist() == [True, True, False]
    assert found.weak.tolist() == [False, True, False]


def test_interior_steps_begin_on_the_central_path():
    def products(kkt, gauge, scales):
        state, multipliers = Interior.begin(kkt, scales, first_forces(kkt.problem))
        return jnp.append(state.forces[:2] * kkt.x, state.slacks * multipliers)

    found = at(products, lambda x: x, [1e-3, 50], [0], ineq=lambda x: 7 - x.sum(), lower=0.0)
    assert_close(found / found[0], np.ones(3))


@pytest.mark.parametrize(("imbalance", "least", "most"), [(2e-16, 0.0, 0.5), (1e-10, 0.99, 1.0)])
def test_only_an_imbalance_beyond_rounding_holds_the_products_back(imbalance, least, most):
    """The first variable is weakly active, and the second is far from its bound."""

    def left(kkt, gauge, scales):
        state = Interior.begin(kkt, scales, first_forces(kkt.problem))[0]
        state = state._replace(forces=jnp.array([1e-10, 1e-20, 0, 0]))
        halfway = jnp.array([-0.5e-10, 0]), kkt.multipliers
        return state.corrected(kkt, scales, halfway, lambda _: halfway, 1e-10)[0].left

    point, goal = [1e-10, 1 + imbalance], np.array([0.0, 1.0])
    found = at(left, lambda x: (x - goal) ** 2 / 2, point, lower=0.0)
    assert least <= found <= most


def test_the_safeguards_subproblem_is_the_papers():
    """For min x with x >= 1 and u = 0, the augmented Lagrangian has its multiplier at rho g."""

    def residual(kkt, gauge, scales):
        state = Safeguard.begin(kkt.problem, kkt.unknowns, False).aim(kkt, scales)
        penalty = RHO0 * scales.multipliers / scales.constraints
        there = KKT(kkt.problem, kkt.x, penalty * kkt.values.constraints)
        state = state._replace(mu=0.0)
        return [state.equation(point, scales).residual[1] for point in (there, kkt)]

    there, here = at(residual, lambda x: x, [0.5], [0], ineq=lambda x: 1 - x)
    assert abs(there) < 1e-12 < 0.1 < abs(here)


@pytest.mark.parametrize(("upper", "proven"), [(0.5, True), (2.0, False)])
def test_farkass_proof(upper, proven):
    def proof(kkt, gauge, scales):
        return proves_infeasible(kkt, gauge, scales, kkt.x - 1, kkt.problem.constraints(kkt.x - 1))

    assert at(proof, lambda x: x, [0.4], [1e9], ineq=lambda x: 1 - x, upper=upper) == proven


def test_a_game_with_no_constraints_has_a_derivative():
    """An empty slice would cost its program the LAPACK calls. See `tail`."""
    game = gn.Game([gn.Player(lambda x, p: jnp.sum(x[0] ** 2 / 2 - p * x[0]), upper=9.0)])
    assert_close(
        jax.grad(lambda p: gn.solve(game, [np.zeros(2)], p).x[0][0])(np.ones(2)), [1.0, 0.0]
    )
