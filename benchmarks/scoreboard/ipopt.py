"""Ipopt, as CasADi ships it, on a minimisation problem whose functions are JAX's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_QUIET = {"print_level": 0, "sb": "yes", "max_iter": 1000, "bound_relax_factor": 0.0}
# From a local minimum, these keep it there.
_WARM = {"mu_init": 1e-10, "bound_push": 1e-12, "bound_frac": 1e-12, "slack_bound_push": 1e-12}


class Minimisation(NamedTuple):
    objective: Callable[[Array], Array]
    eq: Callable[[Array], Array]
    ineq: Callable[[Array], Array]  # At most zero.
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray


class Result(NamedTuple):
    success: bool
    cost: float


def minimise(problem: Minimisation, warm: np.ndarray | None = None) -> Result:
    import casadi

    def rows(x: Array) -> Array:
        return jnp.append(problem.eq(x), problem.ineq(x))

    def hessian(x: Array, weight: Array, multipliers: Array) -> Array:
        return jax.hessian(lambda x: weight[0] * problem.objective(x) + multipliers @ rows(x))(x)

    x0, dense = problem.x0 if warm is None else warm, casadi.Sparsity.dense
    n, m, equalities = x0.size, *(jax.eval_shape(f, x0).size for f in (rows, problem.eq))
    first = jax.jit(
        lambda x: (*jax.value_and_grad(problem.objective)(x), rows(x), jax.jacfwd(rows)(x))
    )
    second, triangle = jax.jit(hessian), np.tril_indices(n)
    functions = {
        "values": (lambda x, _: first(x)[::2], [dense(1), dense(m)]),
        "grad_f": (lambda x, _: first(x)[:2], [dense(1), dense(n)]),
        "jac_g": (lambda x, _: first(x)[2:], [dense(m), dense(m, n)]),
        "hess_lag": (
            lambda x, _, *weights: [np.asarray(second(x, *weights))[triangle]],
            [casadi.Sparsity.upper(n)],
        ),
    }
    calls = {
        name: _callback(name, f, [n, 0, 1, m][: 4 if name == "hess_lag" else 2], shapes)
        for name, (f, shapes) in functions.items()
    }
    x = casadi.MX.sym("x", n)
    cost, constraints = calls["values"](x, casadi.MX(0, 1))
    options = {name: call for name, call in calls.items() if name != "values"}
    options |= {"no_nlp_grad": True, "calc_lam_p": False, "show_eval_warnings": False}
    options |= {"print_time": False, "ipopt": _QUIET | ({} if warm is None else _WARM)}
    solver = casadi.nlpsol("problem", "ipopt", {"x": x, "f": cost, "g": constraints}, options)
    least = np.where(np.arange(m) < equalities, 0, -np.inf)
    found = solver(x0=x0, lbx=problem.lower, ubx=problem.upper, lbg=least, ubg=0)
    return Result(bool(solver.stats()["success"]), float(found["f"]))


def _callback(name: str, function: Callable, sizes: list[int], results: list[Any]) -> Any:
    import casadi

    class Callback(casadi.Callback):
        def get_n_in(self) -> int:
            return len(sizes)

        def get_n_out(self) -> int:
            return len(results)

        def get_sparsity_in(self, k: int) -> Any:
            return casadi.Sparsity.dense(sizes[k])

        def get_sparsity_out(self, k: int) -> Any:
            return results[k]

        def eval(self, arguments: list[Any]) -> list[Any]:
            values = function(*(each.full().ravel() for each in arguments))
            entries = (np.ravel(np.asarray(value, float), "F") for value in values)
            return [casadi.DM(*pair) for pair in zip(results, entries, strict=True)]

    callback = Callback()
    callback.construct(name, {})
    return callback
