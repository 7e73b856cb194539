"""Neighbouring `Player`s whose functions have one form are a population, and compile as one."""

import dataclasses
from collections.abc import Hashable, Sequence
from functools import partial
from itertools import groupby
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._program.forms import Form, Member, run_member
from .._program.measures import nbytes
from .._program.template import Template
from .game import Game, keys, like
from .layout import Layout, Packing
from .lowering import condensed, player_bounds, strategy_layout, weights_of
from .players import Function, Owners, Player, Population
from .recording import Recorded

_FEWEST = 8  # Players. Fewer compile as quickly one by one.
_MOST_BYTES = 2**27  # Of the data that the members closed over, which are copied into one array.
_FUNCTIONS = "objective", "ineq", "eq"

_forms = WeakKeyDictionary[Template, dict[range, Form | None]]()


@condensed.register
def _grouped(game: Game, x: PyTree) -> tuple[Game, PyTree]:
    """Each entry keeps the name of its first player, for messages."""
    names = keys(game.players)
    has_uncounted_weights = game.weights is not None and any(
        isinstance(game.players[name], Owners) for name in names
    )
    if type(game) is not Game or len(names) < _FEWEST or has_uncounted_weights:
        return game, x
    count = len(jax.tree.leaves(x))
    runs = (list(run) for _, run in groupby(names, lambda k: _key(game.players[k], x[k], count)))
    groups = [part for run in runs for part in _parts(game, run)]
    if len(groups) == len(names):
        return game, x

    def expanded(short: PyTree) -> PyTree:
        entries = (_unstacked(short[g[0]]) if len(g) > 1 else [short[g[0]]] for g in groups)
        return like(game.players, [entry for group in entries for entry in group])

    def on_short(function: Function | None) -> Any:
        return function and (lambda short, *rest: function(expanded(short), *rest))

    def entry(group: list[Any]) -> Any:
        player = game.players[group[0]]
        if len(group) == 1:
            fields = {*_FUNCTIONS, "function", "objectives"} & vars(player).keys()
            return dataclasses.replace(player, **{f: on_short(getattr(player, f)) for f in fields})
        objective, ineq, eq = (
            getattr(player, field)
            and on_short(_as_one([getattr(game.players[k], field) for k in group]))
            for field in _FUNCTIONS
        )
        lower, upper = (partial(_bound, game, group, x, side) for side in (0, 1))
        has_upper = any(game.players[k].upper is not None for k in group)
        return Population(
            objective, ineq=ineq, eq=eq, lower=lower, upper=upper if has_upper else None
        )

    def weights(params: PyTree) -> dict[Any, Array]:
        packings = strategy_layout(game, x).strategies
        layout = Layout(like(game.players, [None] * len(names)), packings, (*packings, packings[0]))
        flat = layout.per_player(weights_of(game, params), "`weights`", jax.tree.leaves(x)[0].dtype)
        counts = dict(zip(names, (each.count for each in packings), strict=True))
        ends = np.cumsum([sum(counts[k] for k in group) for group in groups])
        return dict(zip((g[0] for g in groups), jnp.split(flat, ends[:-1]), strict=True))

    short = Game(
        {group[0]: entry(group) for group in groups},
        shared_ineq=on_short(game.shared_ineq),
        shared_eq=on_short(game.shared_eq),
        variational=game.variational,
        weights=None if game.weights is None else weights,
        dense_limit=game.dense_limit,
        sparse=game.sparse,
    )
    return short, {g[0]: _stacked([x[k] for k in g]) if len(g) > 1 else x[g[0]] for g in groups}


def _key(player: Any, strategy: PyTree, variables: int) -> Hashable:
    """A player that cannot be in a population has a key of its own."""
    if type(player) is not Player:
        return object()
    functions = (getattr(player, field) for field in _FUNCTIONS)
    return Packing.of(strategy), *(each and _function_key(each, variables) for each in functions)


def _function_key(function: Function, variables: int) -> Hashable:
    if not isinstance(function, Recorded) or len(function.calls) != 1:
        return object()
    form = _form(function, variables)
    return object() if form is None else (form.key, function.calls[0].results)


def _form(function: Recorded, variables: int) -> Form | None:
    template, own = function.calls[0].template, len(function.own)
    known, positions = _forms.setdefault(template, {}), range(own, own + variables)
    if positions not in known:
        known[positions] = Form.of(template, positions)
    return known[positions]


def _parts(game: Game, run: list[Any]) -> list[list[Any]]:
    """The whole `run`, or else each of its players alone."""
    is_worth_it = len(run) >= _FEWEST and nbytes([game.players[k] for k in run]) <= _MOST_BYTES
    return [run] if is_worth_it else [[k] for k in run]


def _as_one(functions: Sequence[Recorded]) -> Function:
    def function(x: PyTree, i: Array, params: PyTree) -> PyTree:
        variables, data = jax.tree.leaves(x), jax.tree.leaves(params)
        members = []
        for each in functions:
            (call,), form = each.calls, _form(each, len(variables))
            assert form is not None
            inputs = [*each.own, *variables, *(data[k] for k in call.read)]
            members.append(Member(call.template, form, each.values[0], inputs))
        return functions[0].calls[0].results.unflatten(run_member(members, i))

    return function


def _bound(game: Game, group: list[Any], x: PyTree, side: int, params: PyTree) -> PyTree:
    return _stacked([player_bounds(game, k, x, params)[side] for k in group])


def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _unstacked(tree: PyTree) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(tree)
    return list(
        map(partial(jax.tree.unflatten, structure), zip(*map(jnp.unstack, leaves), strict=True))
    )
