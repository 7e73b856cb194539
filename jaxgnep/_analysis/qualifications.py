"""The constraint qualifications of the paper's Section 2, at a point."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._model.game import Game
from .._solvers.base import check_count, check_range
from .snapshot import Snapshot

_SUBSETS = 5000


@dataclass(frozen=True)
class Qualification:
    """For one player's constraints in its own variables, or for all constraints in all of them.

    Equalities get the usual treatment: EMFCQ wants their gradients independent and the direction
    orthogonal to them. Fixed variables count as constants.

    Attributes:
        emfcq: Whether one direction reduces every active or violated inequality.
        direction: That direction, flat and in the order of `x`, or `None`.
        certificate: If there is none, weights by constraint, nonnegative on inequalities, under
            which the gradients sum to zero. A name says where the constraint's multiplier is.
        sampled_cpld: Whether each positively dependent set of those gradients stays dependent at
            the sampled points. True is evidence, not proof, unless `emfcq` holds. `None` at an
            infeasible point, where CPLD is not defined, and if there are too many sets to try.

    Examples:
        >>> found = gn.constraint_qualifications(game, [np.array([4.5, 3.5])], params)
        >>> found.classical.emfcq, found.classical.certificate
        (True, None)
    """

    emfcq: bool
    direction: Float[np.ndarray, " n"] | None
    certificate: dict[str, float] | None
    sampled_cpld: bool | None


@dataclass(frozen=True)
class Qualifications:
    """The result of `constraint_qualifications`.

    Attributes:
        players: A `Qualification` by player's key, or by `(key, member)` in a population.
        classical: That of the stacked constraints, which neither implies the others nor follows.

    Examples:
        >>> found = gn.constraint_qualifications(game, [np.array([4.5, 3.5])], params)
        >>> list(found.players)
        [(0, 0), (0, 1)]
    """

    players: dict[Any, Qualification]
    classical: Qualification

    @property
    def gnep_emfcq(self) -> bool:
        """Whether EMFCQ holds for every player."""
        return all(player.emfcq for player in self.players.values())

    @property
    def sampled_gnep_cpld(self) -> bool | None:
        """Whether the sampled CPLD holds for every player."""
        verdicts = [player.sampled_cpld for player in self.players.values()]
        return False if False in verdicts else None if None in verdicts else True


def constraint_qualifications(
    game: Game, x: PyTree, params: PyTree = None, *, samples: int = 16, radius: float = 1e-2
) -> Qualifications:
    """Test GNEP-EMFCQ, GNEP-CPLD and their classical forms. It runs on the host, not under `jit`.

    Args:
        game: The `Game`.
        x: A point in the players' container, or a `Solution`.
        params: As in `solve`.
        samples: CPLD speaks of a neighbourhood, so it is tested at so many points of one.
        radius: They lie within the bounds, and within this part of each variable's size.

    Returns:
        The `Qualifications`.

    Examples:
        >>> found = gn.constraint_qualifications(game, [np.array([4.5, 3.5])], params)
        >>> found.gnep_emfcq
        True
    """
    check_count(samples, "samples", 1)
    check_range(radius, "radius", "positive", lambda value: value > 0)
    at = Snapshot.of(game, x, params, samples, radius)
    if not np.isfinite(at.gradients[0]).all() or np.isnan(at.values).any():
        raise ValueError("A constraint or its gradient is not finite at this point.")
    players = {
        name: _qualify(at, at.rows_of(k), at.variable_owner == k)
        for k, name in enumerate(at.players)
    }
    return Qualifications(players, _qualify(at, ~at.is_copy, at.variable_owner >= 0))


def _qualify(at: Snapshot, rows: Bool[np.ndarray, "..."], columns: np.ndarray) -> Qualification:
    of_fixed = np.pad(np.tile(at.is_fixed, 2), (len(at.names) - 2 * at.is_fixed.size, 0))
    active = np.flatnonzero(rows & ~of_fixed & (at.is_equality | (at.values >= -at.tolerances)))
    gradients = at.gradients[:, active] * at.lengths
    norms = np.linalg.norm(gradients[0], axis=1)
    norms[norms == 0] = 1
    gradients = gradients[:, :, columns] / norms[:, None]
    is_feasible = np.all((at.excess <= at.tolerances)[rows])
    equal = at.is_equality[active]
    direction, weights = _direction_or_weights(gradients[0], equal, at.tol)
    if weights is None:
        return Qualification(
            True, direction * at.lengths[columns], None, True if is_feasible else None
        )
    named = zip(active, weights / norms, np.abs(weights) > at.tol, strict=True)
    certificate = {at.names[row]: float(weight) for row, weight, counts in named if counts}
    cpld = _stays_dependent(gradients, equal, at.tol) if is_feasible else None
    return Qualification(False, None, certificate, cpld)


def _direction_or_weights(gradients: np.ndarray, equal: np.ndarray, tol: float) -> tuple[Any, Any]:
    """Exactly one of the two exists, by Motzkin's theorem of the alternative."""
    from scipy.optimize import linprog  # Slow to import, and seldom needed.

    weights, n = np.zeros(len(gradients)), gradients.shape[1]
    if _rank(gradients[equal], tol) < equal.sum():
        weights[equal] = np.linalg.svd(gradients[equal])[0][:, -1]
        return None, weights
    if equal.all():
        return np.zeros(n), None
    with_margin = np.column_stack([gradients, ~equal])
    best: Any = linprog(
        np.append(np.zeros(n), -1),
        *(with_margin[~equal], weights[~equal], with_margin[equal], weights[equal]),
        bounds=[(-1, 1)] * n + [(None, None)],
    )
    if best.x[-1] > tol:
        return best.x[:-1], None
    weights[~equal], weights[equal] = -best.ineqlin.marginals, -best.eqlin.marginals
    return None, weights


def _stays_dependent(gradients: np.ndarray, equal: np.ndarray, tol: float) -> bool | None:
    nearby = gradients[1:][np.isfinite(gradients[1:]).all(axis=(1, 2))]
    if np.all(np.abs(nearby - gradients[0]) <= tol):
        return True  # Linear constraints.
    here = gradients[0]
    rank = _rank(here, tol)
    redundant = [k for k in range(len(here)) if _rank(np.delete(here, k, axis=0), tol) == rank]
    subsets = _subsets(redundant, rank + 1)
    for subset in islice(subsets, _SUBSETS):
        # It is enough to try the smallest dependent sets, whose weights are unique and nonzero.
        if _rank(here[subset], tol) != len(subset) - 1:
            continue
        weights = np.linalg.svd(here[subset])[0][:, -1]
        positive = np.all(np.abs(weights) > tol) and len(set(np.sign(weights[~equal[subset]]))) <= 1
        if positive and any(_rank(sample[subset], tol) == len(subset) for sample in nearby):
            return False
    return True if next(subsets, None) is None else None


def _subsets(items: list[int], largest: int) -> Iterator[list[int]]:
    for size in range(1, largest + 1):
        yield from map(list, combinations(items, size))


def _rank(matrix: np.ndarray, tol: float) -> int:
    return int(np.sum(np.linalg.svd(matrix, compute_uv=False) > tol)) if matrix.size else 0
