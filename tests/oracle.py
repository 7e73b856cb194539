"""SciPy's verdict on a point of a game, which owes nothing to the solver."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, minimize

import jaxgnep as gn

_FEASIBLE = 1e-7
_METHODS = {"SLSQP": {"ftol": 1e-12}, "trust-constr": {"gtol": 1e-10, "xtol": 1e-12}}


def scipy_judge(game, params=None):
    """A function of `x` that gives the largest violation, and the most that a player can gain.

    It reads only what the user wrote, for a list of players with arrays as strategies. The gain
    is infinite if SciPy reaches no verdict.
    """
    programs = [_player_program(game, k, params) for k in range(len(game.players))]

    def judge(x):
        violation = gain = 0.0
        for player, strategy, program in zip(game.players, x, programs, strict=True):
            many = isinstance(player, gn.Population)
            lower, upper = (
                np.broadcast_to(default if bound is None else bound, np.shape(strategy))
                for bound, default in [(player.lower, -np.inf), (player.upper, np.inf)]
            )
            for i in np.ndindex(np.shape(strategy)[:1] if many else ()):
                own, box = np.ravel(strategy[i]), (np.ravel(lower[i]), np.ravel(upper[i]))
                found = _best_response(lambda y, i=i, f=program: f(y, x, i), own, *box)
                violation, gain = np.maximum((violation, gain), found)
        return violation, gain

    return judge


def _player_program(game, k, params):
    player = game.players[k]

    def values(own, x, i):
        x = list(x)
        x[k] = x[k].at[i].set(own.reshape(x[k][i].shape))

        def rows(private, shared):
            parts = [private and private(x, *i, params), shared and shared(x, params)]
            return jnp.append(ravel_pytree(parts)[0], 0.0)

        objective = player.objective(x, *i, params)
        return objective, rows(player.ineq, game.shared_ineq), rows(player.eq, game.shared_eq)[:-1]

    return jax.jit(lambda *arguments: (values(*arguments), jax.jacfwd(values)(*arguments)))


def _best_response(program, own, lower, upper):
    """The violation at `own`, and the gain within constraints that are relaxed to hold there."""
    own = np.asarray(own, float)
    start = np.clip(own, lower, upper)
    _, ineq, eq = program(start)[0]
    offsets = 0.0, np.maximum(ineq, 0), np.asarray(eq)

    def value(kind, sign=1):
        return lambda y: sign * (np.array(program(y)[0][kind]) - offsets[kind])

    def slope(kind, sign=1):
        return lambda y: sign * np.array(program(y)[1][kind])

    def violation(y, ineq, eq):
        return np.concatenate([ineq, np.abs(eq), lower - y, y - upper]).max()

    constraints = [{"type": "ineq", "fun": value(1, -1), "jac": slope(1, -1)}]
    if eq.size:
        constraints.append({"type": "eq", "fun": value(2), "jac": slope(2)})
    for method, options in _METHODS.items():
        with warnings.catch_warnings(action="ignore"):
            best = minimize(
                value(0),
                start,
                jac=slope(0),
                method=method,
                bounds=Bounds(lower, upper),
                constraints=constraints,
                options=options,
            )
        if violation(best.x, value(1)(best.x), value(2)(best.x)) < _FEASIBLE:
            return violation(own, ineq, eq), (value(0)(start) - best.fun) / max(1, abs(best.fun))
    return violation(own, ineq, eq), np.inf
