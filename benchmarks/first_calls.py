"""First calls, each in a new process. Imports and the start of JAX's runtime are left out."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import optax
import peers
from flat import flatten
from measure import Row, once
from scipy.stats import gmean
from singles import NAMES
from structures import monotone

import jaxgnep as gn
from jaxgnep import collection

_RELEASE = "390c00b"


def _in_new_process(*arguments: str, package: str = "") -> np.ndarray:
    environment = os.environ | {"PYTHONPATH": package, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output([sys.executable, __file__, *arguments], env=environment)
    return np.array(output.splitlines()[-1].split(), float)


def _ratio(work: str, ours: float, other: float, most: float) -> Row:
    return Row(work, ours / other, "× its time", None, most, f"{ours:.3g} s against {other:.3g} s")


def against_nashopt() -> Iterator[Row]:
    seconds = [
        [_in_new_process(solver, name)[0] for solver in ("solve", "nashopt")] for name in NAMES
    ]
    yield _ratio("A.11 to A.18, against NashOpt", *gmean(seconds), 1)


def against_itself() -> Iterator[Row]:
    few, many = (_in_new_process("solve,verify", players) for players in ("8", "50"))
    merging = _in_new_process("solve,verify,fit", "merging")
    yield _ratio("`linear_quadratic`, 50 players against 8", many[0], few[0], 1.5)
    for name, found in ("8 players", few), ("50 players", many), ("`merging(20)`", merging):
        yield _ratio(f"`verify` against `solve`, {name}", found[1], found[0], 2)
    yield _ratio("`fit` with L-BFGS against `solve`, `merging(20)`", merging[2], merging[0], 2.5)
    with tempfile.TemporaryDirectory() as folder:
        command = f"git archive {_RELEASE} jaxgnep | tar -x -C {folder}"
        if not subprocess.run(command, shell=True, cwd=Path(__file__).parents[1]).returncode:
            (released,) = _in_new_process("solve", "merging", package=folder)
            yield _ratio(f"`merging(20)`, against commit {_RELEASE}", merging[0], released, 0.5)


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
