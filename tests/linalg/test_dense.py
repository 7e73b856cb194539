"""A large dense Newton system, which is factorised by Cholesky where that is right."""

import jax
import numpy as np
import pytest

from jaxgnep._linalg import dense
from jaxgnep._linalg.jacobian import NewtonSystem
from jaxgnep._linalg.limit import DenseLimit

N, M = 200, 30


@pytest.fixture(scope="module")
def solve():
    """It also says how often LU ran."""
    runs, lu = [], dense.DenseJacobian._lu

    def spy(self, system):
        jax.debug.callback(lambda: runs.append(1))
        return lu(self, system)

    jitted = jax.jit(lambda jacobian, system: jacobian.examined(False).solve(system)[0])

    def call(*arguments):
        runs.clear()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(dense.DenseJacobian, "_lu", spy)
            return jax.device_get(jitted(*arguments)), len(runs)

    return call


@pytest.mark.parametrize("fault", [None, "asymmetric", "indefinite", "owned", "negative weight"])
def test_only_a_convex_potential_goes_without_lu(solve, fault):
    rng = np.random.default_rng(0)
    root, a = rng.normal(size=(N, N)), rng.normal(size=(M, N))
    h, b, (lengths, scale) = root @ root.T / N, a.T.copy(), rng.lognormal(size=(2, N))
    scale[:5], weights = 0, rng.lognormal(size=M)
    h[9, 8] += 1e-9 * (fault == "asymmetric")
    h[9, 9] -= 1e4 * (fault == "indefinite")
    b[9, 0] *= fault != "owned"
    weights[3] *= -1 if fault == "negative weight" else 1
    system = NewtonSystem(lengths, scale, np.ones(N), rng.normal(size=N), weights, np.ones(M))
    (dx, dy), runs = solve(dense.DenseJacobian(DenseLimit(1000), h, b, a), system)
    assert runs == (fault is not None)
    np.testing.assert_allclose(scale * (h @ dx + b @ dy) + dx / lengths, system.rhs, atol=1e-9)
    np.testing.assert_allclose(dy, weights * (a @ dx) + 1, atol=1e-9)
