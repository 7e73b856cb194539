"""The games by name, with their starts and the published iteration counts."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .. import Game, Population
from . import _economies, _jointly_convex, _networks, _quadratic


class MissingTables(ValueError):
    """The game needs coefficients from `tables.json`, which the package does not ship.

    Attributes:
        args: The message, which names the game.

    Examples:
        >>> from jaxgnep import collection
        >>> try:
        ...     collection.load("A.7")
        ... except collection.MissingTables:
        ...     print("skipped")
        skipped
    """


@dataclass(frozen=True)
class Run:
    """One row of the paper's table.

    Attributes:
        start: The start as the table names it.
        x0: The start, ready for `solve`.
        published_outer: The paper's outer iterations, or `None` where its method failed.
        published_inner: Its Levenberg-Marquardt steps, likewise.

    Examples:
        >>> from jaxgnep import collection
        >>> collection.load("A.16a").runs[0].published_outer
        10
    """

    start: str
    x0: PyTree
    published_outer: int | None
    published_inner: int | None


@dataclass(frozen=True)
class Example:
    """A game of the collection, which takes no `params`, and its runs.

    Attributes:
        name: Such as `"A.11"`.
        game: The `Game`.
        runs: One `Run` for each row of the paper's table.

    Examples:
        >>> from jaxgnep import collection
        >>> collection.load("A.16a").players
        5
    """

    name: str
    game: Game
    runs: tuple[Run, ...]

    @property
    def players(self) -> int:
        """The number of players, counting each member of a population."""
        entries = zip(self.game.players, self.runs[0].x0, strict=True)
        return sum(len(x) if isinstance(player, Population) else 1 for player, x in entries)


# A builder returns the game and its own start. A numeric label fills that start with the number.
_Counts = dict[str, tuple[int | None, int | None]]
_CATALOGUE: dict[str, tuple[Callable[..., tuple[Game, PyTree]], _Counts]] = {
    "A.1": (_networks.a1, {"0.01": (7, 20), "0.1": (6, 13), "1": (7, 19)}),
    "A.2": (_networks.a2, {"0.01": (9, 108), "0.1": (8, 70), "1": (10, 192)}),
    "A.3": (_quadratic.a3, {"0": (1, 4), "1": (1, 5), "10": (1, 5)}),
    "A.4": (_quadratic.a4, {"0": (12, 63), "1": (0, 0), "10": (11, 202)}),
    "A.5": (_quadratic.a5, {"0": (8, 20), "1": (8, 20), "10": (10, 27)}),
    "A.6": (_quadratic.a6, {"0": (14, 68), "1": (11, 92), "10": (14, 82)}),
    "A.7": (_quadratic.a7, {"0": (13, 35), "1": (12, 39), "10": (12, 52)}),
    "A.8": (_quadratic.a8, {"0": (None, None), "1": (1, 4), "10": (3, 14)}),
    "A.9a": (partial(_networks.a9, 8), {"0": (9, 46)}),
    "A.9b": (partial(_networks.a9, 16), {"0": (26, 75)}),
    "A.10a": (_economies.a10a, {"p=1/P": (11, 243)}),
    "A.10b": (_economies.a10b, {"p=1/P": (19, 2519)}),
    "A.10c": (_economies.a10c, {"p=1/P": (40, 3658)}),
    "A.10d": (partial(_economies.a10de, 6, 30, 10), {"p=1/P": (19, 2527)}),
    "A.10e": (partial(_economies.a10de, 7, 40, 12), {"p=1/P": (18, 4048)}),
    "A.11": (_jointly_convex.a11, {"0": (9, 17)}),
    "A.12": (_jointly_convex.a12, {"(2,0)": (1, 5)}),
    "A.13": (_jointly_convex.a13, {"0": (4, 20)}),
    "A.14": (_networks.a14, {"0.01": (1, 8)}),
    "A.15": (_jointly_convex.a15, {"0": (1, 7)}),
    "A.16a": (partial(_jointly_convex.a16, 75), {"10": (10, 26)}),
    "A.16b": (partial(_jointly_convex.a16, 100), {"10": (9, 26)}),
    "A.16c": (partial(_jointly_convex.a16, 150), {"10": (7, 23)}),
    "A.16d": (partial(_jointly_convex.a16, 200), {"10": (9, 24)}),
    "A.17": (_jointly_convex.a17, {"0": (8, 20)}),
    "A.18": (_jointly_convex.a18, {"0": (9, 34), "1": (9, 34), "10": (9, 32)}),
}
_TABLE_SHAPES: dict[str, dict[str, tuple[int, ...]]] = {
    "A.7": {"M": (20, 20)},
    "A.9a": {"h": (7, 7, 8)},
    "A.9b": {"h": (7, 7, 16)},
    "A.10c": {"Q_first": (6, 6), "Q_second": (6, 6)},
}

NAMES = tuple(_CATALOGUE)


def load(
    name: str, *, tables: str | PathLike[str] | None = None, variational: bool = False
) -> Example:
    """Build one game of the collection.

    Args:
        name: One of `NAMES`.
        tables: The path of `tables.json`, which A.7, A.9a, A.9b and A.10c need.
        variational: The paper's table gives each player its own multipliers. The published
            solutions of A.11 to A.18 are the variational ones.

    Raises:
        MissingTables: If the game needs `tables` and none was given.

    Returns:
        An `Example`.

    Examples:
        >>> from jaxgnep import collection
        >>> example = collection.load("A.11", variational=True)
        >>> print(np.round(gn.solve(example.game, example.runs[0].x0).x, 3).ravel())
        [0.75 0.25]
    """
    if name not in _CATALOGUE:
        raise ValueError(f"There is no game {name!r}. The games are {', '.join(NAMES)}.")
    build, counts = _CATALOGUE[name]
    game, x0 = build(*_read_tables(name, tables))
    game = Game(game.players, shared_ineq=game.shared_ineq, variational=variational)
    runs = (Run(start, _fill(x0, start), *published) for start, published in counts.items())
    return Example(name, game, tuple(runs))


def _fill(x0: PyTree, start: str) -> PyTree:
    if not start[0].isdigit():
        return x0
    return jax.tree.map(lambda leaf: np.full(np.shape(leaf), float(start)), x0)


def _read_tables(name: str, path: str | PathLike[str] | None) -> list[np.ndarray]:
    if name not in _TABLE_SHAPES:
        return []
    if path is None:
        raise MissingTables(f"{name} needs the path of tables.json, which is not ours to ship")
    try:
        content = json.loads(Path(path).read_bytes())  # From bytes, json detects the encoding.
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    shapes = _TABLE_SHAPES[name].items()
    return [_table(content, name, key, shape, path) for key, shape in shapes]


def _table(content: Any, name: str, key: str, shape: tuple[int, ...], path: Any) -> np.ndarray:
    try:
        table = np.asarray(content[name][key], dtype=float)
    except (LookupError, TypeError, ValueError):
        table = np.zeros(0)
    if table.shape != shape or not np.isfinite(table).all():
        raise ValueError(f'{path} must hold numbers of shape {shape} at ["{name}"]["{key}"].')
    return table
