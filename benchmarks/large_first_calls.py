"""First calls of sparse games and of many players, each in a new process."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import lattices
import numpy as np
import public_models
from measure import Row, in_new_process, once, repeated
from released import COMMIT, checkout, environment

import jaxgnep as gn

_CACHE_EVENTS = "/jax/compilation_cache/compile_requests_use_cache", "/jaxgnep/native/compile"
# How each firm adds up the outputs. Python's `sum` makes JAX trace an addition for each pair.
_TOTALS = {"`jnp.stack`": lambda x: jnp.stack(x).sum(), "Python's `sum`": sum}


def sparse_games(folder: Path | None) -> Iterator[Row]:
    names = {"32 × 32 towns": "lattice"} | ({"Sioux Falls": str(folder)} if folder else {})
    with checkout(COMMIT) as old:
        for name, game in names.items() if old else ():
            ours, theirs = repeated(
                lambda game=game: np.array(
                    [_first_call(game, environment(p))[0] for p in ("", old)]
                )
            )
            detail = f"{np.median(ours):.2g} s against {np.median(theirs):.2g} s"
            yield Row(f"{name}, against {COMMIT}", ours / theirs, "× its time", None, 0.5, detail)
    with tempfile.TemporaryDirectory() as cache:
        settings = environment(
            JAX_ENABLE_COMPILATION_CACHE="true",
            JAX_COMPILATION_CACHE_DIR=cache,
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
        )
        (first, _), (second, compiled) = (_first_call("lattice", settings) for _ in range(2))
    detail = f"{second:.2g} s against {first:.2g} s"
    yield Row("32 × 32 towns in a second process", compiled, " programs compiled", None, 0, detail)


def many_players() -> Iterator[Row]:
    for total in _TOTALS:
        few, many = repeated(
            lambda total=total: np.array(
                [_first_call(total, environment(), n)[0] for n in (20, 200)]
            )
        )
        detail = f"{np.median(many):.2g} s against {np.median(few):.2g} s"
        yield Row(
            f"200 `Player`s against 20, with {total}", many / few, "× the time", None, 3, detail
        )


def _first_call(name: str, settings: dict[str, str], *more: int) -> np.ndarray:
    return in_new_process(__file__, name, *more, env=settings)


def _cournot(total: str, count: int) -> gn.games.Instance:
    def firm(k: int) -> gn.Player:
        return gn.Player(lambda x, cost: (cost[k] - 100 + _TOTALS[total](x)) * x[k], lower=0.0)

    game = gn.Game(list(map(firm, range(count))), shared_ineq=lambda x, _: _TOTALS[total](x) - 50)
    return gn.games.Instance(game, [0.0] * count, np.linspace(1, 2, count))


def _instance(name: str, *more: str) -> gn.games.Instance:
    if name in _TOTALS:
        return _cournot(name, int(*more))
    if name == "lattice":
        return lattices.market(32)
    return public_models.sioux_falls(Path(name), fleets=False, sparse=True).instance


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    instance, events = _instance(*sys.argv[1:]), list[str]()
    jnp.zeros(1).block_until_ready()
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    seconds = once(lambda: gn.solve(*instance, throw=True))[1]
    found = events.count("/jax/compilation_cache/cache_hits")
    print(seconds, sum(map(events.count, _CACHE_EVENTS)) - found)
