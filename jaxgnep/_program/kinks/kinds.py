"""Each kind of kink as a complementarity problem, in auxiliary variables that pick a subgradient.

A kink keeps its true value, so a guard still guards. Only its slope is the one that they pick.
"""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._transforms.control import only_derivative
from ..flat import Slot, Step
from .norms import Squares

Auxiliary = Float[Array, " k"]


class Box(NamedTuple):
    """The bounds of auxiliary variables. A weight has no unit, and the rest have the kink's."""

    lower: Float[np.ndarray, " k"]
    upper: Float[np.ndarray, " k"]
    is_weight: Bool[np.ndarray, " k"]

    @staticmethod
    def of(size: int, lower: float, upper: float, is_weight: bool) -> "Box":
        return Box(*(np.full(size, value) for value in (lower, upper, is_weight)))

    @staticmethod
    def joined(boxes: Sequence["Box"]) -> "Box":
        return Box(*map(np.concatenate, zip(Box.of(0, 0.0, 0.0, True), *boxes, strict=True)))

    @property
    def size(self) -> int:
        return self.lower.size


@dataclass(frozen=True, eq=False)
class Kink(abc.ABC):
    """A step with one result. Its methods take the values of `inputs`, the step's own first."""

    step: Step
    inputs: tuple[Slot, ...]
    shape: tuple[int, ...]  # Of the result.

    @property
    @abc.abstractmethod
    def box(self) -> Box: ...

    @abc.abstractmethod
    def sides(self, operands: Sequence[Array]) -> Auxiliary:
        """The auxiliary variables that give the slope away from the kink, and its mean on it."""

    def pieces(self, operands: Sequence[Array]) -> Auxiliary:
        """Numbers that jump by up to one where the operands cross the kink."""
        return jnp.where(self.box.is_weight, self.sides(operands), 0)

    @abc.abstractmethod
    def conditions(self, operands: Sequence[Array], auxiliary: Auxiliary) -> Auxiliary:
        """Each is zero, or presses its auxiliary variable against a bound."""

    @abc.abstractmethod
    def _motion(self, operands: Sequence[Array], auxiliary: Auxiliary, offsets: Auxiliary) -> Array:
        """Zeros with the chosen slope, and the `offsets` in the direction in which it is convex."""

    def value(self, operands: Sequence[Array], auxiliary: Auxiliary, offsets: Auxiliary) -> Array:
        """The `offsets` are zeros. A cost that falls with one of them has a concave kink there."""
        (value,) = self.step(*jax.lax.stop_gradient(operands[: len(self.step.inputs)]))
        return value + self._motion(operands, auxiliary, offsets).reshape(self.shape)

    @property
    def _count(self) -> int:
        return math.prod(self.shape)

    @property
    def _sign(self) -> int:
        return -1 if self.step.name.endswith("min") else 1


class Pair(Kink):
    """max(a, b) has the slope w a' + (1 - w) b', where w in [0, 1] is paired with b - a.

    So have `min`, as a maximum of the negatives, and `abs`, where b is -a.
    """

    @property
    def box(self) -> Box:
        return Box.of(self._count, 0.0, 1.0, True)

    def sides(self, operands: Sequence[Array]) -> Auxiliary:
        return (1 - jnp.sign(self._lead(operands))) / 2

    def conditions(self, operands: Sequence[Array], auxiliary: Auxiliary) -> Auxiliary:
        return self._lead(operands)

    def _motion(self, operands: Sequence[Array], auxiliary: Auxiliary, offsets: Auxiliary) -> Array:
        a, b = map(only_derivative, self._both(operands))
        return auxiliary * a + (1 - auxiliary) * b + self._sign * offsets

    def _both(self, operands: Sequence[Array]) -> list[Array]:
        both = (operands[0], -operands[0]) if self.step.name == "abs" else operands
        return [jnp.broadcast_to(each, self.shape).ravel() for each in both]

    def _lead(self, operands: Sequence[Array]) -> Array:
        a, b = self._both(operands)
        return _finite(self._sign * (b - a))


