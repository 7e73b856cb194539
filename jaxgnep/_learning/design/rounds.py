"""From one first guess: solving the penalised problem with a higher penalty each time."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.linearization import first_known
from ..._linalg.precision import Precision
from ..._runtime.lowered import Lowered, run
from ..._runtime.task import Task
from ..._solution import Solution, Status
from ..._solvers.accelerated import AcceleratedALM
from ..._transforms.control import constant, select
from .leader import Leader
from .penalty import Frame, Penalised, Unknowns, first_unknowns

ROUNDS = 14
# In the objective's slope along the followers' unknowns. The low one lets the leader first ignore
# the followers' interests, which crosses flat ground. The high one keeps it near its guess.
FIRST_PENALTIES = 1e-2, 30.0
_GROWTH = 10.0
# Above so many unknowns of the followers, a test of curvature takes ten times as long as a step. It
# is then made only once the pairs are complementary.
_LARGE = 1000
_NUDGE = 1e-2  # In lengths.
_SOLVER = AcceleratedALM(max_steps=400, restarts=2)


class Round(NamedTuple):
    frame: Frame
    followers: Solution  # At the first guess.
    last: Solution  # Of the penalised problem.
    start: Solution  # The last that succeeded, or else the first guess.
    penalty: Float[Array, ""]  # That of `last`.
    value: Float[Array, ""]
    is_exact: Bool[Array, ""]  # `last` succeeded, and its pairs are complementary.
    skips_curvature: Bool[Array, ""]  # Whether `last` was found with no second-order test.
    number: Int[Array, ""]

    @property
    def is_over(self) -> Bool[Array, ""]:
        return (self.is_exact & ~self.skips_curvature) | (self.number >= ROUNDS)


def before_the_first(leader: Leader, choice: PyTree) -> Round:
    """Its penalty is still to be multiplied by one of `FIRST_PENALTIES`."""
    followers = run(leader.task(choice))
    # Those of a failure are a penalty's, and say nothing of the followers' units.
    sound = jax.tree.map(lambda leaf: jnp.where(followers.success, leaf, 0), followers.multipliers)
    followers = replace(followers, multipliers=sound)
    frame, unknowns = first_unknowns(leader, choice, followers)
    penalised = Penalised.of(leader, frame, followers, choice)
    penalty = _slope(penalised, unknowns) / _GROWTH
    lowered = _lowered(penalised, penalty, [unknowns])
    x, multipliers = lowered.layout.unflatten_point(lowered.start())
    blank = replace(followers, x=x, multipliers=multipliers, success=jnp.array(False))
    unsolved = penalty + jnp.inf, blank.success, jnp.array(frame.unknowns.size > _LARGE)
    return Round(frame, followers, blank, blank, penalty, *unsolved, jnp.int32(0))


def after(leader: Leader, old: Round) -> Round:
    penalised, skips_curvature = _penalised(leader, old), old.skips_curvature & ~old.is_exact
    penalty = jnp.where(old.is_exact, old.penalty, _GROWTH * old.penalty)
    last = _lowered(penalised, penalty, old.start, skips_curvature).solve(skip=old.is_over)
    (unknowns,) = last.x
    error = jnp.minimum(*penalised.pairs(unknowns)).max()
    new = old._replace(
        last=last,
        start=select(last.success, last, old.start),
        penalty=penalty,
        value=leader.value(penalised.solution(unknowns), unknowns.choice).astype(penalty.dtype),
        is_exact=last.success & (error <= Precision.of(penalty.dtype).tol),
        skips_curvature=skips_curvature,
        number=old.number + 1,
    )
    return select(old.is_over, old, new)


def outcome(leader: Leader, final: Round) -> tuple[PyTree, Solution, Status]:
    """The choice and the followers' solution, with their derivatives in what `leader` holds."""
    final = constant(final._replace(is_exact=final.is_exact & ~final.skips_curvature))
    penalised = _penalised(leader, final)
    lowered = _lowered(penalised, final.penalty, final.last)
    (unknowns,) = lowered.differentiated(replace(final.last, success=final.is_exact)).x
    moving = penalised.solution(unknowns)
    # The followers' own solver has the last word, and its test is the one that users know.
    found = run(constant(leader).task(constant(unknowns.choice), constant(moving)))
    shift = jnp.abs(
        penalised.layout.flatten(found.x) - penalised.layout.flatten(constant(moving.x))
    )
    stays = jnp.all(
        shift <= Precision.of(shift.dtype).tol ** 0.5 * final.frame.unknowns[: shift.size]
    )

    def with_derivative(value: Array, motion: Array) -> Array:
        return value + jnp.where(final.is_exact, motion - jax.lax.stop_gradient(motion), 0)

    x, multipliers = jax.tree.map(
        with_derivative, (found.x, found.multipliers), (moving.x, moving.multipliers)
    )
    status = Status.where(final.is_exact & found.success & stays, Status.solved, Status.stalled)
    status = Status.where(final.last.success, status, final.last.status)
    return unknowns.choice, replace(found, x=x, multipliers=multipliers), status


def _penalised(leader: Leader, now: Round) -> Penalised:
    seen = replace(now.followers, success=jnp.array(True))
    return Penalised.of(leader, now.frame, seen, now.start.x[0].choice)


def _lowered(
    penalised: Penalised,
    penalty: Array,
    start: Solution | list[Unknowns],
    skips_curvature: Any = False,
) -> Lowered:
    is_warm = start.success if isinstance(start, Solution) else None
    x0, multipliers = (start.x, start.multipliers) if isinstance(start, Solution) else (start, None)
    game, tol = penalised.game(penalty, skips_curvature), penalised.leader.tol
    return Lowered(Task(game, x0, multipliers, None, _SOLVER, tol, is_warm))


def _slope(penalised: Penalised, unknowns: Unknowns) -> Float[Array, ""]:
    """Of the objective, here or further inside the bounds. It gives the penalty a unit."""
    choice, widths = unknowns.choice, penalised.frame.widths

    def value(others: Unknowns) -> Array:
        return penalised.leader.value(penalised.solution(others._replace(choice=choice)), choice)

    def slope(others: Unknowns) -> Array:
        found = jax.grad(value)(others)
        sizes = jnp.abs(jnp.concatenate([found.places / widths, *found[2:]]))
        sizes = jnp.where(jnp.isfinite(sizes), sizes, 0)
        return sizes.sum() / jnp.maximum(jnp.sum(sizes > 0, dtype=sizes.dtype), 1)

    here = unknowns._replace(choice=None)
    inward = jnp.where(penalised.frame.has_upper & (here.places > 0.5), -_NUDGE, _NUDGE)
    moved = here._replace(places=here.places + inward.astype(widths.dtype) / jnp.maximum(widths, 1))
    size = jnp.abs(value(here)).astype(widths.dtype)
    return first_known(jnp.maximum(slope(here), slope(moved)), first_known(size, 1.0))
