"""The functions of a game that have kinks, and where their auxiliary variables lie.

Each function's come in turn: first those of the kinks that a population's members have in common,
and then each member's own.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.problem import Kinks
from .._program.closure import Closure
from .._program.flat import Program
from .._program.held import traced
from .._program.kinks.kinds import Auxiliary, Box
from .._program.kinks.rewriting import with_plain_kinks
from .._program.kinks.weighted import Halves, Report, WeightedProgram
from .._transforms.shards import vary, varying_axes
from .blocks import Index, Traced


class KinkedFunction(eqx.Module):
    values: list[Any]  # That it closed over.
    weighted: WeightedProgram = eqx.field(static=True)
    members: int | None = eqx.field(static=True)
    is_cost: bool = eqx.field(static=True)  # Each of its results is some player's.

    @staticmethod
    def of(closure: Closure, members: int | None, is_cost: bool) -> "KinkedFunction | None":
        """`closure` takes the flat strategies and a member's index."""
        program = with_plain_kinks(Program.of(closure.jaxpr))
        x, *index = program.inputs[len(closure.values) :]
        weighted = WeightedProgram.of(program, [x], index)
        return (
            KinkedFunction(closure.values, weighted, members, is_cost) if weighted.kinks else None
        )

    @property
    def box(self) -> Box:
        common, own = self.weighted.boxes
        return Box.joined([common, *[own] * (self.members or 1)])

    def with_slopes(self, auxiliary: Auxiliary, offsets: Auxiliary) -> Traced:
        def call(x: Array, i: Index) -> Array:
            return self._run(x, i, self._of_member(auxiliary, i), self._of_member(offsets, i))[0]

        return call

    def report(self, x: Float[Array, " n"], auxiliary: Auxiliary, report: Report) -> Auxiliary:
        def member(i: Index, own: Halves) -> Halves:
            return self._run(x, i, own, jax.tree.map(jnp.zeros_like, own), report)[1]

        return jnp.append(*self._for_each(member, auxiliary, Halves(None, 0)))

    def least_adjoints(self, x: Float[Array, " n"], auxiliary: Auxiliary) -> Auxiliary:
        """Of the costs that a kink enters, the least of their slopes in its value."""
        if not self.is_cost:
            return jnp.zeros_like(auxiliary)

        def member(i: Index, own: Halves) -> Halves:
            zeros = jax.tree.map(jnp.zeros_like, own)
            slopes = jax.jacrev(lambda offsets: self._run(x, i, own, offsets)[0])(zeros)
            return jax.tree.map(lambda rows: rows.min(axis=0), slopes)

        common, own = self._for_each(member, auxiliary, Halves(0, 0))
        return jnp.append(common if self.members is None else common.min(axis=0), own)

    def _run(
        self, x: Array, i: Index, auxiliary: Halves, offsets: Halves, report: Report | None = None
    ) -> tuple[Array, Halves]:
        inputs = [*self.values, *jax.tree.leaves((x, i))]
        (value,), reports = self.weighted.run(inputs, auxiliary, offsets, report)
        return value, reports

    def _for_each(self, member: Callable[..., Halves], vector: Auxiliary, axes: Halves) -> Halves:
        if self.members is None:
            return member(None, self._of_member(vector, None))
        each = jax.vmap(member, (0, Halves(None, 0)), axes)
        return each(jnp.arange(self.members), self._split(vector))

    def _of_member(self, vector: Auxiliary, i: Index) -> Halves:
        common, own = self._split(vector)
        return Halves(common, own[0 if i is None else i])

    def _split(self, vector: Auxiliary) -> Halves:
        common, own = self.weighted.boxes
        return Halves(
            vector[: common.size], vector[common.size :].reshape(self.members or 1, own.size)
        )


class KinkedFunctions(Kinks):
    functions: tuple[KinkedFunction, ...]

    @staticmethod
    def of(functions: Iterable[KinkedFunction | None]) -> "KinkedFunctions | None":
        found = tuple(function for function in functions if function is not None)
        return KinkedFunctions(found) if found else None

    @property
    def box(self) -> Box:
        return Box.joined([function.box for function in self.functions])

    @property
    def size(self) -> int:
        return self.box.size

    def zeros(self, x: Float[Array, " n"]) -> Auxiliary:
        return vary(jnp.zeros(self.box.size, x.dtype), varying_axes(x))

    def sides(self, x: Float[Array, " n"]) -> Auxiliary:
        return self._report(x, self.zeros(x), lambda kink, operands, _: kink.sides(operands))

    def conditions(self, x: Float[Array, " n"], auxiliary: Auxiliary) -> Auxiliary:
        def conditions(x: Array, auxiliary: Auxiliary) -> Auxiliary:
            return self._report(x, auxiliary, lambda kink, *given: kink.conditions(*given))

        # So that what a player holds fixed moves here, and forward mode passes a reverse rule.
        return traced(conditions, (x, auxiliary))[0](x, auxiliary)

    def least_adjoints(self, x: Float[Array, " n"], auxiliary: Auxiliary) -> Auxiliary:
        return jnp.concatenate([f.least_adjoints(x, own) for f, own in self._each(auxiliary)])

    def pieces(self, x: Float[Array, " n"]) -> Auxiliary:
        return self._report(x, self.zeros(x), lambda kink, operands, _: kink.pieces(operands))

    def _report(self, x: Array, auxiliary: Auxiliary, report: Report) -> Auxiliary:
        return jnp.concatenate([f.report(x, own, report) for f, own in self._each(auxiliary)])

    def _each(self, auxiliary: Auxiliary) -> Iterator[tuple[KinkedFunction, Auxiliary]]:
        start = 0
        for function in self.functions:
            yield function, auxiliary[start : (start := start + function.box.size)]


class Weighting:
    """Hands out the auxiliary variables, as the functions of a game are traced in turn."""

    def __init__(self, auxiliary: Auxiliary, offsets: Auxiliary) -> None:
        self._vectors, self._start = (auxiliary, offsets), 0

    def next(self, function: KinkedFunction, x: Float[Array, " n"]) -> Traced:
        part = slice(self._start, self._start + function.box.size)
        self._start, index = part.stop, None if function.members is None else jnp.arange(1)[0]
        return traced(function.with_slopes(*(v[part] for v in self._vectors)), (x,), index)[0]
