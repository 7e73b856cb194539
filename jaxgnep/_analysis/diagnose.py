"""All the tests at one point, as a short report."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._linalg.limit import TooLarge
from .._model.game import Game, keys
from .._model.players import Operator, Owners
from .._solution import Solution
from .feasibility import error_bound
from .monotonicity import monotonicity
from .qualifications import constraint_qualifications
from .sensitivity import sensitivity
from .snapshot import SHARED, Snapshot
from .verify import verify

_SHOWN = 5


def diagnose(game: Game, x: PyTree, params: PyTree = None) -> None:
    """Print what is known about a `Solution` or a point, and if it is no equilibrium, why.

    Args:
        game: The `Game`.
        x: A point in the players' container, or a `Solution`.
        params: As in `solve`.

    Examples:
        >>> gn.diagnose(game, [np.array([4.5, 3.5])], params)
        Constraints: all hold.
        Equilibrium: yes. ...
    """
    try:
        at = Snapshot.of(game, x, params)
    except TooLarge:
        at = Snapshot.of(game, x, params, samples=None)
    lines = [x.message] if isinstance(x, Solution) else []
    lines += _feasibility(game, x, params, at)
    lines += _responses(game, x, params, at.players)
    if at.gradients is None:
        lines += ["Qualifications and uniqueness: not tested, as that needs dense matrices."]
    else:
        if np.isfinite(at.gradients).all() and not np.isnan(at.values).any():
            lines += _qualifications(game, x, params)
        lines += _uniqueness(game, x, params)
    print("\n".join(lines))


def _feasibility(game: Game, x: PyTree, params: PyTree, at: Snapshot) -> Iterator[str]:
    excess = at.excess
    is_violated = ~(excess <= at.tolerances)
    violated = np.flatnonzero(is_violated)
    yield f"Constraints: {violated.size} violated." if violated.size else "Constraints: all hold."
    if not violated.size:
        return

    def describe(row: int) -> str:
        owner = at.row_owner[row]
        who = "every player" if owner == SHARED else _label(game, at.players[owner])
        return f"{at.names[row]}, which binds {who}, fails by {excess[row]:.3g}"

    yield from _some(map(describe, violated[np.argsort(-excess[violated])]))
    bound = error_bound(game, x, params)
    yield "Distance to the feasible set, with the others fixed:"
    yield from _some(
        f"{_label(game, player)}: "
        f"{'the set seems empty' if np.isinf(distance) else f'{distance:.3g}'}, "
        f"at a violation of {violation:.3g}"
        for k, (player, distance, violation) in enumerate(
            zip(at.players, bound.distances, bound.violations, strict=True)
        )
        if is_violated[at.rows_of(k)].any() and distance != 0
    )


def _responses(game: Game, x: PyTree, params: PyTree, players: list[Any]) -> Iterator[str]:
    found = verify(game, x, params)
    if found.is_equilibrium:
        yield "Equilibrium: yes. For a nonconvex player this verdict is local."
        return

    def describe(k: Any) -> str:
        gain = float(found.gains[k])
        if not isinstance(players[k], tuple) and isinstance(game.players[players[k]], Operator):
            return f"is an operator, with a natural residual of {gain:.3g}"
        if np.isnan(gain):
            return "has no best response that could be found"
        if not found.second_order[k]:
            return f"sits at a saddle or a maximum, and can gain {gain:.3g}"
        return f"can gain {gain:.3g}" if gain else "is infeasible"

    yield "Equilibrium: no."
    yield from _some(
        f"{_label(game, players[k])} {describe(k)}" for k in np.flatnonzero(~found.passes)
    )


def _qualifications(game: Game, x: PyTree, params: PyTree) -> Iterator[str]:
    found = constraint_qualifications(game, x, params)
    words = {True: "holds", False: "fails", None: "has no verdict"}
    yield (
        f"GNEP-EMFCQ {words[found.gnep_emfcq]}; GNEP-CPLD (sampled) "
        f"{words[found.sampled_gnep_cpld]}. Classical EMFCQ {words[found.classical.emfcq]}; "
        f"classical CPLD (sampled) {words[found.classical.sampled_cpld]}."
    )
    yield from _some(
        f"{_label(game, player)} cannot relax these at once: "
        + ", ".join(list(own.certificate)[:_SHOWN])
        for player, own in found.players.items()
        if own.certificate
    )


def _uniqueness(game: Game, x: PyTree, params: PyTree) -> Iterator[str]:
    local = monotonicity(game, x, params)
    verdict = "not monotone here, so there may be several equilibria, or none"
    if np.isnan(local.modulus):
        verdict = "not finite here. Check `params`, and bound each variable to its domain"
    elif local.is_strongly_monotone:
        verdict = (
            "strongly monotone here. If it is so everywhere, expect one variational equilibrium"
        )
    elif local.is_monotone:
        verdict = "monotone here but not strongly, so equilibria may form a continuum"
    yield f"Pseudo-gradient: {verdict} (modulus {local.modulus:.3g})."
    if isinstance(x, Solution) and x.success:
        try:
            found = sensitivity(game, x, params)
        except TooLarge:
            yield "Derivative: not tested, as that needs dense matrices."
            return
        yield (
            f"Derivative: {'unique' if found.is_unique else 'not unique'}, with condition number "
            f"{found.condition_number:.3g} and {found.weakly_active} weakly active constraints."
        )


def _label(game: Game, player: Any) -> str:
    if not isinstance(player, tuple) or player in keys(game.players):
        return f"player {player!r}"
    if isinstance(game.players[player[0]], Owners):
        return f"owner {player[1]} of player {player[0]!r}"
    return f"member {player[1]} of population {player[0]!r}"


def _some(lines: Iterable[str]) -> Iterator[str]:
    listed = list(lines)
    yield from (f"  {line}" for line in listed[:_SHOWN])
    if len(listed) > _SHOWN:
        yield f"  and {len(listed) - _SHOWN} more"
