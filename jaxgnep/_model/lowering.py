"""From a game, a start and `params` to a flat problem. Each user function is traced once."""

from dataclasses import replace
from functools import singledispatch
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.problem import Problem
from .._linalg.limit import DenseLimit
from .._linalg.partition import Even, Owned, Partition
from .._program.affine import is_affine
from .._program.calls import makes_a_ref
from .._program.held import Holding, traced
from .._transforms.meshes import whole
from .._transforms.shards import Axes, vary, varying_axes
from .._transforms.tracing import is_traced
from .assembly import BlockProblem
from .blocks import Block, Index, OperatorBlock, OwnersBlock, PlayerBlock, Traced
from .checks import aim_of, blaming, check_aim, check_bounds, check_owner, check_weights
from .game import Game, keys, label, like, with_bystanders
from .kinked import KinkedFunction, KinkedFunctions, Weighting
from .layout import Layout, Packing
from .players import Bystander, Function, Operator, Owners, Population, Stationary
from .sparse import SparseProblem


class _Function(NamedTuple):
    """A user's function as a pytree whose leaves are all the traced values that it reads."""

    call: Traced | None
    shapes: PyTree
    axes: Axes = frozenset()  # Of a `shard_map`, along which its values differ.
    is_affine: bool = True
    kinked: KinkedFunction | None = None


class _IgnoreIndex(eqx.Module):
    function: Function

    def __call__(self, *arguments: Any) -> Array:
        return self.function(*arguments[:-1], None)


def _ignoring_the_index(function: Traced) -> Traced:
    if isinstance(function, Holding):
        return Holding(_IgnoreIndex(function.moving), _IgnoreIndex(function.held))
    return _IgnoreIndex(function)


@singledispatch
def complete_start(game: Game, x0: PyTree, params: PyTree) -> PyTree:
    """A kind of game may let users state only a part of the start."""
    return x0


@singledispatch
def condensed(game: Game, x: PyTree) -> tuple[Game, PyTree]:
    """A kind of game may be able to state many players as one entry, which compiles faster.

    The variables and the players keep their order.
    """
    return game, x


@singledispatch
def lower(game: Game, x0: PyTree, params: PyTree) -> tuple[Problem, Layout]:
    """A kind of game that has structure registers its own version."""
    short, x = condensed(game, x0)
    problem, layout = lower_dense(short, x, params)
    if short is not game:
        layout = _expanded(layout, game, x0)
    return (SparseProblem.of(problem) if game.sparse else problem), layout


@singledispatch
def call_every_function(game: Game, x0: PyTree, params: PyTree) -> None:
    """With all the shapes of arguments that it will ever get, and with little other work."""
    layout, index = strategy_layout(game, x0), jnp.arange(1)[0]
    x = layout.unflatten(layout.flatten(x0))

    def call(function: Function | None, what: str, *index: Array) -> None:
        with blaming(what):
            function and function(x, *index, params)

    call(game.shared_ineq, "`shared_ineq`")
    call(game.shared_eq, "`shared_eq`")
    for key in keys(game.players):
        player, who = game.players[key], label(key)
        own = [index] * isinstance(player, Population)
        call(*aim_of(player, who), *own)
        call(player.ineq, f"`ineq` of {who}", *own)
        call(player.eq, f"`eq` of {who}", *own)
        for side in "lower", "upper":
            _called(getattr(player, side), f"`{side}` of {who}", params)
        if isinstance(player, Owners):
            owner_of(game, key, x0, params)
    weights_of(game, params)


def _expanded(short: Layout, game: Game, x0: PyTree) -> Layout:
    """The layout of a game, from that of its `condensed` form."""
    players, packings = [game.players[key] for key in keys(game.players)], list[Packing]()
    for packing in short.constraints[:-1]:
        is_its_own = isinstance(players[len(packings)], Population | Owners)
        packings += [packing] if is_its_own else [replace(packing, members=None)] * packing.count
    return replace(strategy_layout(game, x0), constraints=(*packings, short.constraints[-1]))


def _called(value: Any, what: str, params: PyTree) -> Any:
    with blaming(what):
        return value(params) if callable(value) else value


