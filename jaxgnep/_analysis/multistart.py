"""The distinct equilibria that many starts lead to."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._core.linearization import KKT
from .._core.residuals import Errors
from .._core.scales import Gauge, Scales, measured
from .._linalg.precision import Precision
from .._model.checks import check_weights
from .._model.game import Game, entries_of, like
from .._model.layout import Multipliers
from .._runtime.batch.members import Leaves, by_player, split
from .._runtime.compiler import compiled
from .._runtime.lowered import Lowered
from .._runtime.task import Task
from .._solution import Solution, format_tree
from .._solvers.accelerated import DESCENT
from .._solvers.base import Solver
from .verify import verify

_DRAWS = 2  # Sets of random multipliers for each start, where the players have their own.


@dataclass(frozen=True, repr=False)
class Equilibria(Sequence[Solution]):
    """A sequence of distinct, verified `Solution`s: by row of `weights`, then most often first.

    Attributes:
        solutions: The sequence itself.
        counts: How many starts reached each. One start can reach two.
        failed: The number of starts that reached no KKT point.
        rejected: The number of distinct KKT points that `verify` did not accept.

    Examples:
        >>> wells = gn.Game([gn.Player(lambda x, _: (x[0] ** 2 - 1) ** 2)])
        >>> found = gn.find_equilibria(wells, [np.array([-2.0, 1.5, 2.0])])
        >>> len(found), found.counts, found.failed
        (2, (2, 1), 0)
    """

    solutions: tuple[Solution, ...]
    counts: tuple[int, ...]
    failed: int
    rejected: int

    def __getitem__(self, index: Any) -> Any:
        return self.solutions[index]

    def __len__(self) -> int:
        return len(self.solutions)

    def __repr__(self) -> str:
        pairs = zip(self.solutions, self.counts, strict=True)
        lines = [f"  {count:4} x  {format_tree(solution.x)}" for solution, count in pairs]
        head = (
            f"{len(self)} equilibria ({self.failed} starts failed, {self.rejected} points rejected)"
        )
        return "\n".join([head, *lines])


def find_equilibria(
    game: Game,
    starts: PyTree,
    params: PyTree = None,
    *,
    weights: PyTree = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    search: int = 0,
) -> Equilibria:
    """Solve from many starts, merge what is the same, and keep what `verify` accepts.

    With `variational=False`, each start is also solved from random multipliers on the shared
    constraints, which finds the equilibria at which the players' multipliers differ.

    Two solutions are the same if they are within 2% of their size (20% in float32) and the KKT
    conditions hold between them too, as they do where an objective is flat. Those for different
    `weights` must agree to the tolerance of `verify`.

    Args:
        game: The `Game`.
        starts: `x0` with a leading axis, such as `random_starts` gives. So a list has an entry
            for each player; one array has a row for each start.
        params: As in `solve`, and common to all starts.
        weights: The game's `weights` with a leading axis. Every start is solved for every row,
            which traces a continuum of equilibria.
        solver: As in `solve`. By default each start is solved twice: by Newton steps, which
            favour interior equilibria, and by short steps downhill, which find the stable ones.
        tol: As in `solve`.
        search: As in `verify`. Without it, local equilibria are kept too.

    Returns:
        The `Equilibria`.

    Examples:
        >>> wells = gn.Game([gn.Player(lambda x, _: (x[0] ** 2 - 1) ** 2)])
        >>> found = gn.find_equilibria(wells, [np.array([-2.0, 1.5, 2.0])])
        >>> print(np.round([solution.x[0] for solution in found], 3))
        [ 1. -1.]
    """
    games = [game] if weights is None else [_weighted(game, row) for row in _rows(game, weights)]
    found: list[_Cluster] = []
    failed = 0
    for row, each in enumerate(games):
        batched, common, count = split(each, starts, params, (0, None), solver, tol)
        batched, common = batched.lifting(), common.lifting()
        task = batched.with_rest(common)
        runs = []
        for chosen, seed in _runs(each, solver, task):
            keys = None if seed is None else jax.random.split(jax.random.key(seed), count)
            runs.append(jax.device_get(_solve_all(batched, common, chosen, keys)))
        solutions, lengths = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
        found += _clusters(task, solutions, lengths, found, row)
        failed += int(np.sum(~solutions.success.any(axis=0)))
    kept = [c for c in found if verify(game, c.solution, params, search=search).is_equilibrium]
    return Equilibria(
        tuple(jax.device_put(cluster.solution) for cluster in kept),
        tuple(len(cluster.starts) for cluster in kept),
        failed=failed,
        rejected=len(found) - len(kept),
    )


@dataclass(eq=False)
class _Cluster:
    solution: Solution
    x: np.ndarray
    starts: set[tuple[int, int]]  # Each with its row of weights.


def _rows(game: Game, weights: PyTree) -> list[PyTree]:
    entries = entries_of(game.players, by_player(weights), "`weights`")
    entries = [np.asarray(entry, float) for entry in entries]
    lengths = {len(entry) for entry in entries if entry.ndim}
    if len(lengths) != 1:
        raise ValueError("`weights` needs one leading axis, over the rows to sweep.")
    rows = range(lengths.pop())
    return [like(game.players, [e[k] if e.ndim else e for e in entries]) for k in rows]


def _weighted(game: Game, weights: PyTree) -> Game:
    """The same kind of game, which is variational."""
    check_weights(weights := jax.tree.map(np.asarray, weights))
    other = copy.copy(game)
    vars(other).update(weights=weights, variational=True)
    return other


def _runs(game: Game, solver: Solver | None, task: Task) -> list[tuple[Solver, int | None]]:
    """Each with the seed of its random multipliers, if it has them."""
    solvers = [task.solver, DESCENT] if solver is None else [task.solver]
    is_separate = not game.variational and (game.shared_ineq or game.shared_eq)
    seeds = range(_DRAWS if is_separate else 0)
    return [(each, None) for each in solvers] + [(task.solver, seed) for seed in seeds]


@compiled
def _solve_all(
    batched: Leaves, common: Leaves, solver: Solver, keys: PRNGKeyArray | None
) -> tuple[Solution, PyTree]:
    """The solutions, and the variables' typical lengths, which the starts show best."""

    def solve(member: Leaves, key: PRNGKeyArray | None) -> tuple[Solution, PyTree]:
        task = replace(member.with_rest(common), solver=solver)
        lowered = Lowered(task)
        problem = lowered.problem
        kkt = KKT(problem, problem.inside(lowered.start().x, 0.0), problem.zeros().multipliers)
        gauge, scales = measured(kkt)
        if key is not None:
            lowered = Lowered(replace(task, multipliers=_drawn(lowered, scales, key)))
        return lowered.solve(), lowered.layout.unflatten(gauge.lengths)

    return jax.vmap(solve)(batched, keys)


