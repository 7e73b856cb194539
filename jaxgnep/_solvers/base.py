"""What every solver offers, and the record that it keeps as it goes."""

import abc
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.problem import Point, Problem
from .._solution import PHASES, History, Residuals, Stats, Status
from .._transforms.control import Condition, select
from .._transforms.tracing import is_traced


class Record(eqx.Module):
    """The best point so far and the work done: all that callers see of a solver's state.

    Once it is `done` it ignores every update: under `vmap`, a finished member goes through the
    motions until the whole batch has finished.
    """

    point: Point
    residuals: Residuals
    status: Status
    stats: Stats
    done: Bool[Array, ""]
    tol: Float[Array, ""]
    history: History | None
    log: bool = eqx.field(static=True)

    @staticmethod
    def begin(start: Point, tol: Float[Array, ""], history: int, log: bool) -> "Record":
        """`history` is the number of iterates to make room for."""
        unknown, zero = jnp.full_like(tol, jnp.inf), jnp.zeros((), jnp.int32)
        padding = jnp.full(history, jnp.nan, tol.dtype)
        phases = jnp.full(history, -1, jnp.int32)
        return Record(
            point=jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), start),
            residuals=Residuals(unknown, unknown, unknown),
            status=jax.tree.map(jnp.asarray, Status.step_limit),
            stats=Stats(zero, zero, zero, jnp.zeros_like(tol)),
            done=jnp.array(False),
            tol=tol,
            history=History(Residuals(*[padding] * 3), padding, phases, zero) if history else None,
            log=log,
        )

    @property
    def solved(self) -> Bool[Array, ""]:
        return self.status == Status.solved

    @property
    def wants_every_iterate(self) -> bool:
        return self.log or self.history is not None

    def offer(
        self, point: Point, residuals: Residuals, solved: Array, infeasible: Array | bool = False
    ) -> "Record":
        """Keep the latest solution, else the first `infeasible` point, else the best iterate."""
        solved = solved & ~self.done
        undecided = ~self.solved & (self.status != Status.infeasible) & ~self.done
        infeasible = undecided & infeasible
        lower = residuals.largest < self.residuals.largest
        better = solved | (infeasible & (residuals.largest < jnp.inf)) | (undecided & lower)
        status = Status.where(infeasible, Status.infeasible, self.status)
        point, residuals = select(better, (point, residuals), (self.point, self.residuals))
        status = Status.where(solved, Status.solved, status)
        return replace(self, point=point, residuals=residuals, status=status)

    def revoke(self, condition: Bool[Array, ""], reason: Any) -> "Record":
        """If `condition` holds, the status so far was mistaken and becomes `reason`."""
        return replace(self, status=Status.where(condition & ~self.done, reason, self.status))

    def explain(self, condition: Bool[Array, ""], reason: Any) -> "Record":
        """Give `reason` for the failure if `condition` holds and there is no better one yet."""
        vague = (self.status == Status.step_limit) | (self.status == Status.not_finite)
        return self.revoke(condition & vague, reason)

    def count(self, outer: Any, inner: Any, factorizations: Any, rho: Array) -> "Record":
        stats = Stats(
            self.stats.outer_steps + jnp.int32(outer),
            self.stats.inner_steps + jnp.int32(inner),
            self.stats.factorizations + jnp.int32(factorizations),
            jnp.maximum(self.stats.rho_max, rho),
        )
        return replace(self, stats=select(self.done, self.stats, stats))

    def report(
        self,
        accepted: Array,
        residuals: Residuals,
        rho: Array,
        phase: Any,
        is_interior: Any = False,
    ) -> "Record":
        """Add an `accepted` iterate to the history and the log, where the user asked for them."""
        accepted = accepted & ~self.done
        if self.log:
            step = self.stats.inner_steps
            jax.debug.callback(_print, accepted, step, residuals, rho, phase, is_interior)
        if self.history is None:
            return self
        old = self.history
        slot = jnp.where(accepted, old.length, old.rho.size)
        residuals, rho, phase = jax.tree.map(
            lambda column, value: column.at[slot].set(value, mode="drop"),
            (old.residuals, old.rho, old.phase),
            (residuals, rho, jnp.int32(phase)),
        )
        return replace(
            self, history=History(residuals, rho, phase, old.length + jnp.int32(accepted))
        )


def _print(
    accepted: Any, step: Any, residuals: Residuals, rho: Any, phase: Any, is_interior: Any
) -> None:
    if accepted:
        name = "interior" if is_interior else PHASES[int(phase)]
        print(
            f"step {int(step):4d}  {name:11s}  R_f {residuals.feasibility:.1e}  "
            f"R_o {residuals.optimality:.1e}  R_c {residuals.complementarity:.1e}  rho {rho:.0e}"
        )


class State(eqx.Module):
    """Each solver adds its own fields."""

    record: Record


class Method(eqx.Module):
    """A solver fitted to one problem."""

    takes_kinks: ClassVar[bool] = False  # It ends at one, and then solves the lifted problem.

    @property
    @abc.abstractmethod
    def iterates(self) -> int:
        """The most iterates that a solve reports."""

    @abc.abstractmethod
    def init(self, problem: Problem, start: Point, warm: Condition | bool, record: Record) -> State:
        """The state before the first step. The multipliers of `start` are zero unless `warm`."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> State:
        """One pass of the loop, which ends with `state.record.done` after a bounded number."""

    def has_a_usual_path(self, state: Any) -> bool:
        """Whether many passes need none of its rare branches."""
        return False

    def is_usual(self, state: Any) -> Condition:
        """Whether the next pass is likely to be one of those."""
        return jnp.array(False)


class Solver(eqx.Module):
    """Settings as a user states them."""

    @abc.abstractmethod
    def _method(self, problem: Problem, layout: Any) -> Method:
        """`layout` turns the settings that name players or constraints into flat ones."""


def check_count(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, but is {value!r}.")


def check_range(
    value: Any, name: str, wanted: str, holds: Callable[[Any], Any], per_player: bool = False
) -> None:
    """Check each number of `value` that is not traced."""
    for path, leaf in jax.tree.leaves_with_path(value):
        numeric = eqx.is_array_like(leaf) and not isinstance(leaf, bool | complex)
        if not numeric or (not per_player and (path or np.ndim(leaf))):
            raise TypeError(f"`{name}` must be a number, but is {value!r}.")
        if not is_traced(leaf) and not np.all(holds(np.asarray(leaf))):
            who = f" for player {jax.tree_util.keystr(path[:1])[1:-1]}" if path else ""
            raise ValueError(f"`{name}` must be {wanted}, but is {leaf}{who}.")
