"""CUTEst's small minimisation problems, as sif2jax states them, as games of one player.

Some of the stated optima are wrong, so Ipopt judges, on the same functions.
"""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

import jaxgnep as gn

from .ipopt import Minimisation, Result, minimise
from .scoring import Family, Outcome, Setting

_MOST_VARIABLES, _MOST_ROWS = 20, 50
_CACHE = Path(__file__).parents[1] / "results" / "ipopt"


def _minimisation(problem: Any) -> Minimisation:
    def rows(kind: int, sign: int, x: Array) -> Array:
        parts = problem.constraint(x)[kind] if hasattr(problem, "constraint") else None
        return sign * ravel_pytree(parts)[0].astype(x.dtype)

    x0 = np.asarray(problem.y0, float)
    bounds = getattr(problem, "bounds", None) or (-np.inf, np.inf)
    return Minimisation(
        lambda x: jnp.reshape(problem.objective(x, problem.args), ()),
        partial(rows, 0, 1),
        partial(rows, 1, -1),
        *(np.broadcast_to(np.asarray(bound, float), x0.shape) for bound in bounds),
        x0,
    )


def _reference(name: str, problem: Minimisation) -> Result:
    path = _CACHE / f"{name}.json"
    if not path.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(minimise(problem)))
    return Result(*json.loads(path.read_text()))


def problems(kind: str) -> Iterator[tuple[str, Minimisation, Result]]:
    """Those that Ipopt solves."""
    import sif2jax

    named = {each.name: each for each in getattr(sif2jax, f"{kind}_minimisation_problems")}
    for name, each in sorted(named.items()):
        if jax.eval_shape(lambda each=each: each.y0).size > _MOST_VARIABLES:
            continue
        problem = _minimisation(each)
        if sum(jax.eval_shape(f, problem.x0).size for f in problem[1:3]) <= _MOST_ROWS:
            reference = _reference(name, problem)
            if reference.success:
                yield name, problem, reference


def game(problem: Minimisation) -> gn.Game:
    objective, eq, ineq = (lambda x, _, f=f: f(x[0]) for f in problem[:3])
    return gn.Game(
        [gn.Player(objective, eq=eq, ineq=ineq, lower=problem.lower, upper=problem.upper)]
    )


def error(problem: Minimisation, reference: Result, x: PyTree) -> float:
    """The violation, or the part of the cost that Ipopt saves both from the start and from `x`."""

    def rows(x: Array) -> Array:
        return jnp.append(problem.eq(x), problem.ineq(x))

    def measures(x: Array) -> tuple[Array, Array]:
        violations = jnp.append(jnp.abs(problem.eq(x)), problem.ineq(x))
        terms = jnp.abs(jax.jacfwd(rows)(x)) @ jnp.abs(x)
        return problem.objective(x), jnp.max(violations / jnp.fmax(terms, 1), initial=0)

    cost, violation = map(float, jax.jit(measures)(x[0]))
    saving = (cost - reference.cost) / max(1, abs(reference.cost))
    if saving > 1e-6:  # It may be another local minimum.
        again = minimise(problem, x[0])
        # Without constraints every iterate is feasible, so its cost counts however Ipopt ends.
        if again.success or jax.eval_shape(rows, x[0]).size == 0:
            saving = np.minimum(saving, (cost - again.cost) / max(1, abs(cost)))
    return np.maximum(violation, saving)


def _family(kind: str, setting: Setting) -> Iterator[Outcome]:
    for name, problem, reference in problems(kind):
        solution = setting.solve(game(problem), [problem.x0])
        yield setting.judge(name, solution, partial(error, problem, reference))
        jax.clear_caches()  # Hundreds of programs would exhaust the process's memory mappings.


FAMILIES: dict[str, Family] = {
    kind: partial(_family, kind) for kind in ("unconstrained", "bounded", "constrained")
}
