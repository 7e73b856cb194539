"""Each part of the default solver on its own, at points where the right answer is plain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxgnep as gn
from jaxgnep._core.active import ActiveSet
from jaxgnep._core.linearization import KKT
from jaxgnep._core.scales import Scales, measured
from jaxgnep._runtime.lowered import Lowered
from jaxgnep._runtime.task import Task
from jaxgnep._solvers.accelerated import settings
from jaxgnep._solvers.accelerated.attempt import (
    CENTRING,
    FEASIBILITY,
    INTERIOR,
    MULTIPLIERS,
    NEWTON,
    Attempt,
)
from jaxgnep._solvers.accelerated.direction import with_direction
from jaxgnep._solvers.accelerated.doubts import Curvature
from jaxgnep._solvers.accelerated.infeasibility import proves_infeasible
from jaxgnep._solvers.accelerated.interior import Interior, first_point
from jaxgnep._solvers.accelerated.multipliers import Multipliers
from jaxgnep._solvers.accelerated.newton import Newton, first_length
from jaxgnep._solvers.accelerated.progress import Progress
from jaxgnep._solvers.accelerated.stages import next_stage
from jaxgnep._solvers.accelerated.start import elsewhere
from jaxgnep._solvers.accelerated.stopping import Verdict, has_bounded_multipliers

YES, NO = np.array(True), np.array(False)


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


def first_pass(kkt, scales, stage=NEWTON):
    """An attempt that begins at `kkt`, and its trial point there."""
    attempt = Attempt.at(kkt.problem, kkt.x, kkt.multipliers, False, True)
    attempt = attempt._replace(stage=jnp.int32(stage))
    return attempt, attempt.trial(kkt, scales, YES, YES)


def searching(kkt, gauge, scales):
    """The attempt after its first pass, with no smoothing."""
    attempt, trial = first_pass(kkt, scales)
    attempt = attempt._replace(newton=attempt.newton._replace(smoothing=jnp.zeros(())))
    return with_direction(attempt, trial, YES)


def trial_at(x, kkt, gauge, scales):
    """The search from `kkt`, and how a step to `x` has gone."""
    search = searching(kkt, gauge, scales).search
    there = KKT(kkt.problem, jnp.array(x, float), kkt.multipliers)
    return search, search.trial(there, Scales.at(there, gauge), YES, 0.0)


def _direction(kkt, gauge, scales):
    search = searching(kkt, gauge, scales).search
    return search.point(kkt.problem)[0] - kkt.x, search.is_corrected


def test_the_direction_is_newtons_where_the_model_is_convex():
    """Its regularisation fades with the error, which keeps the rate quadratic."""
    answer = np.linalg.solve([[2, 1], [1, 2]], [2, 10])
    start = answer + 1e-3
    step, is_corrected = at(
        _direction, lambda x: (x - np.array([1.0, 5])) ** 2 + x.prod() / 2, start
    )
    assert not is_corrected
    np.testing.assert_allclose(start + step, answer, atol=1e-8)


@pytest.mark.parametrize("objective", [lambda x: -jnp.exp(-(x**2)), lambda x: 3 * x.prod() + x**2])
def test_the_direction_goes_downhill_where_newtons_would_not(objective):
    x = np.array([2.0, -1.5])
    step, is_corrected = at(_direction, objective, x)
    assert is_corrected and objective(x + step).sum() < objective(x).sum()


def test_a_trial_point_keeps_inside_the_bounds_and_a_rejection_halves_the_step():
    def points(kkt, gauge, scales):
        search, trial = trial_at([1, 1], kkt, gauge, scales)
        search = search.along(search.origin, jnp.array([-9.0, 2.0]), 1.0, NO)
        return [each.point(kkt.problem)[0] for each in (search, search.shortened(trial))]

    assert_close(at(points, lambda x: x, [1, 1], lower=0.0), [0.01, 3.0, 0.01, 2.0])


@pytest.mark.parametrize(("x", "overreaches"), [(2, False), (30, True)])
def test_a_long_move_into_a_flat_tail_overreaches(x, overreaches):
    found = at(lambda *here: trial_at([x], *here)[1].overreaches, lambda x: jnp.exp(-x), [1])
    assert found == overreaches


@pytest.mark.parametrize(("x", "accepts"), [(0.5, True), (-2.5, False)])
def test_a_step_must_lower_the_merit_until_the_search_has_backtracked_enough(x, accepts):
    def verdicts(*here):
        search, trial = trial_at([x], *here)
        tired = search._replace(rejections=settings.BACKTRACKS)
        return [each.accepts(trial, search.origin.merit) for each in (search, tired)]

    assert at(verdicts, lambda x: x**2, [1]) == [accepts, True]


def test_only_a_fall_by_half_is_progress():
    progress = Progress.none(float)
    idle = [int((progress := progress.after(error)).idle) for error in (1, 0.9, 0.6, 0.4, 0.3)]
    assert idle == [0, 1, 2, 0, 1]


def test_newton_steps_give_up_after_four_poor_ones():
    def verdicts(*here):
        search, trial = trial_at([0.9], *here)
        state, found = Newton.begin(float), []
        for _ in range(5):
            state, gives_up = state.after(trial, search)
            found.append(gives_up)
        return found

    assert at(verdicts, lambda x: x**2, [1]) == [False] * 4 + [True]


@pytest.mark.parametrize(
    ("step", "last", "length"), [(0.25, 0.25, 8.0), (0.25, 0.5, 1.0), (-0.25, -0.25, 3.6)]
)
def test_a_step_that_repeats_itself_is_lengthened_but_not_across_zero(step, last, length):
    def found(kkt, gauge, scales):
        search, trial = trial_at([1], kkt, gauge, scales)
        search = search._replace(direction=last * scales.lengths, length=4.0)
        return first_length(trial, search, step * scales.lengths)

    assert_close(at(found, lambda x: x**4, [1]), length)


@pytest.mark.parametrize(
    ("stage", "lower", "has_proof", "following"),
    [
        (NEWTON, 0.0, False, CENTRING),
        (NEWTON, None, False, MULTIPLIERS),
        (INTERIOR, 0.0, False, MULTIPLIERS),
        (NEWTON, 0.0, True, FEASIBILITY),
    ],
)
def test_the_order_of_the_methods(stage, lower, has_proof, following):
    def found(kkt, gauge, scales):
        attempt, trial = first_pass(kkt, scales, stage)
        attempt = attempt._replace(has_proof=jnp.array(has_proof))
        attempt, has_failed, _ = next_stage(attempt, trial, scales, gauge, NO, YES)
        return attempt.stage, has_failed

    assert at(found, lambda x: x**2, [1], lower=lower) == (following, False)


def test_later_starts_differ_and_keep_to_the_bounds():
    def starts(kkt, gauge, scales):
        return [elsewhere(kkt.problem, gauge.lengths, kkt.x, jnp.int32(k)) for k in range(4)]

    found = np.ravel(at(starts, lambda x: x**2, [1, 1], lower=-1.0, upper=2.0))
    assert np.unique(found).size == 8 and found.min() > -1 and found.max() < 2


@pytest.mark.parametrize(("coupling", "is_saddle"), [(1, False), (3, True)])
def test_the_second_order_test_finds_a_saddle(coupling, is_saddle):
    def objective(x):
        return x @ x + coupling * x.prod()

    found = at(lambda kkt, gauge, scales: Curvature.at(kkt, scales), objective, [0, 0])
    assert found.is_saddle == is_saddle == (objective(found.way_down) < 0)


@pytest.mark.parametrize(("x", "jumps"), [(-1.1, False), (1.1, True)])
def test_a_step_across_an_obstacle_is_noticed(x, jumps):
    def found(*here):
        search, trial = trial_at([x], *here)
        return searching(*here).obstacles.after(trial, search).was_jumped

    assert at(found, lambda x: (x - 3) ** 2, [-1.2], [0], ineq=lambda x: 1 - x**2) == jumps


@pytest.mark.parametrize(("size", "is_bounded"), [(1e3, True), (1e11, False)])
def test_huge_multipliers_that_cancel_prove_nothing(size, is_bounded):
    def found(kkt, gauge, scales):
        return has_bounded_multipliers(KKT(kkt.problem, kkt.x, jnp.full(2, size)), scales, gauge)

    assert at(found, lambda x: x, [1], [0, 0], lambda x: jnp.append(x - 1, 1 - x)) == is_bounded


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
        search, trial = trial_at([x], kkt, gauge, scales)
        search = search._replace(direction=step * scales.lengths)
        return Verdict.at(trial._replace(fall=jnp.array(0.1)), search, gauge, 1e-8, YES).passes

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
        state, multipliers = Interior.begin(kkt, scales, 1.0)
        return jnp.append(state.bound_multipliers[:2] * kkt.x, state.slacks * multipliers)

    found = at(products, lambda x: x, [1e-3, 50], [0], ineq=lambda x: 7 - x.sum(), lower=0.0)
    assert_close(found / found[0], np.ones(3))


@pytest.mark.parametrize(("imbalance", "least", "most"), [(2e-16, 0.0, 0.5), (1e-6, 0.99, 1.0)])
def test_only_an_imbalance_beyond_rounding_holds_the_products_back(imbalance, least, most):
    """The first variable is weakly active, and the second is far from its bound."""

    def left(kkt, gauge, scales):
        state = Interior.begin(kkt, scales, 1.0)[0]
        state = state._replace(bound_multipliers=jnp.array([1e-10, 1e-20, 0, 0]))
        halfway = jnp.array([-0.5e-10, 0]), kkt.multipliers
        return state.corrected(kkt, scales, halfway, lambda _: halfway, 1e-10)[0].left

    point, goal = [1e-10, 1 + imbalance], np.array([0.0, 1.0])
    found = at(left, lambda x: (x - goal) ** 2 / 2, point, lower=0.0)
    assert least <= found <= most


def test_interior_steps_begin_within_a_length_of_its_bound_for_a_variable_with_no_cost():
    def first(kkt, gauge, scales):
        return first_point(kkt.problem, kkt.x, gauge, 1.0)

    found = at(first, lambda x: x[0], [0, 0], [0], ineq=lambda x: 7 - x.sum(), lower=0.0)
    assert 0 < found[1] < 7


def test_only_a_long_direction_that_was_cut_short_raises_the_proximal_term():
    state = at(lambda kkt, gauge, scales: Interior.begin(kkt, scales, 1.0)[0], lambda x: x, [1.0])
    assert state.after(0.01, 0.001).proximal == state.after(1.0, 5.0).proximal == 0
    raised = state.after(0.01, 0.5)
    assert 0 < raised.after(1.0, 0.5).proximal < raised.proximal < raised.after(0.01, 0.5).proximal


def test_the_safeguards_subproblem_is_the_papers():
    """For min x with x >= 1 and u = 0, the augmented Lagrangian has its multiplier at rho g."""

    def residual(kkt, gauge, scales):
        _, trial = first_pass(kkt, scales, MULTIPLIERS)
        state = Multipliers.begin(kkt.problem)._replace(rho=jnp.array(8.0))
        subproblem = state.subproblem(trial)._replace(smoothing=0.0)
        penalty = 8 * scales.multipliers / scales.constraints
        points = KKT(kkt.problem, kkt.x, penalty * kkt.values.constraints), kkt
        return [
            subproblem.equation(p, scales, (p.unknowns - kkt.unknowns) / scales.unknowns).residual[
                1
            ]
            for p in points
        ]

    there, here = at(residual, lambda x: x, [0.5], [0], ineq=lambda x: 1 - x)
    assert abs(there) < 1e-12 < 0.1 < abs(here)


@pytest.mark.parametrize(("upper", "proven"), [(0.5, True), (2.0, False)])
def test_farkass_proof(upper, proven):
    def proof(kkt, gauge, scales):
        other = kkt.x - 1
        return proves_infeasible(
            kkt, scales, kkt.multipliers, other, kkt.problem.constraints(other)
        )

    assert at(proof, lambda x: x, [0.4], [1e9], ineq=lambda x: 1 - x, upper=upper) == proven


def test_a_game_with_no_constraints_has_a_derivative():
    """An empty slice would cost its program the LAPACK calls. See `tail`."""
    game = gn.Game([gn.Player(lambda x, p: jnp.sum(x[0] ** 2 / 2 - p * x[0]), upper=9.0)])
    assert_close(
        jax.grad(lambda p: gn.solve(game, [np.zeros(2)], p).x[0][0])(np.ones(2)), [1.0, 0.0]
    )
