"""The quadratic games A.3 to A.8.

Constraints read the flat vector `v`, with `v[k]` the collection's x_k, counted from one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import Game, Player

_Formula = Callable[[Array], Any]


def _matrix(rows: str) -> np.ndarray:
    return np.array([row.split() for row in rows.split(";")], dtype=float)


def _numbered(formula: _Formula) -> Callable[[PyTree, Any], Any]:
    return lambda x, _: formula(jnp.hstack([0, *x]))


def _game(
    own: Sequence[np.ndarray],
    cross: Sequence[np.ndarray],
    linear: Sequence[Sequence[float]],
    constraints: Sequence[_Formula],
    bounds: tuple[float, float],
    diagonals: _Formula | None = None,
) -> tuple[Game, PyTree]:
    def player(k: int) -> Player:
        def cost(x: PyTree, _: Any) -> Array:
            others = jnp.concatenate(x[:k] + x[k + 1 :])
            matrix = jnp.asarray(own[k])
            if diagonals is not None:
                matrix += jnp.diag(jnp.array(_numbered(diagonals)(x, None)[k]))
            return x[k] @ (matrix @ x[k] / 2 + cross[k] @ others + np.array(linear[k], float))

        return Player(cost, ineq=_numbered(constraints[k]), lower=bounds[0], upper=bounds[1])

    return Game([player(k) for k in range(len(own))]), [np.zeros(len(matrix)) for matrix in own]


_A3_OWN = [_matrix("20 5 3; 5 5 -5; 3 -5 15"), _matrix("11 -1; -1 9"), _matrix("48 39; 39 53")]
_A3_CROSS = [
    _matrix("-6 10 11 20; 10 -4 -17 9; 15 8 -22 21"),
    _matrix("20 1 -3 12 1; 10 -4 8 16 21"),
    _matrix("10 -2 22 12 16; 9 19 21 -4 20"),
]
_A3_LINEAR = [(1, -1, 1), (1, 0), (-1, 2)]
_A3_CONSTRAINTS: list[_Formula] = [
    lambda v: (v[1] + v[2] + v[3] - 20, v[1] + v[2] - v[3] - v[4] + v[7] - 5),
    lambda v: v[4] - v[5] - v[2] - v[3] + v[6] - 7,
    lambda v: v[7] - v[1] - v[3] + v[4] - 4,
]


def _a4_diagonals(v: Array) -> list[list[Any]]:
    return [[v[4] ** 2, v[5] ** 2, 0], [v[6] ** 2, 0], [0, v[1] ** 2]]


def a3() -> tuple[Game, PyTree]:
    return _game(_A3_OWN, _A3_CROSS, _A3_LINEAR, _A3_CONSTRAINTS, (-10, 10))


def a4() -> tuple[Game, PyTree]:
    return _game(_A3_OWN, _A3_CROSS, _A3_LINEAR, _A3_CONSTRAINTS, (1, 10), _a4_diagonals)


def a5() -> tuple[Game, PyTree]:
    own = [_matrix("20 6 0; 6 6 -1; 0 -1 8"), _matrix("11 1; 1 7"), _matrix("28 14; 14 29")]
    cross = [
        _matrix("-1 -2 -4 -3; 0 -3 0 -4; 0 1 9 6"),
        _matrix("-1 0 0 -7 4; -2 -3 1 4 11"),
        _matrix("-4 0 9 -7 4; -3 -4 6 4 11"),
    ]
    return _game(own, cross, _A3_LINEAR, _A3_CONSTRAINTS, (0, 10))


def a6() -> tuple[Game, PyTree]:
    cross = [
        _matrix("-2 0 1 2; 1 -4 -7 -9; -3 8 22 21"),
        _matrix("-2 1 -3 -12 -1; 0 -4 8 16 21"),
        _matrix("1 -7 22 -12 16; 2 -9 21 -1 21"),
    ]
    constraints: list[_Formula] = [
        lambda v: (
            v[1] + v[2] + v[3] - 20,
            v[1] + v[2] - v[3] - v[4] + v[7] - 3.7,
            v[1] ** 4 + v[6] * v[2] - v[4] - 2,
        ),
        lambda v: (_A3_CONSTRAINTS[1](v), (v[4] - 2) ** 2 + v[5] ** 2 - 0.75 - v[1] ** 2),
        lambda v: (_A3_CONSTRAINTS[2](v), 2 * v[6] ** 2 + (v[7] - 2) ** 2 - v[4] * v[6] - 1.5),
    ]
    return _game(
        _A3_OWN, cross, [(1, -2, -3), (1, 2), (1, -2)], constraints, (1, 10), _a4_diagonals
    )


def a7(matrix: Float[np.ndarray, "20 20"]) -> tuple[Game, PyTree]:
    blocks = [slice(start, start + 5) for start in range(0, 20, 5)]
    own = [matrix[block, block] for block in blocks]
    cross = [np.delete(matrix[block], block, axis=1) for block in blocks]

    def limit(right: float, coefficients: dict[int, int]) -> _Formula:
        return lambda v: sum(factor * v[k] for k, factor in coefficients.items()) - right

    constraints = [
        limit(2, {1: 1, 2: 2, 3: -1, 4: 3, 5: -4, 7: 1, 8: -3}),
        limit(4, {6: -1, 7: 3, 8: -2, 9: 1, 10: 3, 11: 1, 15: -3, 18: 2}),
        limit(4, {11: -2, 12: 3, 13: 1, 14: -1, 15: -2, 1: 1, 20: -4}),
        limit(3, {16: 4, 17: -2, 18: -3, 19: -6, 20: 5, 1: 1, 2: 1, 6: -1, 7: -1}),
    ]
    return _game(own, cross, [[0] * 5] * 4, constraints, (1, 5))


def a8() -> tuple[Game, PyTree]:
    def limits(x: PyTree, _: Any) -> tuple[Array, Array]:
        return x[0] + x[1] - 1, x[2] - x[0] - x[1]

    players = [
        Player(lambda x, _: -x[0], ineq=limits, lower=0.0),
        Player(lambda x, _: (x[1] - 0.5) ** 2, ineq=limits, lower=0.0),
        Player(lambda x, _: (x[2] - 1.5 * x[0]) ** 2, lower=0.0, upper=2.0),
    ]
    return Game(players), [np.zeros(())] * 3
