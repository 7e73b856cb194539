"""The large models, stated for Ipopt, PIQP and PyBLP. Each function returns one that solves."""

from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree
from scipy import sparse

Solve = Callable[[], np.ndarray]

# The best of nine settings tried on Anaheim, and nine times as fast as the defaults.
_TUNED = {"mu_strategy": "adaptive", "mumps_permuting_scaling": 0, "mumps_pivot_order": 5}


def _ipopt(problem: dict, **bounds: object) -> Solve:
    import casadi

    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"} | _TUNED}
    solver = casadi.nlpsol("potential", "ipopt", problem, options)
    return lambda: solver(x0=0, **bounds)["x"].full().ravel()


def _matrix(matrix: sparse.sparray) -> object:
    import casadi

    return casadi.DM(sparse.csc_matrix(matrix))


def roads_by_ipopt(p: PyTree) -> Solve:
    """Beckmann's potential. The link totals are variables, and no equality is redundant."""
    import casadi

    (origins, links), nodes, allowed = (
        p["allowed"].shape,
        p["supply"].shape[1],
        p["allowed"].ravel(),
    )
    unit = sparse.eye_array(nodes, format="csc")
    incidence = (unit[:, p["tail"]] - unit[:, p["head"]])[1:]
    conservation = sparse.kron(sparse.eye_array(origins), incidence, format="csc")[:, allowed]
    totals = sparse.hstack([sparse.eye_array(links)] * origins, format="csc")[:, allowed]
    rows = sparse.block_array([[conservation, None], [totals, -sparse.eye_array(links)]])
    sides = np.append(p["supply"][:, 1:], np.zeros(links))

    z = casadi.MX.sym("z", rows.shape[1])
    volume = z[-links:]
    mean_time = p["free_time"] * (1 + p["b"] / 5 * (volume / p["capacity"]) ** 4)
    problem = {"x": z, "f": casadi.dot(volume, mean_time), "g": _matrix(rows) @ z}
    lower = np.append(np.zeros(allowed.sum()), np.full(links, -np.inf))
    solve = _ipopt(problem, lbx=lower, lbg=sides, ubg=sides)

    def flows() -> np.ndarray:
        found = np.zeros(allowed.size)
        found[allowed] = solve()[:-links]
        return found.reshape(origins, links)

    return flows


def day_program(data: PyTree, choke_price: float) -> dict[str, object]:
    """The potential as a quadratic program in the outputs, hour by hour, in PIQP's names."""
    hours, owner, tenth = data["slopes"].size, data["owner"], data["size"] / 10
    same = 1.0 + (owner[:, None] == owner[None])
    changes = sparse.eye_array(hours) - sparse.eye_array(hours, k=-1)
    ramps = sparse.kron(changes, sparse.eye_array(owner.size))
    lines = sparse.kron(sparse.eye_array(hours), data["factors"])
    middle = np.pad(tenth, (0, ramps.shape[0] + lines.shape[0] - owner.size))
    width = np.append(np.tile(tenth, hours), np.tile(data["limit"], hours))
    return {
        "P": sparse.csc_matrix(sparse.kron(sparse.diags_array(data["slopes"]), same)),
        "c": np.tile(data["cost"] - choke_price, hours),
        "G": sparse.csc_matrix(sparse.vstack([ramps, lines])),
        "h_l": middle - width,
        "h_u": middle + width,
        "x_l": np.zeros(hours * owner.size),
        "x_u": np.tile(data["size"], hours),
    }


def nodal_program(grid: PyTree, choke_price: float, drop: float) -> dict[str, object]:
    """The potential of a nodal market: in each firm's sales, firm by firm, and then the outputs."""
    markets, firms = np.flatnonzero(grid["load"] > 0), np.unique(grid["owner"])
    sales, plants = firms.size * markets.size, grid["owner"].size
    curvature = sparse.kron(
        1 + np.eye(firms.size), sparse.diags_array(drop / grid["load"][markets])
    )
    sold = np.eye(firms.size).repeat(markets.size, axis=1)
    lines = [np.tile(-grid["ptdf"][:, markets], firms.size), grid["ptdf"][:, grid["bus"]]]
    return {
        "P": sparse.csc_matrix(sparse.block_diag([curvature, sparse.csc_array((plants, plants))])),
        "c": np.append(np.full(sales, -choke_price), grid["cost"]),
        "A": sparse.csc_matrix(np.hstack([sold, -1.0 * (firms[:, None] == grid["owner"])])),
        "b": np.zeros(firms.size),
        "G": sparse.csc_matrix(np.hstack(lines)),
        "h_l": -grid["limit"],
        "h_u": grid["limit"],
        "x_l": np.zeros(sales + plants),
        "x_u": np.append(np.full(sales, np.inf), grid["size"]),
    }


