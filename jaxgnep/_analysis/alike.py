"""Problems of one shape, which one compiled solver can take in turn."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._core.problem import Problem, Values
from .._linalg.jacobian import Jacobian


class Traced(NamedTuple):
    """A problem, whose functions are traced once however often they are called."""

    problem: Problem
    constraints: Callable[[Array], Array]
    linearize: Callable[[Array, Array], tuple[Values, Jacobian]]

    @staticmethod
    def of(problem: Problem) -> "Traced":
        constraints = jax.jit(lambda x: problem.constraints(x))
        return Traced(problem, constraints, jax.jit(lambda x, y: problem.linearize(x, y)))

    @property
    def shape(self) -> Hashable:
        x, multipliers, _ = self.problem.zeros()
        leaves, structure = jax.tree.flatten((self.problem.frame(), self.linearize(x, multipliers)))
        kinds = (jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
        return type(self.problem), structure, *kinds


class OneOf(Problem):
    """The problem at `index`, which may be traced."""

    problems: tuple[Traced, ...]
    index: Int[Array, ""]

    @staticmethod
    def at(problems: Sequence[Traced], index: Int[Array, ""]) -> "OneOf":
        frame = chosen([each.problem.frame() for each in problems], index)
        return OneOf(**frame, problems=tuple(problems), index=index)

    def constraints(self, x: Array) -> Array:
        return jax.lax.switch(self.index, [each.constraints for each in self.problems], x)

    def evaluate(self, x: Array, multipliers: Array) -> Values:
        return self.linearize(x, multipliers)[0]

    def linearize(self, x: Array, multipliers: Array) -> tuple[Values, Jacobian]:
        branches = [each.linearize for each in self.problems]
        return jax.lax.switch(self.index, branches, x, multipliers)

    def among_its_like(self, lengths: Array) -> Array:
        return self.problems[0].problem.among_its_like(lengths)


def chosen(trees: Sequence[PyTree], index: Int[Array, ""]) -> PyTree:
    """`trees[index]`. They differ only in the values of their arrays."""

    def choose(*leaves: Any) -> Any:
        return jnp.stack(leaves)[index] if eqx.is_array(leaves[0]) else leaves[0]

    return jax.tree.map(choose, *trees)