def lower_dense(
    game: Game, x0: PyTree, params: PyTree, weighting: Weighting | None = None
) -> tuple[BlockProblem, Layout]:
    """`x0` has been through `as_strategies`, and gives only the shapes and the dtype."""
    layout = strategy_layout(game, x0)
    x, functions = layout.flatten(x0), list[_Function]()

    def trace(
        function: Function | None, what: str, members: int | None = None, is_cost: bool = False
    ) -> _Function:
        found = _trace(function, what, layout, x, members, params, is_cost)
        if weighting is not None and found.kinked is not None:
            found = found._replace(call=weighting.next(found.kinked, x), kinked=None)
        functions.append(found)
        return found

    absent = [_Function(None, None)] * 2
    shared = [trace(game.shared_ineq, "`shared_ineq`"), trace(game.shared_eq, "`shared_eq`")]
    shared = [f._replace(call=f.call and _ignoring_the_index(f.call)) for f in shared]
    blocks, packings, start = list[Block](), [], 0
    for key, strategy in zip(keys(game.players), layout.strategies, strict=True):
        player, who, members = game.players[key], label(key), strategy.members
        aim = trace(*aim_of(player, who), members, not isinstance(player, Operator))
        check_aim(player, who, aim.shapes, x0[key])
        constraints = [
            trace(player.ineq, f"`ineq` of {who}", members),
            trace(player.eq, f"`eq` of {who}", members),
            *(absent if game.variational else shared),
        ]
        calls, packing, affine = _joined(constraints, members)
        assert aim.call is not None
        parts = aim.call, calls, start, packing.size, affine
        if isinstance(player, Owners):
            run = Owned(aim.shapes.size, owner_of(game, key, x0, params))
            blocks.append(OwnersBlock(*parts, run))
            packing = replace(packing, members=run.count)
        elif isinstance(player, Operator):
            blocks.append(OperatorBlock(*parts, Even(1, strategy.size)))
        else:
            blocks.append(PlayerBlock(*parts, Even(strategy.count, strategy.size), members))
        packings.append(packing)
        start += strategy.count * strategy.size
    calls, common, affine = _joined(absent + (shared if game.variational else absent), None)
    of_all = PlayerBlock(None, calls, 0, common.size, affine, Even(1, start))
    layout = replace(layout, constraints=(*packings, common))

    bounds = [player_bounds(game, key, x0, params) for key in keys(game.players)]
    lower, upper = (layout.flatten(like(game.players, side)) for side in zip(*bounds, strict=True))
    weights = layout.per_player(weights_of(game, params), "`weights`", x.dtype)
    variables = Partition.of(block.run for block in blocks)
    axes = varying_axes((x, lower, upper, weights, variables)).union(*(f.axes for f in functions))

    def belong_to(kind: type) -> Bool[Array, " n"] | None:
        are = [isinstance(game.players[key], kind) for key in keys(game.players)]
        return jnp.asarray(np.repeat(are, [block.size for block in blocks])) if any(are) else None

    is_operator = belong_to(Operator)
    if isinstance(alone := game.players[keys(game.players)[0]], Stationary):
        is_operator = jnp.broadcast_to(alone.skips_curvature, x.shape)
    problem = BlockProblem(
        lower=vary(lower, axes),
        upper=vary(upper, axes),
        is_equality=jnp.concatenate([_equalities(packing) for packing in layout.constraints]),
        weights=weights,
        variables=variables,
        rows=Partition.of(Even(packing.count, packing.size) for packing in layout.constraints),
        is_operator=is_operator,
        is_bystander=belong_to(Bystander),
        kinks=KinkedFunctions.of(function.kinked for function in functions),
        auxiliary=0,
        dense_limit=DenseLimit(game.dense_limit),
        has_upper=any(game.players[key].upper is not None for key in keys(game.players)),
        blocks=tuple(blocks),
        shared=of_all if common.size else None,
    )
    return problem, layout


def player_bounds(game: Game, key: Any, x: PyTree, params: PyTree) -> tuple[PyTree, PyTree]:
    """A player's lower and upper bounds, each shaped like its strategy."""

    def side(name: str, default: float) -> PyTree:
        bound, what = getattr(game.players[key], name), f"`{name}` of {label(key)}"
        return _broadcast(_called(bound, what, params), x[key], default, what)

    return side("lower", -np.inf), side("upper", np.inf)


def owner_of(game: Game, key: Any, x: PyTree, params: PyTree) -> Any:
    """Who sets each entry of `Owners`. If known, it stays known, which a sparse game can use."""
    owner, what = game.players[key].owner, f"`owner` of {label(key)}"
    with blaming(what):
        owner = owner(params) if callable(owner) else owner
        owner = owner if is_traced(owner) else np.asarray(owner)
    if not jnp.issubdtype(owner.dtype, jnp.integer):
        raise TypeError(f"{what} must hold integers, but its dtype is {owner.dtype}.")
    if owner.shape != x[key].shape:
        raise ValueError(
            f"{what} needs one entry for each variable, so shape {x[key].shape}, but has shape "
            f"{owner.shape}."
        )
    return whole(owner.astype(jax.dtypes.canonicalize_dtype(int)))


