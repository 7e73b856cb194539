"""This checkout against commit 48d4327, which had XLA alone. Each runs in a new process."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import jax
import numpy as np
from crossings import Crossing
from driving import drive
from measure import Row, in_new_process, member, once, repeated, stack
from workloads import COURNOT, markets, radios, sellers, start

import jaxgnep as gn

COMMIT = "48d4327"
# The least factor by which each later call is to be faster, and the most of a first call's time.
_TARGETS = {
    "A.16, `solve_batch`": (None, 1 / 3),
    "A.16, `jit(solve)`": (None, 1 / 3),
    "A.16, `jit(grad(vmap(solve)))`": (None, 1 / 3),
    "Sellers": (6, 1 / 2),
    "Radios": (6, 1 / 2),
    "Lane changes, T = 10": (3, None),
    "A warm `Planner` tick": (1.5, None),
}


@contextmanager
def checkout(commit: str) -> Iterator[str | None]:
    """A folder with that commit's package, if git has it."""
    with tempfile.TemporaryDirectory() as folder:
        command = f"git archive {commit} jaxgnep | tar -x -C {folder}"
        subprocess.run(command, shell=True, cwd=Path(__file__).parents[1])
        yield folder if any(Path(folder).iterdir()) else None


def environment(package: str = "", **more: str) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": package, "JAX_ENABLE_COMPILATION_CACHE": "false"} | more


def against_the_release() -> Iterator[Row]:
    with checkout(COMMIT) as folder:
        for name, (faster, first) in _TARGETS.items() if folder else ():

            def both(name: str = name) -> np.ndarray:
                return np.array(
                    [in_new_process(__file__, name, env=environment(p or "")) for p in ("", folder)]
                )

            (our_first, ours), (their_first, theirs) = repeated(both)
            detail = f"{1e3 * np.median(ours):.3g} ms against {1e3 * np.median(theirs):.3g} ms"
            yield Row(name, theirs / ours, "× faster", faster, None, detail)
            detail = f"{np.median(our_first):.2g} s against {np.median(their_first):.2g} s"
            ratio = our_first / their_first
            yield Row(f"{name}, first call", ratio, "× its time", None, first, detail)


def _lane_changes() -> gn.games.Instance:
    games = [gn.games.lane_change(10, seed=seed) for seed in range(1000)]
    return games[0]._replace(params=stack(each.params for each in games))


def _batch(instance: gn.games.Instance) -> Callable[[], object]:
    return partial(gn.solve_batch, *instance[:2], jax.device_put(instance.params), throw=True)


def _call(name: str) -> Callable[[], object]:
    if draw := {"Sellers": sellers, "Radios": radios}.get(name):
        return _batch(draw(4096))
    if name.startswith("Lane"):
        return _batch(_lane_changes())
    params, solve = markets(4096), lambda p: gn.solve(COURNOT, start(), p).x[0]
    if "grad" in name:
        return partial(jax.jit(jax.grad(lambda p: (jax.vmap(solve)(p) ** 2).sum())), params)
    if "jit" in name:
        return partial(jax.jit(solve), member(params, 0))
    return _batch(gn.games.Instance(COURNOT, start(), params))


def _seconds(name: str) -> tuple[float, float]:
    """Of the first call, and of a later one."""
    if "Planner" in name:
        _, first = once(lambda: drive(Crossing(), 1) and None)
        warm, _ = drive(Crossing(), 100)
        assert warm.success.all()
        return first, float(np.median(warm.seconds))
    call = _call(name)
    first, times = once(call)[1], list[float]()
    while len(times) < 5 or sum(times) < 1:
        times.append(once(call)[1])
    return first, min(times)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.numpy.zeros(1).block_until_ready()
    print(*_seconds(sys.argv[1]))
