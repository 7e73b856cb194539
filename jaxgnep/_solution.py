"""What a solve returns."""

from dataclasses import fields
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ._frame import as_frame
from ._stall import explain_stall
from ._transforms.tracing import is_traced


class Status(eqx.Enumeration):
    """Why a solve ended. Compare with `==`. `Solution.message` puts it in words.

    Attributes:
        solved: The residuals meet the tolerance.
        step_limit: The solver ran out of steps.
        stalled: It came no nearer to a solution. The message says if it met a kink, a saddle, a
            point with no multipliers, or one that is nearly solved.
        infeasible: A violation is left that no player can lessen by a small move.
        diverged: The strategies grew without limit.
        not_finite: A function or its derivative gave NaN or infinity.

    Examples:
        >>> bool(gn.solve(game, x0, params).status == gn.Status.solved)
        True
    """

    solved: Any = "Solved: the residuals meet the tolerance."
    step_limit: Any = (
        "Step limit: the solver ran out of steps. Allow it more, or go on from this solution."
    )
    stalled: Any = (
        "Stalled: the solver came no nearer to a solution, or found only saddles. Try float64, a "
        "looser `tol` or another start, and check that an equilibrium exists. The functions must "
        "be continuous, and for `ALM` smooth."
    )
    infeasible: Any = (
        "Infeasible: a constraint is violated, and no player can lessen its own violation by a "
        "small move. Check the constraints' signs, or try another start."
    )
    diverged: Any = (
        "Diverged: the strategies grew without limit. Check that every player minimises, and "
        "bound the variables."
    )
    not_finite: Any = (
        "Not finite: a function or its derivative gave NaN or infinity, or the bounds or weights "
        "are invalid, or an `owner` is out of range. Check `params` and the start, and bound each "
        "variable to its functions' domain. In float32, a quotient's derivatives overflow once its "
        "divisor is as small as 1e-13: use float64."
    )


STATUSES = ("solved", "step_limit", "stalled", "infeasible", "diverged", "not_finite")


class Report(eqx.Module):
    """A result that prints its values, where Equinox would print only their shapes."""

    def __repr__(self) -> str:
        if not is_concrete(self):
            return eqx.tree_pformat(self)
        names = [field.name for field in fields(self) if field.repr]
        parts = [f"{name}={format_tree(getattr(self, name))}" for name in names]
        return f"{type(self).__name__}({', '.join(parts)})"


class Residuals(Report):
    """How far a point is from the KKT conditions, in the units that `tol` has.

    Each is the paper's residual, in the game's own units, wherever that agrees with the verdict.
    Where large terms make it too strict or tiny ones too lenient, it is relative to those terms.

    Attributes:
        feasibility: The paper's R_f, the largest violation of a constraint.
        optimality: R_o, the largest entry of a player's Lagrangian gradient.
        complementarity: R_c, the largest of the players' sums of multiplier times constraint.

    Examples:
        >>> bool(gn.solve(game, x0, params).residuals.largest <= 1e-8)
        True
    """

    feasibility: Float[Array, "..."]
    optimality: Float[Array, "..."]
    complementarity: Float[Array, "..."]

    @property
    def largest(self) -> Float[Array, "..."]:
        """The largest of the three."""
        return jnp.maximum(self.feasibility, jnp.maximum(self.optimality, self.complementarity))


class Stats(Report):
    """The work that a solve took.

    Attributes:
        outer_steps: Updates of the multipliers. Each accepted Newton step is one.
        inner_steps: For `ALM`, Levenberg-Marquardt steps. For the default solver, points tried.
        factorizations: Linear systems factorised, by all methods.
        rho_max: The largest penalty. For the default solver, that of its safeguard.

    Examples:
        >>> bool(gn.solve(game, x0, params).stats.factorizations < 20)
        True
    """

    outer_steps: Int[Array, "..."]
    inner_steps: Int[Array, "..."]
    factorizations: Int[Array, "..."]
    rho_max: Float[Array, "..."]


PHASES = ("newton", "multipliers", "penalty")


class History(Report):
    """One entry for each accepted iterate, the start included. Past `length` it is padding.

    Attributes:
        residuals: Of each iterate, padded with NaN.
        rho: The largest penalty at that time, padded with NaN.
        phase: 0 for a Newton or interior-point step, 1 for an augmented Lagrangian step, 2 for
            a pure penalty step, which looks for the point of least violation. Padded with -1.
        length: The number of entries.

    Examples:
        >>> history = gn.solve(game, x0, params, history=True).history
        >>> bool(history.residuals.largest[history.length - 1] <= 1e-8)
        True
    """

    residuals: Residuals
    rho: Float[Array, "... steps"]
    phase: Int[Array, "... steps"]
    length: Int[Array, "..."]


