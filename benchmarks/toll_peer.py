"""Tolls on a road network for Ipopt, with the drivers' complementarity relaxed (Scholtes, 2001)."""

from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree
from scipy import sparse

_RELAXATIONS = 1e3, 1e2, 1e1, 1, 1e-1, 1e-2, 1e-3  # On each flow times its excess time.


def tolls_by_ipopt(p: PyTree, tolled: np.ndarray, cap: float) -> Callable[[], np.ndarray]:
    """Each relaxation starts from the last one's answer. The link totals are variables."""
    import casadi

    (origins, links), nodes = p["allowed"].shape, p["supply"].shape[1]
    unit = sparse.eye_array(nodes, format="csc")
    incidence = (unit[:, p["tail"]] - unit[:, p["head"]])[1:]
    conservation = casadi.DM(sparse.csc_matrix(sparse.kron(sparse.eye_array(origins), incidence)))
    totals = casadi.DM(sparse.csc_matrix(sparse.hstack([sparse.eye_array(links)] * origins)))
    sizes = [links, links, origins * links, origins * links, conservation.shape[0]]
    z, relaxation = casadi.SX.sym("z", sum(sizes)), casadi.SX.sym("relaxation")
    tolls, volume, flows, excess, potentials = casadi.vertsplit(z, np.cumsum([0, *sizes]).tolist())

    time = p["free_time"] * (1 + p["b"] * (volume / p["capacity"]) ** 4)
    equalities = casadi.vertcat(
        conservation @ flows - p["supply"][:, 1:].ravel(),
        totals @ flows - volume,
        totals.T @ (time + tolls) + conservation.T @ potentials - excess,
    )
    limits = casadi.vertcat(flows * excess - relaxation, casadi.dot(tolls, volume) - cap)
    problem = {
        "x": z,
        "p": relaxation,
        "f": casadi.dot(volume, time),
        "g": casadi.vertcat(equalities, limits),
    }
    quiet = {"print_level": 0, "sb": "yes", "mumps_permuting_scaling": 0, "mumps_pivot_order": 5}
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-2}
    first, later = (
        casadi.nlpsol("tolls", "ipopt", problem, {"print_time": False, "ipopt": quiet | options})
        for options in ({"mu_strategy": "adaptive"}, warm)
    )
    bounds = {
        "lbx": np.repeat([0, -np.inf, 0, 0, -np.inf], sizes),
        "ubx": np.append(np.where(tolled, np.inf, 0), np.full(sum(sizes[1:]), np.inf)),
        "lbg": np.repeat([0, -np.inf], [equalities.numel(), limits.numel()]),
        "ubg": 0,
    }

    def solve() -> np.ndarray:
        found = first(x0=0, p=_RELAXATIONS[0], **bounds)
        for each in _RELAXATIONS[1:]:
            start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
            found = later(p=each, **start, **bounds)
        return found["x"].full().ravel()[:links]

    return solve
