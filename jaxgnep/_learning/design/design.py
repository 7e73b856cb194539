"""The entry point for a leader and its followers."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree
from tqdm import tqdm

from ..._analysis.response import each_member
from ..._analysis.verify import verify
from ..._model.checks import check_function, check_functions
from ..._model.data import as_arrays, with_static_indices
from ..._model.game import Game
from ..._model.inputs import working_dtype
from ..._model.objects import Plain
from ..._model.responses import member_of
from ..._runtime.compiler import compiled
from ..._runtime.reading import identity_of
from ..._runtime.task import check_game
from ..._solution import Report, Solution, Status, describe_batch, is_concrete, tally
from ..._solvers.accelerated import AcceleratedALM
from ..._solvers.alm import ALM
from ..._solvers.base import check_count
from ..._transforms.control import constant
from ..._transforms.tracing import is_transformed
from ..arguments import divide
from . import rounds
from .guesses import all_guesses
from .leader import Function, Leader
from .rounds import ROUNDS, Round

_MESSAGES = {
    "solved": "Solved: the followers are at an equilibrium, and no feasible direction lowers the "
    "leader's objective.",
    "step_limit": "Step limit: the search for the leader's choice did not end. Try more `guesses`.",
    "stalled": "Stalled: no choice was found that is stationary for the leader with the followers "
    "at an equilibrium. Check that they have one within the leader's constraints, and try more "
    "`guesses`.",
    "infeasible": "Infeasible: no choice was found that meets the leader's constraints and leaves "
    "the followers an equilibrium. Check the constraints' signs, or try more `guesses`.",
    "diverged": "Diverged: the leader's objective falls without limit. Bound its choice.",
    "not_finite": "Not finite: a function or its derivative gave NaN or infinity. Check the first "
    "guess, and bound each parameter to its functions' domain.",
}
_NO_BEST_RESPONSE = (
    "A follower is not at its best response: its problem is not convex, and it has a better "
    "strategy elsewhere. Bound the leader's choice to where it has not, or start it there."
)


class Design(Report):
    """The result of `design`.

    Attributes:
        params: All the parameters, with the leader's choice in place of its first guess.
        value: The leader's objective there.
        solution: The followers' `Solution` there.
        success: The followers are at an equilibrium, and no feasible direction lowers the
            objective. That is a local verdict, which more `guesses` make stronger.
        status: A `Status`, which says why the search ended.

    Examples:
        >>> def loss(solution, p):
        ...     return -p["cap"] * solution.multipliers.shared_ineq
        >>> found = gn.design(game, x0, params, loss, lower=0.0, frozen={"cost": True})
        >>> print(found.success, found.value.round(3))
        True -40.042
    """

    params: PyTree
    value: Float[Array, ""]
    solution: Solution
    success: Bool[Array, ""]
    status: Status
    _has_a_gain: Bool[Array, ""] = eqx.field(repr=False)  # Some follower.

    @property
    def message(self) -> str:
        """The status, with what to try. For a batch, how many searches ended in each way."""
        if self.success.ndim:
            return describe_batch(self.status)
        (name,) = tally(self.status)
        return _NO_BEST_RESPONSE if self._has_a_gain else _MESSAGES[name]


def design(
    game: Game,
    x0: PyTree,
    params: PyTree,
    objective: Function,
    *,
    ineq: Function | None = None,
    eq: Function | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    frozen: PyTree = None,
    guesses: PyTree = None,
    search: int = 8,
    solver: ALM | AcceleratedALM | None = None,
    tol: ArrayLike | None = None,
    progress: bool = False,
) -> Design:
    """Choose `params` for a leader, whom the game's players follow to an equilibrium.

    Where they have several, it takes the one that suits the leader. Works under `jit`, `vmap` and
    `grad`, and the result is differentiable in what is `frozen`. Outside those, a failure warns.

    Args:
        game: The followers' `Game`, of any kind.
        x0: Their start.
        params: The first guess. The leader chooses its floats and float arrays.
        objective: `objective(solution, params)`, a scalar that the leader minimises. It may read
            the followers' strategies and multipliers.
        ineq: `ineq(solution, params) <= 0` binds the leader, and not the followers.
        eq: `eq(solution, params) == 0`, likewise.
        lower: Lower bounds on `params`, as in `fit`.
        upper: Upper bounds on `params`, as in `fit`.
        frozen: `True` for each part of `params` that the leader does not choose, as in `fit`.
        guesses: More first guesses, of which the best result is returned. Give a pytree like
            `params` with a leading axis, in which a dict may leave out keys. Or give a number,
            and so many are tried in all, drawn within the bounds.
        search: The random starts from which each follower looks for a better response in the end.
        solver: For the followers' own solves, as in `solve`.
        tol: As in `solve`.
        progress: Show a progress bar.

    Returns:
        A `Design`.

    Examples:
        >>> def loss(solution, p):
        ...     return -p["cap"] * solution.multipliers.shared_ineq
        >>> found = gn.design(game, x0, params, loss, lower=0.0, frozen={"cost": True})
        >>> print(found.params["cap"].round(3))
        5.167
    """
    check_game(game)
    check_function(objective, "`objective`", ("solution", "params"))
    check_functions(("solution", "params"), ineq=ineq, eq=eq)
    check_count(search, "search", 0)
    parameters, x0 = divide(params, lower, upper, frozen), as_arrays(x0, "x0")
    dtype = working_dtype(x0.x if isinstance(x0, Solution) else x0, parameters[:2])
    choice = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), parameters.weights)
    starts = constant(all_guesses(parameters._replace(weights=choice), guesses))
    fixed, bounds = jax.tree.map(Plain.of, parameters.rest), (parameters.lower, parameters.upper)
    # Large followers make a sparse problem, whose pattern depends on the index arrays.
    known, fixed = with_static_indices((as_arrays(game, "game", keep_ranges=True), fixed))
    given = known, x0, fixed, objective, ineq, eq
    leader = Leader(*given, *bounds, solver, tol, identity_of(game))

    search_all = _in_one_program if is_transformed() else _with_progress
    choice, solution, value, status = _best(leader, search_all(constant(leader), starts, progress))
    chosen = eqx.combine(choice, parameters.rest)
    verdict = verify(game, *constant((solution, chosen)), search=search)
    has_a_gain = (status == Status.solved) & jnp.any(~verdict.passes & (verdict.gains > 0))
    status = Status.where(has_a_gain, Status.stalled, status)
    found = Design(chosen, value, solution, status == Status.solved, status, has_a_gain)
    if is_concrete(found.success) and not found.success:
        warnings.warn(f"The design failed. {found.message}", RuntimeWarning, stacklevel=2)
    return found


def _each(function: Any, leader: Leader, batch: PyTree) -> Any:
    count = len(jax.tree.leaves(batch)[0])
    return each_member(lambda k: function(leader, member_of(batch, k)), count)


_compiled = compiled(_each)


@compiled
def _begin(leader: Leader, starts: PyTree) -> Round:
    """Each guess with each first penalty."""
    once = _each(rounds.before_the_first, leader, starts)
    penalties = jnp.concatenate([factor * once.penalty for factor in rounds.FIRST_PENALTIES])
    copies = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * len(rounds.FIRST_PENALTIES)), once)
    return copies._replace(penalty=penalties)


def _with_progress(leader: Leader, starts: PyTree, progress: bool) -> Round:
    now = _begin(leader, starts)
    with tqdm(total=ROUNDS, unit="round", disable=not progress) as bar:
        while not np.all(now.is_over):
            now = _compiled(rounds.after, leader, now)
            bar.set_postfix(value=float(np.min(now.value)), refresh=False)
            bar.update(ROUNDS - bar.n if np.all(now.is_over) else 1)
    return now


def _in_one_program(leader: Leader, starts: PyTree, _: bool) -> Round:
    first = _begin(leader, starts)
    return constant(
        jax.lax.while_loop(
            lambda now: ~now.is_over.all(), lambda now: _compiled(rounds.after, leader, now), first
        )
    )


@compiled
def _best(leader: Leader, finals: Round) -> tuple[PyTree, Solution, Array, Status]:
    def outcome(leader: Leader, final: Round) -> tuple[PyTree, Solution, Array, Status]:
        choice, solution, status = rounds.outcome(leader, final)
        return choice, solution, leader.value(solution, choice), status

    found = _each(outcome, leader, finals)
    best = jnp.argmin(jnp.where(found[3] == Status.solved, found[2], jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], found)
