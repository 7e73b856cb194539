"""A solution as a tidy pandas table."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

_OWN, _SHARED = ("ineq", "eq", "lower", "upper"), ("shared_ineq", "shared_eq")


class _Part(NamedTuple):
    """One array of a solution, with the batch's axes first."""

    kind: str
    player: Any
    name: str
    values: np.ndarray


def as_frame(x: PyTree, multipliers: Any, status: np.ndarray, with_status: bool) -> Any:
    """`status` holds each game's, by name. `multipliers` may be `None`."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("`Solution.to_frame` needs pandas: pip install pandas") from error
    parts = [part for key, entry in _by_player(x) for part in _parts("strategy", key, "", entry)]
    parts += _multipliers(multipliers) if multipliers else ()
    shapes = [part.values.shape[status.ndim :] for part in parts]
    sizes = [int(np.prod(shape)) for shape in shapes]

    def repeated(labels: list[Any], counts: Any) -> Any:
        return pd.Series(labels, dtype=object).repeat(counts).reset_index(drop=True)

    one_game = pd.DataFrame(
        {name: repeated([getattr(p, name) for p in parts], sizes) for name in _Part._fields[:3]}
    )
    one_game["index"] = repeated([each for shape in shapes for each in _indices(shape)], 1)
    frame = one_game.infer_objects().iloc[np.tile(np.arange(len(one_game)), status.size)]
    frame = frame.reset_index(drop=True)
    if one_game["player"].isna().any():  # So that the players' numbers do not become floats.
        frame["player"] = pd.Series(np.tile(one_game["player"], status.size), dtype=object)
    rows = [p.values.reshape(status.size, size) for p, size in zip(parts, sizes, strict=True)]
    frame["value"] = np.concatenate(rows, axis=1).ravel()
    if status.ndim:
        frame.insert(0, "game", repeated(_indices(status.shape), len(one_game)).infer_objects())
    if with_status:
        frame["status"] = status.ravel().repeat(len(one_game))
    return frame if multipliers else frame.drop(columns="kind")


def _indices(shape: tuple[int, ...]) -> list[Any]:
    return list(np.ndindex(shape) if len(shape) > 1 else range(shape[0] if shape else 1))


def _by_player(entries: PyTree) -> list[tuple[Any, PyTree]]:
    if isinstance(entries, Mapping):
        return list(entries.items())
    return list(zip(getattr(entries, "_fields", range(len(entries))), entries, strict=True))


def _multipliers(multipliers: Any) -> Iterator[_Part]:
    for name in _OWN + _SHARED:
        tree = getattr(multipliers, name)
        is_common = tree is None or (name in _SHARED and not multipliers._is_by_player)
        for key, entry in [(None, tree)] if is_common else _by_player(tree):
            yield from _parts("multiplier", key, name, entry)


def _parts(kind: str, player: Any, prefix: str, tree: PyTree) -> Iterator[_Part]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        own = jax.tree_util.keystr(path, simple=True, separator=".")
        yield _Part(kind, player, ".".join(filter(None, (prefix, own))) or "x", np.asarray(leaf))
