"""Seeded games of many fields, whose answers come from closed forms and from SciPy."""

from collections.abc import Iterator
from functools import partial

import families
import jax
import numpy as np
from jaxtyping import PyTree
from oracle import scipy_judge
from physical import MODELS

from .scoring import Family, Outcome, Setting, distance, seeded, together, work

_STARTS = {"zeros": np.zeros_like, "ones": np.ones_like, "guess": np.asarray}


def _physical(setting: Setting) -> Iterator[Outcome]:
    for name, model in MODELS.items():
        for seed in range(12):
            guess, params = model.draw(np.random.default_rng(seed))
            error = partial(model.error, answer=model.exact(params))
            for start, make in _STARTS.items():
                solution = setting.solve(model.game, jax.tree.map(make, guess), params)
                yield setting.judge(f"{name} {seed} {start}", solution, error)


def _warm_starts(setting: Setting) -> Iterator[Outcome]:
    """After a change of 1% in all data. One that takes more steps than a cold start has failed."""
    for name, model in MODELS.items():
        for seed in range(12 if name != "supply_chain" else 0):  # Its balances would not hold.
            rng = np.random.default_rng(seed)
            guess, old = model.draw(rng)
            new = {key: value * (1 + 0.01 * rng.uniform(-1, 1)) for key, value in old.items()}
            before, cold = (setting.solve(model.game, guess, params) for params in (old, new))
            if before.success and cold.success:
                error = partial(model.error, answer=model.exact(new))
                warm = setting.judge(
                    f"{name} {seed}", setting.solve(model.game, before, new), error
                )
                yield warm._replace(is_right=warm.is_right and warm.factorizations <= work(cold))


def _economy(utility: str, numeraire: bool, production: bool) -> Family:
    def error(x: PyTree, p: PyTree) -> float:
        return np.abs(families.excess_demand(x["prices"], p, utility, production)).max()

    return seeded(*families.economy(4, 3, utility, numeraire, production), error)


def _dispatch_error(x: PyTree, p: PyTree) -> float:
    return distance(x, families.dispatch(p)) / p["size"]


def _transport_error(x: PyTree, p: PyTree) -> float:
    return abs(np.sum(p["cost"] * x[0]) / families.least_transport_cost(p) - 1)


def _sharing(variational: bool) -> Family:
    family = families.linear_sharing(3, 3, variational)
    return seeded(*family, lambda x, p: families.linear_regret(x[0], p))


def _rippled(players: int, size: int) -> Family:
    game, draw = families.rippled(players, size)
    return seeded(game, draw, lambda x, p: np.max(scipy_judge(game, jax.device_put(p))(x)), 25)


def _trusses() -> Family:
    game, draw, areas = families.cantilever()
    return seeded(game, draw, lambda x, load: np.abs(x[0]["areas"] / areas(load) - 1).max())


FAMILIES: dict[str, Family] = {
    "physical models": _physical,
    "warm starts": _warm_starts,
    "economies": together(
        log=_economy("log", True, False),
        cobb_douglas=_economy("cobb-douglas", True, False),
        cobb_douglas_firm=_economy("cobb-douglas", False, True),
        ces=_economy("ces", False, False),
        ces_firm=_economy("ces", True, True),
    ),
    "mixed strategies": together(
        small=seeded(*families.finite_game((3, 3)), families.regret),
        medium=seeded(*families.finite_game((8, 10)), families.regret),
        three=seeded(*families.finite_game((3, 4, 3)), families.regret),
        large=seeded(*families.bimatrix(30), families.regret),
    ),
    "linear players": together(
        merit_order=seeded(*families.merit_order(), _dispatch_error),
        transport=seeded(*families.transport(), _transport_error),
        balanced=seeded(*families.transport(balanced=True), _transport_error),
        variational=_sharing(True),
        separate=_sharing(False),
    ),
    # The gradient is cubic in the distance.
    "singular": seeded(
        *families.singular_polynomial(5), lambda x, p: distance(x, p["centre"]) ** 3
    ),
    "nonconvex": together(small=_rippled(3, 2), larger=_rippled(4, 3)),
    "trusses": _trusses(),
}
