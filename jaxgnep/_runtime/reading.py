"""Reading a game's functions, so that compiled code is keyed on what they compute.

They are traced once for each `Game` object, each set of shapes, and each state of the plain objects
in `params`. Where a traced program cannot stand for a function, the `Game` object is the key.
"""

import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.extend.backend import register_backend_cache
from jaxtyping import PyTree

from .._model import grouping  # noqa: F401  It condenses the games that are read here.
from .._model.aggregative import AggregativeGame
from .._model.data import for_functions
from .._model.game import Game
from .._model.lowering import call_every_function, complete_start, condensed
from .._model.objects import Plain
from .._model.recording import Recorded, Recorder, is_function
from .._transforms.meshes import mesh_in_use
from .._transforms.tracing import is_traced, untransformed, with_gc_paused
from .recent import Recent

_MOST_GAMES, _MOST_READINGS = 256, 32  # The latter for each game.
_UNUSED = "unused"  # For a leaf of `params` that is now part of the functions' programs.


class _Reading(NamedTuple):
    """A task as `read` returns it, flattened."""

    leaves: list[Any]
    structure: Any


class _Type(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    is_weak: bool


@dataclass(frozen=True)
class _Given:
    """Stands for what is at this position among the leaves of the task as it was given."""

    position: int


@dataclass(eq=False)
class _Known:
    game: weakref.ref  # Its callback forgets all this.
    identity: object = field(default_factory=object)
    readings: Recent[_Reading] = field(default_factory=lambda: Recent(_MOST_READINGS))


_games = Recent[_Known](_MOST_GAMES)
register_backend_cache(_games, "jaxgnep's games")  # So that `jax.clear_caches` empties it.


def identity_of(game: Game) -> object:
    """A key that no other `Game` object has."""
    return _known(game).identity


def _known(game: Game) -> _Known:
    key, forget = id(game), _games.discard
    return _games.get(key) or _games.put(key, _Known(weakref.ref(game, lambda _: forget(key))))


def keyed_by_identity(game: Game, task: Any) -> Any:
    """A task for `game` that calls the user's own functions."""
    params = jax.tree.map(Plain.of, task.params)
    return replace(task, params=params, identity=identity_of(game))


def read(game: Game, task: Any, is_batched: Sequence[bool] = ()) -> Any:
    """A task for `game`, as an argument of `jit`. Only the leaves of its game change in number.

    `is_batched` says of each leaf whether the functions see it without its first axis.
    """
    leaves, structure = jax.tree.flatten(task)
    if not mesh_in_use(leaves).empty:  # There a function's types depend on where it is called.
        return keyed_by_identity(game, task)
    of_the_game = structure.children()[0].num_leaves  # type: ignore[attr-defined]

    def kind(k: int, leaf: Any) -> Hashable:
        if not eqx.is_array(leaf):
            return leaf if k < of_the_game else Plain.of(leaf)
        shape = leaf.shape[1:] if is_batched and is_batched[k] else leaf.shape
        return _Type(shape, leaf.dtype, getattr(leaf, "weak_type", False))

    kinds = list(map(kind, range(len(leaves)), leaves))
    readings = _known(game).readings
    states = (kind.state if type(kind) is Plain else kind for kind in kinds)
    key = structure, *states, *jax.config.values.values()
    if (reading := readings.get(key)) is None:
        reading = with_gc_paused(lambda: _read(game, structure, kinds))
        if not any(map(is_traced, reading.leaves)):
            readings.put(key, reading)
    given = [
        leaf if type(kind) is _Type else kind for leaf, kind in zip(leaves, kinds, strict=True)
    ]
    return reading.structure.unflatten(
        given[leaf.position] if type(leaf) is _Given else leaf for leaf in reading.leaves
    )


def _read(game: Game, structure: Any, kinds: list[Any]) -> _Reading:
    task = structure.unflatten(
        _Given(k) if type(kind) is _Type else kind for k, kind in enumerate(kinds)
    )
    recorders = _record((task.game, task.x0, task.params), kinds)
    values = [recorder.values for recorder in recorders]
    if not recorders or not mesh_in_use(values).empty:
        task = replace(task, identity=identity_of(game) if recorders else None)
        return _Reading(list(map(_Given, range(len(kinds)))), jax.tree.structure(task))
    pairs = zip(recorders, _on_the_device(values), strict=True)

    def recorded(function: Any) -> Recorded:
        recorder, floats = next(pairs)
        own = [leaf for leaf in jax.tree.leaves(function) if type(leaf) is _Given]
        return Recorded(own, floats, tuple(recorder.calls.values()))

    params = jax.tree.map(lambda leaf: leaf if type(leaf) is _Given else _UNUSED, task.params)
    task = replace(task, game=_map_functions(recorded, task.game), params=params)
    return _Reading(*jax.tree.flatten(task))


def _record(arguments: PyTree, kinds: list[Any]) -> list[Recorder]:
    """One for each of the game's functions, unless those are this library's own."""
    recorders: list[Recorder] = []

    def lower(arrays: dict[int, Any]) -> None:
        given = jax.tree.map(lambda a: arrays[a.position] if type(a) is _Given else a, arguments)
        game, x0, params = for_functions(given)
        if condensed(game, x0)[0] is not game:
            return

        def recorder(function: Any) -> Recorder:
            has_a_pattern = game.sparse or isinstance(game, AggregativeGame)
            recorders.append(Recorder(function, keeps_the_pattern=has_a_pattern))
            return recorders[-1]

        game = _map_functions(recorder, game)
        call_every_function(game, complete_start(game, x0, params), params)
        for each in recorders:
            each.close()

    shapes = {
        k: jax.ShapeDtypeStruct(kind.shape, _canonical(kind.dtype), weak_type=kind.is_weak)
        for k, kind in enumerate(kinds)
        if type(kind) is _Type
    }
    with jax.default_matmul_precision("highest"):
        jax.eval_shape(lower, shapes)
    return recorders


def _canonical(dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def _map_functions(change: Any, game: Game) -> Game:
    return jax.tree.map(lambda a: change(a) if is_function(a) else a, game, is_leaf=is_function)


def _on_the_device(values: PyTree) -> PyTree:
    """So that no call has to copy them. Like constants, they must not choose a program's device."""

    def put(value: Any) -> Any:
        if is_traced(value) or (isinstance(value, jax.Array) and not value.committed):
            return value
        return jax.device_put(jax.device_get(value))

    return untransformed(jax.tree.map, put, values)
