"""NashOpt's generators of monotone games with planted solutions (Bemporad and Tatarenko, 2026)."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxgnep as gn

from .scoring import Family, Outcome, Setting, distance


def _translated(theirs: Any) -> gn.Game:
    lower, upper = (np.split(np.asarray(b), theirs.i2[:-1]) for b in (theirs.lb, theirs.ub))
    matrix, sides = np.asarray(theirs.Aeq), np.asarray(theirs.beq)
    return gn.Game(
        [
            gn.Player(lambda x, _, cost=cost: cost(jnp.concatenate(x)), lower=low, upper=high)
            for cost, low, high in zip(theirs.f, lower, upper, strict=True)
        ],
        shared_ineq=lambda x, _: theirs.g(jnp.concatenate(x)),
        shared_eq=lambda x, _: matrix @ jnp.concatenate(x) - sides,
    )


def _planted(setting: Setting, curved: int) -> Iterator[Outcome]:
    """With `curved` log-sum-exp constraints, as many quadratic ones, and half of them active."""
    from nashopt.nonlinear.generate_nl_game import generate_nl_game

    for sizes in [2, 3, 3], [10] * 4:
        n = sum(sizes)
        linear = {"m": n, "m_act": n // 4, "q": n // 8, "n_box": n // 2, "n_box_act": n // 8}
        curves = {"n_exp": curved, "n_quad": curved, "m_nl_act": curved}
        for seed in range(10):
            theirs, data = generate_nl_game(
                sizes, **linear, **curves, nonlinear_cost=curved > 0, mu=seed % 2 / 10, seed=seed
            )
            game, error = _translated(theirs), partial(distance, data["x_star"])
            for start in 0.0, 10.0, -1000.0:
                solution = setting.solve(game, [np.full(size, start) for size in sizes])
                yield setting.judge(f"{n} {seed} {start}", solution, error)


FAMILIES: dict[str, Family] = {
    "linear-quadratic": partial(_planted, curved=0),
    "nonlinear": partial(_planted, curved=2),
}
