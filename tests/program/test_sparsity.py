"""The sparse derivative of a function, against JAX's dense one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from jax.experimental import sparse

from jaxgnep._linalg.sparse.own import OwnPart
from jaxgnep._program.sparsity import factored
from jaxgnep._program.sparsity.derivative import SparseDerivative

pytestmark = pytest.mark.usefixtures("usual_promotion")

N, RNG = 60, np.random.default_rng(0)
INDEX, FULL = RNG.integers(N, size=90), RNG.normal(size=(12, N))
BANDED = np.eye(N) - np.eye(N, k=3)
STENCIL = np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])


def grid(x):
    return x.reshape(6, 10)


# Each is a function of `x` and of traced integers, and the most edges that its graph may have.
CASES = {
    "entrywise": (lambda x, k: jnp.sin(x) * x / (2 + x), N),
    "shifts": (lambda x, k: jnp.roll(x, 2) * x[::-1] + jnp.pad(x[2::2], (30, 1)), 3 * N),
    "padding": (lambda x, k: jax.lax.pad(grid(x), 0.0, [(-1, 2, 1), (3, -4, 0)]), N),
    "stacks": (lambda x, k: jnp.tile(jnp.stack(jnp.split(grid(x).T, 2), 1), (2, 1, 1)), 2 * N),
    "rows": (lambda x, k: sum(row**2 for row in jnp.unstack(grid(x))), N),
    "a total": (lambda x, k: x * jnp.exp(x.sum() / N), 3 * N),
    "nested totals": (lambda x, k: jax.nn.softmax(grid(x), 1) * jnp.log((x**2).sum()), 9 * N),
    "a Python sum": (lambda x, k: x * sum(x[j] ** 2 for j in range(N)), 9 * N),
    "dense rows": (lambda x, k: jnp.tanh(FULL @ x) @ FULL, 2 * FULL.size),
    "known zeros": (lambda x, k: (BANDED @ x) ** 2 + (BANDED * x**2).sum(1), 2 * N),
    "batched products": (lambda x, k: jnp.einsum("ai,aj,ak->kia", *[grid(x)] * 3), 20 * 600),
    "a sparse product": (lambda x, k: _SPARSE[0] @ x + _SPARSE[1] @ x**2, 2 * N),
    "a gather": (lambda x, k: x[INDEX] * jnp.take(x, INDEX + 9, fill_value=1.0), 180),
    "a scatter": (lambda x, k: jax.ops.segment_sum(x[INDEX] ** 2, INDEX % 7, 6), 90),
    "setting": (lambda x, k: x.at[INDEX[:30]].set(x[30:] ** 2).at[5:8].mul(x[0]), N + 3),
    "a maximum": (
        lambda x, k: jax.ops.segment_max(x, np.arange(N) // 3, 20) + grid(x).max(),
        5 * N,
    ),
    "a mask": (lambda x, k: jnp.where(np.arange(N) < 5, x[::-1], x), N),
    "a switch": (lambda x, k: jnp.where(x > 0, x[::-1], jax.nn.relu(-x)), 2 * N),
    "a branch": (lambda x, k: jax.lax.cond(k[0] > 2, jnp.flip, jnp.sin, x), 2 * N),
    "a traced row": (lambda x, k: grid(x)[k[0]] ** 2, N),
    "a traced window": (lambda x, k: jax.lax.dynamic_slice(grid(x), (k[0], 3), (2, 2)), 24),
    "a traced update": (lambda x, k: grid(x).at[k[0]].set(x[:10] ** 2), 2 * N),
    "a traced patch": (lambda x, k: jax.lax.dynamic_update_slice(x, x[:2] ** 2, k[:1]), 3 * N),
    "traced indices": (lambda x, k: grid(x)[k].at[k % 2].add(grid(x)[:3]), 3 * N),
    "a sort": (lambda x, k: jnp.sort(grid(x), axis=0), 6 * N),
    "running sums": (lambda x, k: jax.lax.cumsum(grid(x), 1, reverse=True).cumsum(0), 20 * N),
    "a stencil": (lambda x, k: jax.scipy.signal.convolve2d(grid(x), STENCIL, "same"), 5 * N),
    "a checkpoint": (lambda x, k: jax.checkpoint(jnp.sin)(x), N),
    "a loop": (lambda x, k: jax.lax.scan(lambda c, v: (c * v, c), 1.0, x[:9])[1], 81),
    "a solve": (lambda x, k: jnp.linalg.solve(3 * np.eye(3) + grid(x)[:3, :3], x[-3:]), 50),
    "complex numbers": (lambda x, k: jnp.abs(jnp.fft.fft(x[:12]) * (1 + 2j)), 144),
    "a constant": (lambda x, k: jnp.ones(3), 0),
}
_SPARSE = sparse.BCOO.fromdense(BANDED), sparse.BCSR.fromdense(BANDED)


def written_out(matrix):
    return jax.vmap(lambda unit: matrix @ unit, out_axes=1)(jnp.eye(matrix.graph.shape[1]))


@pytest.mark.parametrize("name", CASES)
def test_one_pattern_gives_the_jacobian_at_every_point(name):
    function, most = CASES[name]

    @jax.jit
    def both(x, k):
        def flat(x):
            return function(x, k).ravel()

        derivative = SparseDerivative.of(flat, x, most=10**6)
        assert derivative.graph.targets.size <= most
        matrix, dense = derivative(x), jax.jacfwd(flat)(x)
        rows, columns = (np.arange(size) % 23 for size in dense.shape)
        own = OwnPart.of(matrix.graph, rows, columns)(matrix)
        found = written_out(matrix), written_out(matrix.transpose()).T, written_out(own)
        return found, (dense, dense, dense * (rows[:, None] == columns))

    for seed in range(4):
        rng = np.random.default_rng(seed)
        assert_close(*both(rng.uniform(-1, 1, N), rng.integers(6, size=3)), 1e-11)


@pytest.mark.parametrize("name", [name for name in CASES if name != "a constant"])
def test_a_factored_map_gives_the_rows_of_each_owners_hessian(name, monkeypatch):
    monkeypatch.setattr(factored, "_LARGE", 0)
    function, x, k = CASES[name][0], jnp.asarray(RNG.uniform(-1, 1, N)), jnp.array([1, 4, 2])

    def costs(x):
        table = jnp.exp(jnp.outer(function(x, k).ravel()[:7], FULL[0, :5]) / 9)
        table = jnp.where(np.arange(5) > 0, table / table.sum(axis=0), -table)
        return (table.T[None] * FULL[:3, :5, None]).sum(axis=1) @ table[:, 0] + table.sum()

    def row(direction, weights):
        return jax.jvp(jax.grad(lambda x: weights @ costs(x)), (x,), (direction,))[1]

    stacks = np.eye(N)[:9], FULL[:9, :3]
    found = jax.jit(lambda *stacks: factored.factored_map(row, *stacks))(*stacks)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(row))(*stacks), rtol=1e-9, atol=1e-12)


def test_the_colours_do_not_grow_with_a_sum():
    def colours(n):
        return SparseDerivative.of(lambda x: x * x.sum(), jnp.ones(n), most=10**6).plan.count

    assert colours(20) == colours(20_000) == 2


def test_an_infinite_slope_stays_in_its_column():
    x = jnp.array([0.0, 1.0])
    matrix = SparseDerivative.of(lambda x: jnp.sqrt(x).sum(keepdims=True), x, most=9)(x)
    assert sorted(matrix.values.tolist()) == [0.5, np.inf]