@dataclass(frozen=True, eq=False)
class _Reduction(Kink):
    """Each result has a row of `width` weights. After them all comes a level for each result."""

    width: int

    @abc.abstractmethod
    def _rows(self, operands: Sequence[Array]) -> Float[Array, "count width"]: ...

    def _motion(self, operands: Sequence[Array], auxiliary: Auxiliary, offsets: Auxiliary) -> Array:
        moves = self._split(auxiliary)[0] * only_derivative(self._rows(operands))
        return self._sign * (moves + self._split(offsets)[0]).sum(axis=1)

    def _split(self, auxiliary: Auxiliary) -> tuple[Float[Array, "count width"], Array]:
        weights, levels = jnp.split(auxiliary, [self._count * self.width])
        return weights.reshape(self._count, self.width), levels

    def _by_result(self, array: Array, axes: tuple[int, ...]) -> Array:
        return jnp.moveaxis(array, axes, range(-len(axes), 0)).reshape(self._count, -1)


class Simplex(_Reduction):
    """The largest of a row a: weights w >= 0 that sum to one, each paired with t - a."""

    @property
    def box(self) -> Box:
        weights = Box.of(self._count * self.width, 0.0, np.inf, True)
        return Box.joined([weights, Box.of(self._count, -np.inf, np.inf, False)])

    def sides(self, operands: Sequence[Array]) -> Auxiliary:
        rows = self._rows(operands)
        levels = rows.max(axis=1, keepdims=True)
        wins = (rows == levels).astype(rows.dtype)
        return jnp.append(wins / wins.sum(axis=1, keepdims=True), _finite(levels))

    def conditions(self, operands: Sequence[Array], auxiliary: Auxiliary) -> Auxiliary:
        (weights, levels), rows = self._split(auxiliary), self._rows(operands)
        is_masked = (rows == -jnp.inf).all(axis=1, keepdims=True)
        gaps = _finite(levels[:, None] - jnp.where(is_masked, 0, rows))
        return jnp.append(gaps, weights.sum(axis=1) - 1)

    def _rows(self, operands: Sequence[Array]) -> Float[Array, "count width"]:
        return self._sign * self._by_result(operands[0], tuple(self.step.params["axes"]))


@dataclass(frozen=True, eq=False)
class Cone(_Reduction):
    """The norm of v has the slope u v', where r u = v and r >= 0 is paired with 1 - |u|²."""

    terms: Sequence[Squares]

    @property
    def box(self) -> Box:
        weights = Box.of(self._count * self.width, -np.inf, np.inf, True)
        return Box.joined([weights, Box.of(self._count, 0.0, np.inf, False)])

    def sides(self, operands: Sequence[Array]) -> Auxiliary:
        rows = self._rows(operands)
        norms = jnp.linalg.norm(rows, axis=1, keepdims=True)
        return jnp.append(rows / jnp.where(norms > 0, norms, 1), norms)

    def pieces(self, operands: Sequence[Array]) -> Auxiliary:
        """A vector that turns has not crossed the apex. Only a reversal moves these by half."""
        rows = self._rows(operands)
        largest = jnp.abs(rows).max(axis=1, keepdims=True)
        return jnp.append(0.3 * rows / jnp.where(largest > 0, largest, 1), 0 * largest)

    def conditions(self, operands: Sequence[Array], auxiliary: Auxiliary) -> Auxiliary:
        units, norms = self._split(auxiliary)
        room = (1 - jnp.sum(units**2, axis=1)) / 2
        return jnp.append(norms[:, None] * units - self._rows(operands), room)

    def _rows(self, operands: Sequence[Array]) -> Float[Array, "count width"]:
        pairs = zip(operands[1:], self.terms, strict=True)
        return jnp.hstack([self._by_result(array, term.axes) for array, term in pairs])


def _finite(array: Array) -> Array:
    """An infinite operand stands for none, and only its sign counts."""
    return jnp.where(jnp.isinf(array), jnp.sign(jax.lax.stop_gradient(array)), array)
