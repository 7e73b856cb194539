"""Large sparse games and uneven firms, beside the solvers that their owners use."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import lattices
import measure
import numpy as np
import public_models as models
import sparse_peers as peers
from measure import Row, in_new_process, once, peak_gigabytes, race, repeated
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxgnep as gn


def anaheim(folder: Path | None) -> Iterator[Row]:
    if folder is None:
        return
    instance, error, measure, allowed = models.anaheim(folder)
    (game, x0, params), capacity = instance, instance.params["capacity"]
    solve, compiling = once(
        jax.jit(lambda c: gn.solve(game, x0, params | {"capacity": c})).lower(capacity).compile
    )
    compiling += once(partial(solve, capacity))[1]  # The first run also analyses the pattern.
    solution, seconds = once(partial(solve, capacity))
    yield Row("Anaheim: error", error(solution.x), f" {measure}", None, allowed)
    yield Row("Anaheim: work", int(solution.stats.factorizations), " factorizations", None, 100)
    yield Row("Anaheim: the process's memory", peak_gigabytes(), " GB", None, 8)
    flows, theirs = once(peers.roads_by_ipopt(params))
    detail = f"{seconds:.2g} s, and {compiling:.0f} s at the first call; Ipopt {theirs:.0f} s, "
    yield Row(
        "Anaheim, against Ipopt",
        theirs / seconds,
        "× faster",
        1.5,
        None,
        f"{detail}error {error([flows]):.1g}",
    )

    program = jax.jit(jax.grad(partial(models.travel_time, instance))).lower(capacity).compile()
    once(partial(program, capacity))
    gradient, both = once(partial(program, capacity))
    yield Row("Anaheim: gradient in all capacities", both / seconds, " solves", None, 1.2)

    def travel_time(capacity: np.ndarray) -> float:
        volume = np.sum(solve(capacity).x[0], axis=0)
        return volume @ (params["free_time"] * (1 + params["b"] * (volume / capacity) ** 4))

    move = 1e-5 * capacity * np.random.default_rng(0).normal(size=capacity.size)
    difference = (travel_time(capacity + move) - travel_time(capacity - move)) / 2
    yield Row("Against a central difference", abs(gradient @ move / difference - 1), "", None, 1e-3)


def day(folder: Path | None) -> Iterator[Row]:
    if folder is None:
        return
    instance, error, *_ = models.plain_day(folder, 300)
    program = peers.day_program(instance.params, models.CHOKE_PRICE)
    runs = {"PIQP": peers.by_piqp(program), "Ipopt": peers.by_ipopt(program)}
    found = race({"ours": partial(gn.solve, *instance), **runs}, rounds=1)
    ours, cuts = found["ours"], np.flatnonzero(np.diff(instance.params["owner"])) + 1
    for name in runs:
        outputs = np.split(found[name].result.reshape(24, -1), cuts, axis=1)
        detail = (
            f"{ours.median:.3g} s and {ours.first - ours.median:.0f} s to compile, "
            f"{ours.result.stats.factorizations} factorizations, error {error(ours.result.x):.1g}; "
            f"{name} {found[name].median:.3g} s, error {error(outputs):.1g}"
        )
        yield Row(
            f"A day, 300 buses, against {name}",
            found[name].runs / ours.runs,
            "× faster",
            0.25 if name == "PIQP" else None,
            detail=detail,
        )


def cars(folder: Path | None) -> Iterator[Row]:
    if folder is None:
        return
    data = dict(np.load(folder / "cars.npz"))
    for start in "observed", "cost":
        runs = partial(models.car_prices, data, start), peers.cars_by_pyblp(data, start)
        ours, theirs = race(dict(enumerate(runs)), rounds=2).values()
        detail = (
            f"{ours.median:.2g} s, first call {ours.first:.2g} s, error "
            f"{models.car_error(data, np.asarray(ours.result.x[0])[data['sold']]):.1g}; "
            f"PyBLP {theirs.median:.2g} s, error {models.car_error(data, theirs.result):.1g}"
        )
        yield Row(
            f"Cars from `{start}`, against PyBLP",
            theirs.runs / ours.runs,
            "× faster",
            1,
            None,
            detail,
        )


def lattice() -> Iterator[Row]:
    """Each size has a process of its own, for its peak memory."""
    small, large = (repeated(partial(in_new_process, __file__, side)) for side in (32, 100))
    for k, (what, unit) in enumerate([("time", "s"), ("memory", "GB")]):
        growth, theirs = (large / small)[k], np.median((large / small)[k + 2])
        detail = (
            f"{np.median(small[k]):.2g} {unit} and {np.median(large[k]):.2g} {unit}; "
            f"SciPy's LU grows {theirs:.3g}×"
        )
        yield Row(f"100 × 100 towns over 32 × 32: {what}", growth, "×", None, theirs, detail)
    yield Row(
        "100 × 100 towns: gain left",
        large[4],
        " of revenue",
        None,
        1e-8,
        f"{np.median(large[5]):.0f} s to compile",
    )
    detail = f"{np.median(small[6]):.2g} s and {np.median(large[6]):.2g} s"
    yield Row("`verify`, 100 × 100 towns over 32 × 32", (large / small)[6], "×", detail=detail)


def _one_lattice(side: int) -> None:
    """Prints its time and memory, then those of SciPy's LU of its KKT matrix, and more."""
    jax.config.update("jax_enable_x64", True)
    measure.RUNS = 1
    instance = lattices.market(side)
    ours = race({0: partial(gn.solve, *instance)}, rounds=2)[0]
    gigabytes, markets = peak_gigabytes(), instance.params["markets"].ravel()
    sales = np.flatnonzero(instance.params["has_road"])
    unit = sparse.eye_array(side**2, format="csr")
    supply, output = unit[markets[sales]], unit[sales // 5]
    hessian = supply @ supply.T + sparse.eye_array(sales.size)
    matrix = sparse.block_array([[hessian, output], [output.T, -unit]], format="csc")
    options = {"diag_pivot_thresh": 0, "relax": 1, "options": {"SymmetricMode": True}}
    lu = race({0: partial(splu, matrix, "MMD_AT_PLUS_A", **options)}, rounds=3)[0]
    gap = lattices.market_gap(instance.params, ours.result.x)
    verdict = race({0: partial(gn.verify, instance.game, ours.result, instance.params)}, 1)[0]
    assert verdict.result.is_equilibrium
    compiling = ours.first - ours.median
    print(ours.median, gigabytes, lu.median, lu.result.nnz, gap, compiling, verdict.median)


if __name__ == "__main__":
    _one_lattice(int(sys.argv[1]))
