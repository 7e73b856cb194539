"""The other solvers. Each comes in several settings, of which a benchmark reports the best."""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from flat import FlatGame
from jaxtyping import Array, PyTree
from scipy.optimize import root

Solve = Callable[[PyTree], Any]  # From `params` to the flat `x`.
System = tuple[Callable[[Array, PyTree], Array], np.ndarray]


def _fischer_burmeister(a: Array, b: Array) -> Array:
    return a + b - jnp.sqrt(a * a + b * b + 1e-300)


def kkt_systems(game: FlatGame, params: PyTree) -> dict[str, System]:
    """The KKT system and its start: with multipliers for the bounds, and without."""
    n, below, above = game.x0.size, np.isfinite(game.lower), np.isfinite(game.upper)
    lower, upper = np.where(below, game.lower, 0), np.where(above, game.upper, 0)

    def system(constraints: Callable[..., Array], compact: bool) -> System:
        def residual(z: Array, params: PyTree) -> Array:
            x, multipliers = z[:n], z[n:]
            g, pull_back = jax.vjp(lambda own: constraints(own, params, x), x)
            top = game.pseudo_gradient(x, params) + pull_back(multipliers)[0]
            if compact and above.any():
                top = jnp.where(above, -_fischer_burmeister(upper - x, -top), top)
            if compact and below.any():
                top = jnp.where(below, _fischer_burmeister(x - lower, top), top)
            return jnp.append(top, _fischer_burmeister(multipliers, -g))

        return residual, np.append(game.x0, np.ones(constraints(game.x0, params).size))

    return {"full": system(game.inequalities, False), "compact": system(game.constraints, True)}


def optimistix(
    game: FlatGame, params: PyTree, method: str, tols: tuple[float, ...] = (1e-6, 1e-9)
) -> dict[str, Solve]:
    """Traceable solvers. Their tests are on the step, so 1e-6 often reaches 1e-8."""

    def build(system: System, tol: float) -> Solve:
        def solve(params: PyTree) -> Array:
            if method == "lm":
                run, solver = optx.least_squares, optx.LevenbergMarquardt(tol, tol)
            else:
                run, solver = optx.root_find, optx.Newton(tol, tol)
            found = run(system[0], solver, system[1], params, max_steps=100, throw=False)
            return found.value[: game.x0.size]

        return solve

    return {
        f"{form}, tol {tol:g}": build(system, tol)
        for form, system in kkt_systems(game, params).items()
        for tol in tols
    }


def scipy_hybr(game: FlatGame, params: PyTree) -> dict[str, Solve]:
    def build(system: System, tol: float) -> Solve:
        residual, jacobian = jax.jit(system[0]), jax.jit(jax.jacfwd(system[0]))

        def solve(params: PyTree) -> np.ndarray:
            found = root(residual, system[1], (params,), "hybr", jacobian, tol=tol)
            return found.x[: game.x0.size]

        return solve

    return {
        f"{form}, tol {tol:g}": build(system, tol)
        for form, system in kkt_systems(game, params).items()
        for tol in (1e-10, 1e-12)
    }


def nashopt(game: FlatGame) -> Callable[[str | None], Any]:
    """A function from the name of NashOpt's method to its solution."""
    from nashopt import GNEP

    rows = game.constraints(game.x0, None).size
    with contextlib.redirect_stdout(io.StringIO()):
        problem = GNEP(
            game.sizes,
            [lambda x, f=f: f(x, None) for f in game.objectives],
            g=(lambda x: game.constraints(x, None)) if rows else None,
            ng=rows or None,
            lb=game.lower,
            ub=game.upper,
            variational=bool(rows),
        )
    return lambda method: problem.solve(game.x0, tol=1e-10, solver=method, verbose=0)