def check_owners(game: Game, x: PyTree, params: PyTree) -> None:
    """None of the arguments may be traced."""
    for key in keys(game.players):
        if isinstance(player := game.players[key], Owners):
            costs = eqx.filter_eval_shape(player.objectives, x, params)
            check_owner(owner_of(game, key, x, params), len(costs), label(key))


def check_values(game: Game, x: PyTree, params: PyTree) -> None:
    """Check the bounds, weights and owners that come from `params`, which must not be traced."""
    check_owners(game, x, params)
    for key in keys(game.players):
        lower, upper = map(jax.tree.leaves, player_bounds(game, key, x, params))
        for low, high in zip(lower, upper, strict=True):
            check_bounds(low, high, label(key))
    check_weights(weights_of(game, params))


def strategy_layout(game: Game, x0: PyTree) -> Layout:
    def packing(key: Any) -> Packing:
        if not isinstance(game.players[key], Population):
            return Packing.of(x0[key])
        member = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), x0[key]
        )
        return Packing.of(member, len(jax.tree.leaves(x0[key])[0]))

    names = keys(game.players)
    return Layout(like(game.players, [None] * len(names)), tuple(map(packing, names)))


def _trace(
    function: Function | None,
    what: str,
    layout: Layout,
    x: Float[Array, " n"],
    members: int | None,
    params: PyTree,
    is_cost: bool,
) -> _Function:
    if function is None:
        return _Function(None, None)
    shapes, axes = None, Axes()

    def flat(x: Float[Array, " n"], i: Index) -> Array:
        nonlocal shapes, axes
        with blaming(what):
            value = function(layout.unflatten(x), *(() if i is None else (i,)), params)
            value = jax.tree.map(jnp.asarray, value)
        _check_real(value, what)
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, x.dtype), value)
        axes = varying_axes(value)
        return Packing.of(value).pack(value, x.dtype)

    index = None if members is None else jnp.arange(1)[0]
    call, closure = traced(flat, (x,), index)
    if makes_a_ref(program := closure.program()):
        raise TypeError(
            f"{what} makes a ref, and JAX has no Hessians through refs. Use arrays and `.at[]`."
        )
    return _Function(
        call, shapes, axes, is_affine(program), KinkedFunction.of(closure, members, is_cost)
    )


def _check_real(value: PyTree, what: str) -> None:
    if value is None:
        raise TypeError(f"{what} returned None. Is a `return` missing?")
    for leaf in jax.tree.leaves(value):
        if leaf.dtype == bool:
            raise TypeError(f"{what} returned a boolean. For a <= b or a == b, return a - b.")
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{what} returned a complex number, but must be real.")


def _joined(
    constraints: list[_Function], members: int | None
) -> tuple[tuple[Traced, ...], Packing, bool]:
    """The functions, their rows, and whether all are affine."""
    packing = Packing.of(tuple(function.shapes for function in constraints), members)
    calls = tuple(function.call for function in constraints if function.call is not None)
    return calls, packing, all(function.is_affine for function in constraints)


def _equalities(packing: Packing) -> Bool[Array, " rows"]:
    kinds = replace(packing, members=None).unpack(np.zeros(packing.size))
    sizes = [Packing.of(kind).size for kind in kinds]
    return jnp.tile(np.repeat([False, True, False, True], sizes), packing.count)


def weights_of(game: Game, params: PyTree) -> Any:
    weights = _called(1.0 if game.weights is None else game.weights, "`weights`", params)
    return with_bystanders(game.players, weights, 1.0)


def _broadcast(bound: Any, strategy: PyTree, default: float, what: str) -> PyTree:
    """`bound` over every leaf of `strategy`, of which it may be a prefix."""
    if eqx.is_array(strategy):
        try:
            value = jnp.asarray(default if bound is None else bound, strategy.dtype)
            return jnp.broadcast_to(value, strategy.shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{what} does not broadcast to its strategy, of shape {strategy.shape}: {error}"
            ) from None
    if bound is None or eqx.is_array_like(bound):
        return jax.tree.map(lambda leaf: _broadcast(bound, leaf, default, what), strategy)
    parts, structure = eqx.tree_flatten_one_level(strategy)
    try:
        bounds = structure.flatten_up_to(bound)
    except ValueError as error:
        raise ValueError(f"{what} does not have the structure of its strategy: {error}") from None
    pairs = zip(bounds, parts, strict=True)
    return structure.unflatten(_broadcast(b, part, default, what) for b, part in pairs)
