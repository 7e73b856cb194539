"""Games in which players meet only through a sum."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from .._core.problem import Problem, Values
from .._linalg.low_rank import LowRankJacobian
from .._linalg.partition import halves
from .._linalg.stack import Stack
from .._program.held import Holding, call_holding, held_at, traced
from .._program.sparsity.entrywise import is_entrywise
from .._transforms.meshes import whole
from .blocks import finite_unless, without_infinite_limits
from .checks import check_function, check_functions
from .game import DENSE_LIMIT, Game
from .layout import Layout, Packing
from .lowering import call_every_function, lower, lower_dense, player_bounds
from .players import Function, Player, Population
from .responses import Responses, member_of, response_games


class _Rules(eqx.Module):
    """The user's functions."""

    objective: Function
    contribution: Function | None
    ineq: Function | None
    eq: Function | None
    shared_ineq: Function | None
    shared_eq: Function | None

    def share(self, own: PyTree, i: Array, params: PyTree) -> PyTree:
        return own if self.contribution is None else self.contribution(own, i, params)

    def total(self, strategies: PyTree, params: PyTree) -> PyTree:
        members = jnp.arange(len(jax.tree.leaves(strategies)[0]))
        shares = jax.vmap(lambda own, i: self.share(own, i, params))(strategies, members)
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), shares)


class AggregativeGame(Game):
    """One population whose members affect each other only through a low-dimensional `total`.

    It is solved exactly, each member's effect on the total included, in time and memory linear
    in the members. As for `Game([Population(...)])`, `x` is a list with one entry, which has a
    leading axis over the members. The equilibrium is the variational one.

    Args:
        objective: `objective(own, total, i, params)`, which member `i` minimises.
        contribution: `contribution(own, i, params)`, whose sum over the members is `total`. By
            default, `own` itself.
        ineq: `ineq(own, i, params) <= 0`.
        eq: `eq(own, i, params) == 0`.
        lower: As for a `Population`.
        upper: As for a `Population`.
        shared_ineq: `shared_ineq(total, params) <= 0`.
        shared_eq: `shared_eq(total, params) == 0`.
        dense_limit: As for `Game`. It matters only to `ALM` and to some of the diagnostics.
        weights: As for `Game`: one for each member, or a function of `params` that gives them.

    Examples:
        >>> firms = gn.AggregativeGame(lambda own, total, i, _: own * (total - 1000), lower=0.0)
        >>> print(gn.solve(firms, [np.zeros(999)]).x[0].mean().round(3))
        1.0
    """

    _rules: _Rules

    def __init__(
        self,
        objective: Function,
        *,
        contribution: Function | None = None,
        ineq: Function | None = None,
        eq: Function | None = None,
        lower: Any = None,
        upper: Any = None,
        shared_ineq: Function | None = None,
        shared_eq: Function | None = None,
        dense_limit: int = DENSE_LIMIT,
        weights: Any = None,
    ) -> None:
        check_function(objective, "The objective", ("own", "total", "i", "params"))
        check_functions(("own", "i", "params"), contribution=contribution, ineq=ineq, eq=eq)
        check_functions(("total", "params"), shared_ineq=shared_ineq, shared_eq=shared_eq)
        rules = self._rules = _Rules(objective, contribution, ineq, eq, shared_ineq, shared_eq)

        def of_member(function: Any) -> Any:
            return function and (lambda x, i, p: function(member_of(x[0], i), i, p))

        def of_total(function: Any) -> Any:
            return function and (lambda x, p: function(rules.total(x[0], p), p))

        population = Population(
            lambda x, i, p: objective(member_of(x[0], i), rules.total(x[0], p), i, p),
            ineq=of_member(ineq),
            eq=of_member(eq),
            lower=lower,
            upper=upper,
        )
        super().__init__(
            [population],
            shared_ineq=of_total(shared_ineq),
            shared_eq=of_total(shared_eq),
            dense_limit=dense_limit,
            weights=weights,
        )