def _drawn(lowered: Lowered, scales: Scales, key: PRNGKeyArray) -> Multipliers:
    """Random multipliers on the shared constraints, which say who gives way on each."""
    problem, layout = lowered.problem, lowered.layout
    shared = np.zeros(problem.is_equality.size, bool)
    positions = layout.positions()
    shared[_flat((positions.shared_ineq, positions.shared_eq))] = True
    draws = jax.random.normal(key, shared.shape, problem.lower.dtype)
    draws = jnp.where(problem.is_equality, draws, jnp.abs(draws)) * scales.multipliers
    zeros = problem.zeros().x
    return layout.unflatten_multipliers(jnp.where(shared, draws, 0), zeros, zeros)


def _clusters(
    task: Task, solutions: Solution, lengths: PyTree, earlier: list[_Cluster], row: int
) -> list[_Cluster]:
    """The new clusters, each led by its most accurate member. `earlier` ones may grow."""
    typical = jax.tree.map(lambda leaf: np.median(leaf[0], axis=0), lengths)
    new: list[_Cluster] = []

    def same(cluster: _Cluster, solution: Solution, x: np.ndarray) -> bool:
        precision = Precision.of(x.dtype)
        distance = np.max(np.abs(x - cluster.x) / np.maximum(np.abs(x), _flat(typical)))
        if cluster not in new:
            return distance <= precision.verify_tol
        near = distance <= 2 * precision.tol**0.25
        return distance <= precision.tol / 10 or (
            near and bool(_joined(task, typical, solution, cluster.solution))
        )

    errors = np.max(jax.tree.leaves(solutions.residuals), axis=0)
    for run, start in sorted(np.argwhere(solutions.success), key=lambda at: errors[tuple(at)]):
        solution = jax.tree.map(itemgetter((run, start, ...)), solutions)
        x = _flat(solution.x)
        cluster = next((c for c in new + earlier if same(c, solution, x)), None)
        if cluster is None:
            new.append(cluster := _Cluster(solution, x, set()))
        cluster.starts.add((row, start))
    return sorted(new, key=lambda cluster: -len(cluster.starts))


def _flat(tree: PyTree) -> Float[np.ndarray, " n"]:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@compiled
def _joined(task: Task, lengths: PyTree, first: Solution, second: Solution) -> Bool[Array, ""]:
    """Whether the residual is no higher between them. Their midpoint could be a third KKT point."""

    def residual(fraction: Array) -> Array:
        ends = [(solution.x, solution.multipliers) for solution in (first, second)]
        x, multipliers = jax.tree.map(lambda a, b: a + fraction.astype(a.dtype) * (b - a), *ends)
        lowered = Lowered(replace(task, x0=x, multipliers=multipliers))
        kkt = lowered.kkt()
        gauge = Gauge.of(kkt.problem, lowered.layout.flatten(lengths))
        return Errors.at(kkt, gauge, Scales.at(kkt, gauge), floor=1.0).largest().largest

    residuals = jax.vmap(residual)(jnp.array([0, 1, 0.38]))
    return residuals[2] <= 2 * jnp.maximum(residuals[:2].max(), Precision.of(residuals.dtype).tol)