class Solution(eqx.Module):
    """The result of a solve: a pytree, which gains a leading axis under `vmap`.

    Attributes:
        x: The strategies, in the players' container. After a failure, the best finite iterate.
        multipliers: A `Multipliers`, shaped like the constraints.
        success: Whether `x` is near a KKT point, with residuals that meet the tolerance. That is
            an equilibrium if every player's problem is convex. Otherwise, call `verify`.
        status: A `Status`, which says why the solve ended and what to try.
        residuals: The `Residuals` at `x`.
        stats: The `Stats` of the solve.
        history: A `History` if `solve` was asked for one, else `None`.

    Examples:
        >>> solution = gn.solve(game, x0, params)
        >>> print(solution.success, solution.message)
        True Solved: the residuals meet the tolerance.
    """

    x: PyTree
    multipliers: Any
    success: Bool[Array, "..."]
    status: Status
    residuals: Residuals
    stats: Stats
    history: History | None = None

    @property
    def message(self) -> str:
        """The status, with what to try. For a batch, how many solves ended in each way."""
        return describe(self.status, self.stats)

    def to_frame(self, *, multipliers: bool = False, status: bool = False) -> Any:
        """A tidy pandas table, with one row for each number. It needs pandas.

        Args:
            multipliers: Add rows for the multipliers, and a column `kind`, which is `"strategy"`
                or `"multiplier"`. A multiplier that all players share has no `player`.
            status: Add a column with the name of each game's `Status`.

        Returns:
            A `DataFrame` with the columns `player`, `name`, `index` and `value`, and first `game`
                for a batch. `name` is the array's place in a strategy, or `"x"` if that is one
                array. `index` is an integer, or a tuple if the array has several axes. For a
                population the first of those is the member.

        Examples:
            >>> game = gn.Game({"farm": gn.Player(lambda x, goal: (x["farm"] - goal) ** 2)})
            >>> gn.solve_batch(game, {"farm": 0.0}, np.array([2.0, 3.0])).to_frame().round(3)
               game player name  index  value
            0     0   farm    x      0    2.0
            1     1   farm    x      0    3.0
        """
        if not is_concrete(self):
            raise TypeError("`to_frame` needs values. Call it outside `jit`, `vmap` and `grad`.")
        (numbers,) = jax.tree.leaves(self.status)
        names = np.asarray(np.array(STATUSES)[np.asarray(numbers)])
        return as_frame(self.x, self.multipliers if multipliers else None, names, status)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return eqx.tree_pformat(self)
        status = self.message + "; the figures are the batch's largest" * bool(self.success.ndim)
        residuals, stats = jax.tree.map(
            lambda leaf: np.max(np.asarray(leaf), initial=0), (self.residuals, self.stats)
        )
        return (
            f"Solution(\n  status: {status}\n  x: {format_tree(self.x)}\n"
            f"  residuals: feasibility {residuals.feasibility:.1e}, optimality "
            f"{residuals.optimality:.1e}, complementarity {residuals.complementarity:.1e}\n"
            f"  stats: {stats.outer_steps} outer steps, {stats.inner_steps} inner steps, "
            f"{stats.factorizations} factorizations, rho_max {stats.rho_max:g}\n)"
        )


def tally(status: Status) -> dict[str, int]:
    """How many there are of each status that occurs."""
    counts = {name: int(np.sum(status == getattr(Status, name))) for name in STATUSES}
    return {name: count for name, count in counts.items() if count}


def describe_batch(status: Status) -> str:
    return ", ".join(f"{count} {name}" for name, count in tally(status).items()) or "no games"


def describe(status: Status, stats: Stats) -> str:
    if np.ndim(status == Status.solved):
        return describe_batch(status)
    found = tally(status)
    cause = explain_stall(stats.rho_max) if "stalled" in found else None
    return cause or Status[getattr(Status, *found)]  # type: ignore[misc]


def format_tree(tree: PyTree) -> str:
    """A pytree of arrays on one line, with long arrays cut short."""

    class Text(str):
        __repr__ = str.__str__

    def text(leaf: Any) -> Text:
        if isinstance(leaf, Report):
            return Text(repr(leaf))
        style: Any = {"float_kind": "{:.6g}".format}
        printed = np.array2string(np.asarray(leaf), threshold=12, edgeitems=2, formatter=style)
        return Text(" ".join(printed.split()))

    return repr(jax.tree.map(text, tree, is_leaf=lambda node: isinstance(node, Report)))


def is_concrete(tree: PyTree) -> bool:
    """Whether this process can read every value."""
    return all(
        eqx.is_array(leaf) and not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(tree)
    )