class _AggregativeProblem(Problem):
    """Each function takes flat vectors: one member's strategy, and the total."""

    objective: Callable[[Array, Array, Array], Array]
    share: Callable[[Array, Array], Array]
    own_rows: Callable[[Array, Array], Array]
    shared_rows: Callable[[Array], Array]
    # Whether they are: a gradient's slopes in the strategy and in the total, and a share's.
    diagonals: tuple[bool, ...] = eqx.field(default=(False,) * 3, static=True)

    def with_diagonals(self, own: Array, total: Array, i: Array) -> "_AggregativeProblem":
        """Found from what the functions read. The arguments give only their types."""
        rest = i, self.own_rows(own, i), self.shared_rows(total)
        found = (
            is_entrywise(self._gradient, own, total, *rest),
            is_entrywise(lambda total, own, *r: self._gradient(own, total, *r), total, own, *rest),
            is_entrywise(self.share, own, i),
        )
        return replace(self, diagonals=found)

    def constraints(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        members = self._members(x)
        return jnp.append(jax.vmap(self.own_rows)(*members), self.shared_rows(self._total(x)))

    def evaluate(self, x: Float[Array, " n"], multipliers: Float[Array, " m"]) -> Values:
        gradients = self._each(self._gradient, x, multipliers)
        return Values(gradients.ravel(), self.constraints(x))

    def linearize(
        self, x: Float[Array, " n"], multipliers: Float[Array, " m"]
    ) -> tuple[Values, LowRankJacobian]:
        members, free = self._members(x), self._members(~self.is_fixed)[0]
        of_own, of_total, of_share = self.diagonals
        blocks = self._each(_slopes(self._gradient, 0, of_own), x, multipliers)
        left = self._each(_slopes(self._gradient, 1, of_total), x, multipliers)
        right = jax.vmap(_slopes(self.share, 0, of_share))(*members)
        rows, columns = free[:, :, None], free[:, None, :]
        shares = Stack(finite_unless(free if of_share else columns, right))
        limits = jax.jacfwd(self.shared_rows)(self._total(x))
        if not of_share:  # There are seldom as many shared constraints as totals.
            shares, limits = Stack(limits @ shares.entries), jnp.eye(len(limits), dtype=x.dtype)
        jacobian = LowRankJacobian(
            self.dense_limit,
            blocks=Stack(jnp.where(free if of_own else rows & columns, blocks, 0)),
            left=Stack(jnp.where(free if of_total else rows, left, 0)),
            right=Stack(jnp.where(free if of_share else columns, right, 0)),
            own=finite_unless(columns, jax.vmap(jax.jacfwd(self.own_rows))(*members)),
            shares=shares,
            limits=limits,
            pushed=1 / self.weights,
            read=jnp.ones_like(self.weights),
        )
        return self.evaluate(x, multipliers), jacobian

    def _gradient(self, own: Array, total: Array, i: Array, mine: Array, common: Array) -> Array:
        """A member's Lagrangian gradient, in which the total moves with the member."""
        objective = held_at(self.objective, own, total)

        def lagrangian(own: Array, total: Array) -> Array:
            constraints = mine @ self.own_rows(own, i) + common @ self.shared_rows(total)
            return objective(own, total, i) + constraints

        direct, through_total = jax.grad(lagrangian, (0, 1))(own, total)
        return direct + jax.vjp(lambda own: self.share(own, i), own)[1](through_total)[0]

    def _each(self, function: Callable[..., Any], x: Array, multipliers: Array) -> Any:
        own, index = self._members(x)
        mine, common = halves(multipliers, multipliers.size - self.rows.last_size)
        mine = mine.reshape(index.size, mine.size // index.size)
        felt = common[None] / self.weights[:, None]
        return jax.vmap(function, (0, None, 0, 0, 0))(own, self._total(x), index, mine, felt)

    def _members(self, x: Array) -> tuple[Array, Int[Array, " count"]]:
        return x.reshape(self.variables.runs[0].shape), jnp.arange(self.variables.groups)

    def _total(self, x: Array) -> Array:
        return jax.vmap(self.share)(*self._members(x)).sum(axis=0)


def _slopes(function: Callable[..., Array], position: int, is_diagonal: bool) -> Callable:
    """The Jacobian in one argument, or only its diagonal, which takes a single tangent."""

    def diagonal(*arguments: Array) -> Array:
        before, point, after = arguments[:position], arguments[position], arguments[position + 1 :]
        return jax.jvp(lambda v: function(*before, v, *after), (point,), (jnp.ones_like(point),))[1]

    return diagonal if is_diagonal else jax.jacfwd(function, position)


@lower.register
def _lower(game: AggregativeGame, x0: PyTree, params: PyTree) -> tuple[Problem, Layout]:
    dense, layout = lower_dense(game, x0, params)
    problem, own, total = _with_structure(game, dense, x0, params)
    # The low-rank Jacobian takes it that members feel a constraint along its true gradient.
    if any(isinstance(f, Holding) for f in (problem.share, problem.own_rows, problem.shared_rows)):
        return dense, layout
    index = jnp.arange(1)[0]
    return (problem.with_diagonals(own, total, index) if own.size > 1 else problem), layout


@call_every_function.register
def _call_every_function(game: AggregativeGame, x0: PyTree, params: PyTree) -> None:
    _with_structure(game, lower_dense(game, x0, params)[0], x0, params)


def _with_structure(
    game: AggregativeGame, dense: Problem, x0: PyTree, params: PyTree
) -> tuple[_AggregativeProblem, Array, Array]:
    """Also a member's strategy and a total, as flat vectors."""
    rules, dtype, index = game._rules, dense.lower.dtype, jnp.arange(1)[0]
    example = member_of(x0[0], index)
    own, unpack = ravel_pytree(example)
    total, unpack_total = ravel_pytree(whole(rules.share(example, index, params)))

    def rows(functions: tuple[Any, ...], *arguments: Any) -> Array:
        values = jax.tree.map(jnp.asarray, [f and f(*arguments, params) for f in functions])
        return without_infinite_limits(Packing.of(values).pack(values, dtype))

    def objective(own: Array, total: Array, i: Array) -> Array:
        return jnp.asarray(rules.objective(unpack(own), unpack_total(total), i, params), dtype)

    def share(own: Array, i: Array) -> Array:
        return ravel_pytree(whole(rules.share(unpack(own), i, params)))[0].astype(dtype)

    def own_rows(own: Array, i: Array) -> Array:
        return rows((rules.ineq, rules.eq), unpack(own), i)

    def shared_rows(total: Array) -> Array:
        return rows((rules.shared_ineq, rules.shared_eq), unpack_total(total))

    total = total.astype(dtype)
    problem = _AggregativeProblem(
        **dense.frame(),
        objective=traced(objective, (own, total), index)[0],
        share=traced(share, (own,), index)[0],
        own_rows=traced(own_rows, (own,), index)[0],
        shared_rows=traced(shared_rows, (total,))[0],
    )
    return problem, own, total


@response_games.register
def _response_games(game: AggregativeGame, key: Any, x: PyTree, params: PyTree) -> Responses:
    rules, bounds = game._rules, player_bounds(game, key, x, params)
    everyone = rules.total(x[0], params)

    def respond(i: Any) -> Game:
        others = jax.tree.map(jnp.subtract, everyone, rules.share(member_of(x[0], i), i, params))

        def total(y: PyTree) -> PyTree:
            return jax.tree.map(jnp.add, others, rules.share(y[0], i, params))

        def deviating(function: Callable[[PyTree], Any]) -> Function:
            return lambda y, _: call_holding(function, ([member_of(x[0], i)],), y)

        def of_own(function: Any) -> Any:
            return function and deviating(lambda y: function(y[0], i, params))

        def of_total(function: Any) -> Any:
            return function and deviating(lambda y: function(total(y), params))

        lower, upper = member_of(bounds, i)
        alone = Player(
            deviating(lambda y: rules.objective(y[0], total(y), i, params)),
            ineq=of_own(rules.ineq),
            eq=of_own(rules.eq),
            lower=lower,
            upper=upper,
        )
        return Game(
            [alone], shared_ineq=of_total(rules.shared_ineq), shared_eq=of_total(rules.shared_eq)
        )

    return respond