def charging_program(p: PyTree) -> dict[str, object]:
    """The potential of `games.charging`, with the hourly mean loads as further variables."""
    count, hours = p["need"].size, p["base"].size
    each_hour, size = sparse.eye_array(hours), count * hours
    curvatures = np.repeat([2 * p["wear"] + p["slope"] / count, p["slope"] * count], [size, hours])
    needs = sparse.kron(sparse.eye_array(count), np.ones((1, hours)), format="csr")
    loads = sparse.kron(np.ones((1, count)), each_hour, format="csr")
    return {
        "P": sparse.csc_matrix(sparse.diags_array(curvatures)),
        "c": np.append(np.tile(p["tariff"] + p["slope"] * p["base"], count), np.zeros(hours)),
        "A": sparse.csc_matrix(sparse.block_array([[needs, None], [loads, -count * each_hour]])),
        "b": np.append(p["need"], np.zeros(hours)),
        "x_l": np.repeat([0, -np.inf], [size, hours]),
        "x_u": np.append(p["rate"].repeat(hours), p["capacity"]),
    }


def by_piqp(program: dict, dense: bool = False, iterations: int | None = None) -> Solve:
    import piqp

    if dense:
        program = {k: v.toarray("F") if sparse.issparse(v) else v for k, v in program.items()}

    def solve() -> np.ndarray:
        solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
        if iterations is not None:  # No gap is small enough to stop it sooner.
            solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-30
            solver.settings.max_iter = iterations
        solver.setup(**program)
        solver.solve()
        return solver.result.x.copy()

    return solve


def by_ipopt(program: dict) -> Solve:
    import casadi

    x = casadi.MX.sym("x", program["c"].size)
    cost = casadi.bilin(_matrix(program["P"]), x, x) / 2 + casadi.dot(program["c"], x)
    names = {"lbx": "x_l", "ubx": "x_u", "lbg": "h_l", "ubg": "h_u"}
    problem = {"x": x, "f": cost, "g": _matrix(program["G"]) @ x}
    return _ipopt(problem, **{theirs: program[ours] for theirs, ours in names.items()})


def cars_by_pyblp(data: PyTree, start: str, rank: int = 6) -> Solve:
    """The fixed point of `compute_prices`. The tastes are `base`, split into `rank` factors."""
    import pyblp

    pyblp.options.verbose = False
    sold, markets = data["sold"], np.arange(len(data["sold"]))
    left, sizes, right = np.linalg.svd(data["base"] * sold[:, :, None], full_matrices=False)
    traits = {f"trait{k}": (left[:, :, k] * sizes[:, k, None])[sold] for k in range(rank)}
    products = {"market_ids": np.nonzero(sold)[0], "firm_ids": data["owner"][sold], **traits}
    tastes = np.dstack([data["alpha"], right[:, :rank].swapaxes(1, 2)]).reshape(-1, rank + 1)
    agents = {"market_ids": markets.repeat(data["alpha"].shape[1]), "nodes": tastes}
    simulation = pyblp.Simulation(
        [pyblp.Formulation("0 + prices"), pyblp.Formulation(" + ".join(["0 + prices", *traits]))],
        products,
        beta=0,
        sigma=np.eye(rank + 1),
        agent_data=agents | {"weights": data["weight"].ravel()},
        xi=np.zeros(sold.sum()),
    )

    def solve() -> np.ndarray:
        extras = dict.fromkeys(["compute_gradients", "compute_hessians"], False)
        found = simulation.replace_endogenous(data["cost"][sold], data[start][sold], **extras)
        return found.product_data.prices.ravel()

    return solve
