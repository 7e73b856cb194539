"""First calls, each in a new process. Imports and the start of JAX's runtime are left out."""

import sys
from collections.abc import Callable, Iterator

import jax
import numpy as np
import optax
import peers
from flat import flatten
from measure import Row, in_new_process, once, repeated
from released import COMMIT, checkout, environment
from scipy.stats import gmean
from singles import NAMES
from structures import monotone

import jaxgnep as gn
from jaxgnep import collection


def _seconds(calls: str, name: str, package: str = "") -> np.ndarray:
    return in_new_process(__file__, calls, name, env=environment(package))


def _ratio(work: str, ours: np.ndarray, other: np.ndarray, most: float) -> Row:
    detail = f"{np.median(ours):.3g} s against {np.median(other):.3g} s"
    return Row(work, ours / other, "× its time", None, most, detail)


def against_nashopt() -> Iterator[Row]:
    def means() -> np.ndarray:
        return gmean([[_seconds(each, name)[0] for each in ("solve", "nashopt")] for name in NAMES])

    yield _ratio("A.11 to A.18, against NashOpt", *repeated(means), 1)


def against_itself() -> Iterator[Row]:
    with checkout(COMMIT) as folder:

        def each_once() -> np.ndarray:
            verified = [_seconds("solve,verify", name) for name in ("8", "50", "merging")]
            old = _seconds("solve", "merging", folder)[0] if folder else np.nan
            return np.array([*verified, [_seconds("fit", "merging")[0], old]])

        few, many, merging, (fit, released) = repeated(each_once)
    yield _ratio("`linear_quadratic`, 50 players against 8", many[0], few[0], 1.5)
    for name, found in ("8 players", few), ("50 players", many), ("`merging(20)`", merging):
        yield _ratio(f"`verify` against `solve`, {name}", found[1], found[0], 2)
    yield _ratio("`fit` with L-BFGS against `solve`, `merging(20)`", fit, merging[0], 2.5)
    if folder:
        yield _ratio(f"`merging(20)`, against commit {COMMIT}", merging[0], released, 1)


def _instance(name: str) -> gn.games.Instance:
    if name == "merging":
        return gn.games.merging(20)
    if name in NAMES:
        example = collection.load(name, variational=True)
        return gn.games.Instance(example.game, example.runs[0].x0, None)
    players = int(name)
    params = monotone(np.random.default_rng(0), 2 * players, players)
    return gn.games.Instance(
        gn.games.linear_quadratic([2] * players), np.zeros((players, 2)), params
    )


def _calls(instance: gn.games.Instance) -> dict[str, Callable[[], object]]:
    game, x0, params = instance

    def off_speed(solution: gn.Solution, _: object) -> jax.Array:
        return sum(((car.states[:, 3] - 2) ** 2).sum() for car in solution.x)

    frozen = dict.fromkeys(("starts", "lanes", "gap"), True)
    return {
        "solve": lambda: gn.solve(*instance, throw=True),
        "nashopt": lambda: peers.nashopt(flatten(game, x0))(None).x,
        "verify": lambda: gn.verify(game, gn.solve(*instance), params),
        "fit": lambda: gn.fit(*instance, off_speed, optax.lbfgs(), steps=3, frozen=frozen),
    }


if __name__ == "__main__":
    import nashopt  # noqa: F401

    jax.config.update("jax_enable_x64", True)
    instance = _instance(sys.argv[2])
    if instance.params is None:  # The small programs of this would count against NashOpt alone.
        flat = flatten(*instance[:2])
        flat.constraints(flat.x0, None)
    jax.numpy.zeros(1).block_until_ready()
    print(*(once(_calls(instance)[call])[1] for call in sys.argv[1].split(",")))
