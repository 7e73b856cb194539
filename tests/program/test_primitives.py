"""Sparsity and affinity against `jax.jacfwd`, for each linear primitive and for random programs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxgnep._program.affine import is_affine
from jaxgnep._program.flat import Program
from jaxgnep._program.sparsity.derivative import SparseDerivative, tangent_program
from jaxgnep._program.sparsity.entrywise import is_entrywise
from jaxgnep._program.table import TABLE, Linearity

pytestmark = pytest.mark.usefixtures("usual_promotion")
slow = pytest.mark.slow

N = 12
MATRIX = np.triu(np.arange(1.0, 17).reshape(4, 4))
MODES = "clip", "fill", "promise_in_bounds"
# In range, repeated, negative, and beyond either end.
INDICES = np.array([[2, 0, 1], [1, 1, -1], [3, 40, -40], [0, 2, 5]])


def grid(x):
    return x.reshape(3, 4)


def convolution(x, kernel, strides=(1,), padding=((1, -1),), **options):
    return lax.conv_general_dilated(x.reshape(1, 2, 6), kernel, strides, padding, **options)


# Functions of `x` whose Jacobian has one nonzero for each edge that the pattern may have.
LINEAR = {
    "copies": lambda x: checkpoint_name(jax.device_put(jnp.copy(x)), "x"),
    "a barrier": lambda x: jnp.multiply(*lax.optimization_barrier((x, jnp.arange(1.0, 13)))),
    "sums": lambda x: -x[:4] + x[4:8] - x[8:],
    "complex": lambda x: (z := jnp.conj(lax.complex(x[:6], x[6:]) * (1 + 2j))).real + 3 * z.imag,
    "precision": lambda x: lax.reduce_precision(x, 11, 52).astype(complex).real,
    "factors": lambda x: (np.arange(N) % 3) * x / 4,
    "a scalar factor": lambda x: x[0] * np.arange(3.0),
    "cases": lambda x: lax.select_n(np.arange(4, dtype=np.int32) % 3, *grid(x)),
    "one case": lambda x: lax.select(True, x, x[::-1]),
    "a broadcast": lambda x: lax.broadcast_in_dim(x[:3, None], (2, 3, 2), (1, 2)),
    "joined": lambda x: jnp.concatenate([x[:0], x[5:], np.ones(2), x[:2]]),
    "pads": lambda x: lax.pad(grid(x), x[0], [(-1, 2, 1), (3, -4, 2)]),
    "a pad of nothing": lambda x: lax.pad(x[:0], x[3], [(1, 1, 2)]),
    "a pad to nothing": lambda x: jnp.append(lax.pad(x, 0.0, [(-5, -7, 0)]), x[0]),
    "a reshape": lambda x: lax.reshape(grid(x), (2, 6), (1, 0)),
    "reversed": lambda x: lax.rev(x.reshape(2, 1, 6), (0, 2)).squeeze(1).T,
    "strides": lambda x: lax.slice(grid(x), (0, 1), (3, 4), (2, 2)),
    "parts": lambda x: jnp.concatenate(lax.split(x, (5, 0, 7))[::-1]),
    "stacks": lambda x: jnp.tile(jnp.stack(jnp.unstack(grid(x), axis=1)[::-1], 1), (2, 1, 2)),
    "totals": lambda x: jnp.append(x.reshape(2, 3, 2).sum((0, 2)), grid(x)[:0].sum(0)),
    "running": lambda x: lax.cumsum(grid(x), 0) + 2 * lax.cumsum(grid(x), 1, reverse=True),
    "running over nothing": lambda x: jnp.append(lax.cumsum(x[:0]), x),
    "products": lambda x: grid(x) @ MATRIX + (MATRIX @ grid(x).T).T,
    "batches": lambda x: jnp.einsum("bi,ibj->jb", grid(x), np.ones((4, 3, 2))),
    "an empty product": lambda x: x[:0] @ np.ones((0, N)) + x,
    "a convolution": lambda x: convolution(x, MATRIX.reshape(2, 2, 4)),
    "dilations": lambda x: convolution(
        x, np.ones((2, 1, 2)), (2,), lhs_dilation=(2,), rhs_dilation=(3,), feature_group_count=2
    ),
    "a kernel of zeros": lambda x: convolution(x, np.zeros((1, 2, 2))),
    "nothing": lambda x: x[:0],
}
# These are affine too, though their patterns may have more edges.
COARSE = {
    "a kernel": lambda x: convolution(np.arange(12.0), x.reshape(2, 2, 3)),
    "a triangle": lambda x: lax.linalg.triangular_solve(MATRIX, grid(x)),
}


def indexed(mode):
    """Functions of `x` and of three indices."""

    def at(method):
        return lambda x, k: getattr(grid(x).at[:, k], method)(2 * x[3:].reshape(3, 3), mode=mode)

    def get(array, *index):
        return array.at[index].get(mode=mode, fill_value=1.0)

    def add(array, index, value):
        return array.at[index].add(value, mode=mode)

    windows = lax.GatherDimensionNumbers((1, 2), (), (1,))
    patches = lax.ScatterDimensionNumbers((1,), (), (0,))
    return {
        "get": lambda x, k: get(grid(x), k),
        "get pairs": lambda x, k: get(grid(x), k, k[::-1]),
        "get in a batch": lambda x, k: jax.vmap(get, (1, 0))(grid(x).T, k),
        "get nothing": lambda x, k: jnp.append(get(x, k[:0]), x[0]),
        "get windows": lambda x, k: lax.gather(
            grid(x), k[:, None], windows, (2, 3), mode=mode, fill_value=0
        ),
        "get unsigned": lambda x, k: get(x, k.astype(np.uint8)),
        "set": at("set"),
        "add": at("add"),
        "subtract": at("subtract"),
        "multiply": lambda x, k: x.at[k].mul(np.arange(2.0, 5), mode=mode),
        "set one": lambda x, k: x.at[k[1]].set(x[0], mode=mode, unique_indices=True),
        "set the only one": lambda x, k: x[:1].at[k[:1]].set(x[1], mode=mode, unique_indices=True),
        "add in a batch": lambda x, k: jax.vmap(add, (0, 0, None))(grid(x), k, x[0]),
        "add to one": lambda x, k: add(x[:2], k.repeat(4), x),
        "add windows": lambda x, k: lax.scatter_add(x, k[:, None], grid(x), patches, mode=mode),
    }


INDEXED = {f"{name}, {mode}": f for mode in MODES for name, f in indexed(mode).items()} | {
    "a slice": lambda x, k: lax.dynamic_slice(grid(x), (k[1], k[2]), (2, 2)),
    "an empty slice": lambda x, k: jnp.append(lax.dynamic_slice(x, k[:1], (0,)), x[0]),
    "an update": lambda x, k: lax.dynamic_update_slice(grid(x), grid(x)[1:, :2], (0, k[1])),
    "a whole update": lambda x, k: lax.dynamic_update_slice(x, x[::-1], k[1:2]),
}


@jax.custom_jvp
def shifted_slope(x):
    return x


shifted_slope.defjvp(lambda x, t: (x[0], jnp.roll(t[0], 1) * x[0]))


def recurrence(x):
    return lax.scan(lambda s, u: (jnp.sin(s) + u, s * u), 0.5, x)[1]


def late_carry(x):
    """The tangent reaches the last of the carry only in the third pass."""
    return lax.scan(lambda c, u: ((u, jnp.sin(c[0]), c[1] * c[2]), c[2]), (1.0, 1.0, 1.0), x)[1]


def branch(x):
    return lax.cond(x[0] > 0, lambda: jnp.sin(x) * x[1], lambda: x[::-1] ** 2)


def gradient(function):
    return jax.grad(lambda x: jnp.sum(function(x) ** 3))


CURVED = {
    name: lambda x, name=name: getattr(lax, name)(0.5 + x / 4)
    for name in "abs acos asin asinh atan atanh cbrt ceil cos cosh cummax cummin cumprod erf erfc "  # noqa: SIM905
    "exp exp2 expm1 floor lgamma log log1p logistic round rsqrt sign sin sinh sort sqrt square "
    "stop_gradient tan tanh".split()
} | {
    name: lambda x, name=name: getattr(lax, name)(2 + x, 1.5 + x[::-1])
    for name in ("atan2", "div", "max", "min", "mul", "pow", "rem")
}
CURVED |= {
    "clamp": lambda x: lax.clamp(x[:4], x[4:8], x[8:] + 1),
    "extremes": lambda x: grid(x).max(0) + grid(x).min(0) + grid(x).prod(0) + x[x.argmax()],
    "rounding": lambda x: x.astype(int) * x,
    "scatters": lambda x: x.at[INDICES[1]].max(x[:3]).at[INDICES[2]].min(x[3:6]).at[2].mul(x[7]),
    "an applied function": lambda x: x * jnp.ones(N).at[0].apply(jnp.exp) * x,
    "pooling": lambda x: lax.reduce_window(x**2, 0.0, lax.add, (3,), (2,), "SAME"),
    "the largest three": lambda x: lax.top_k(x, 3)[0],
    "cholesky": lambda x: jnp.linalg.cholesky(grid(x) @ grid(x).T + np.eye(3)),
    "lu": lambda x: jnp.linalg.solve(grid(x)[:, :3] + 4 * np.eye(3), x[-3:]),
    "spectra": lambda x: jnp.linalg.eigvalsh(grid(x) @ grid(x).T) + jnp.linalg.svdvals(grid(x)),
    "a rule of its own": shifted_slope,
    "a while loop": lambda x: lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.sin(c[1]) * jnp.roll(x, 1)), (0, x)
    )[1],
    "a random mask": lambda x: x**2 * jax.random.bernoulli(jax.random.key(0), shape=(N,)),
    "a loop over keys": lambda x: jax.checkpoint(
        lambda x: lax.map(lambda a: a[0] ** 2 * jax.random.normal(a[1]), (x, keys()))
    )(x),
    "a checkpointed scan": gradient(jax.checkpoint(recurrence)),
    "a checkpointed late carry": gradient(jax.checkpoint(late_carry)),
    "a checkpointed branch": gradient(jax.checkpoint(branch)),
    "a branch in a checkpointed scan": gradient(
        jax.checkpoint(lambda x: lax.scan(lambda c, _: (branch(c), None), x, length=2)[0])
    ),
    "a checkpoint in a scan": gradient(lambda x: lax.map(jax.checkpoint(recurrence), grid(x))),
}


def keys():
    return jax.random.split(jax.random.key(0), N)


def point(seed):
    return np.random.default_rng(seed).uniform(-1, 1, N)


def compared(function, *arguments):
    """Check the Jacobian for all `arguments`. Returns those, the edges, and `is_affine`."""

    def flat(*arguments):
        return function(*arguments).ravel()

    derivative = SparseDerivative.of(flat, *arguments[0], most=10**6)

    @jax.jit
    def both(*arguments):
        written_out = jax.vmap(derivative(*arguments).__matmul__, out_axes=1)(jnp.eye(N))
        return written_out, jax.jacfwd(flat)(*arguments)

    found, expected = zip(*(both(*each) for each in arguments), strict=True)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-11, equal_nan=False)
    affine = is_affine(Program.of(jax.make_jaxpr(flat)(*arguments[0])))
    return np.array(expected), derivative.graph.targets.size, affine


@pytest.mark.parametrize("name", LINEAR | COARSE)
def test_a_linear_primitive(name):
    (jacobian,), edges, affine = compared((LINEAR | COARSE)[name], [point(0)])
    assert affine
    assert name in COARSE or edges == np.count_nonzero(jacobian)


def quick_if(is_quick, names):
    return [pytest.param(name, marks=() if is_quick(name) else slow) for name in names]


@pytest.mark.parametrize("name", quick_if(lambda name: "promise" not in name, INDEXED))
def test_traced_indices(name):
    *_, affine = compared(INDEXED[name], *([point(0), k] for k in INDICES))
    assert affine


@pytest.mark.parametrize("row", quick_if(lambda row: row == 2, range(len(INDICES))))
@pytest.mark.parametrize("name", INDEXED)
def test_known_indices(name, row):
    (jacobian,), edges, affine = compared(lambda x: INDEXED[name](x, INDICES[row]), [point(0)])
    assert affine
    assert edges == np.count_nonzero(jacobian) or name.startswith("add to one")  # A long sum.


@pytest.mark.parametrize("name", quick_if(lambda name: not hasattr(lax, name), CURVED))
def test_a_function_that_is_not_affine(name):
    *_, affine = compared(CURVED[name], [point(0)], [point(2)])
    assert not affine


def test_every_linear_primitive_of_the_table_has_a_case():
    functions = [*(LINEAR | COARSE).values(), gradient(jnp.sin), lambda x: x * x]
    functions += [functools.partial(f, k=INDICES[0]) for f in INDEXED.values()]
    programs = [Program.of(jax.make_jaxpr(f)(point(0))) for f in functions]
    programs.append(tangent_program(lambda x: x * x, point(0))[0])
    seen = {step.name for program in programs for step in program.steps}
    linear = {name for name, rule in TABLE.items() if rule.linearity is not Linearity.NONE}
    of_meshes = {"mesh_cast", "pcast", "pvary", "reshard", "sharding_constraint"}
    of_later_jax = {name for name in ("stack", "tile", "unstack") if not hasattr(lax, f"{name}_p")}
    assert linear - seen <= of_meshes | of_later_jax


def random_program(seed):
    """A few operations, each on earlier results. It is affine unless the seed is odd."""
    rng = np.random.default_rng(seed)
    unary = [*LINEAR.values(), *COARSE.values()]
    unary += [functools.partial(f, k=rng.integers(-6, 14, 3)) for f in INDEXED.values()]
    binary = [jnp.add, jnp.subtract, functools.partial(jnp.where, rng.random(N) < 0.5)]
    wrappers = [lambda f: f, jax.jit, jax.checkpoint]
    if seed % 2:
        unary += [jnp.sin, jnp.sort, jax.nn.softmax, recurrence, late_carry, branch] * 6
        binary += [jnp.multiply, jnp.maximum]
    choices = [
        (rng.choice(wrappers), rng.choice(unary), rng.choice(binary), rng.integers(k + 1))
        for k in range(5)
    ]

    def function(x):
        values = [x]
        for wrap, first, second, other in choices:
            result = jnp.resize(jnp.append(wrap(first)(values[-1]), 1.0), N)
            values.append(second(jnp.tanh(result) if seed % 2 else result, values[other]))
        return values[-1]

    return function


@pytest.mark.parametrize("seed", quick_if(lambda seed: seed < 8, range(120)))
def test_a_random_program(seed):
    jacobians, _, affine = compared(random_program(seed), [point(0)], [point(2)])
    assert affine == (seed % 2 == 0)
    if affine:
        assert_close(*jacobians, 0)


def test_a_scatter_that_applies_a_function_is_not_affine():
    assert not is_affine(Program.of(jax.make_jaxpr(lambda x: x.at[0].apply(jnp.exp))(point(0))))


def test_a_scatter_that_applies_a_function_makes_no_zero():
    def function(x):
        return jnp.zeros(N).at[0].apply(jnp.exp) * x

    (jacobian,), edges, affine = compared(function, [point(0)])
    assert affine
    assert edges == jacobian.sum() == 1


def through_a_ref(value):
    ref = jax.new_ref(jnp.zeros(N))
    ref[...] = value
    return ref[...]


def test_the_steps_on_a_ref_keep_their_order():
    def function(x):
        ref = jax.new_ref(jnp.zeros(N))
        ref[...] = jnp.arange(N, dtype=float)
        before = ref[...]
        ref[...] = 2 * before
        return before * x + ref[...] * x[::-1]

    matrix = jax.jit(SparseDerivative.of(function, point(0), most=10**6).__call__)(point(0))
    assert_close(matrix @ point(1), np.arange(N) * (point(1) + 2 * point(1)[::-1]))


def test_an_effect_stays_in_its_branch():
    calls = []

    def noted(x):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sin(x)

    function = jax.checkpoint(lambda x: lax.cond(x[0] > 5, noted, jnp.cos, x))
    compared(gradient(function), [point(0)])
    jax.effects_barrier()
    assert not calls


@jax.custom_jvp
def squared_slope(x):
    return x


squared_slope.defjvp(lambda x, t: (x[0], t[0] * t[0]))

UNREADABLE = {
    "into a ref": through_a_ref,
    "applies `mul` to tangents": squared_slope,
    "applies `mul`": lambda x: lax.map(squared_slope, x),
}


@pytest.mark.parametrize("message", UNREADABLE)
def test_what_is_not_known_to_be_linear_is_refused_by_name(message):
    function = UNREADABLE[message]
    with pytest.raises(ValueError, match=message):
        SparseDerivative.of(function, point(0), most=10**6)
    assert not is_entrywise(function, point(0))
    assert not is_affine(Program.of(jax.make_jaxpr(function)(point(0))))


def test_a_primitive_with_no_rule_is_named_when_it_fills_the_pattern():
    with pytest.raises(ValueError, match="no rule for `fft`"):
        SparseDerivative.of(lambda x: jnp.fft.fft(x).real, point(0), most=100)


def test_a_body_that_is_not_understood_may_not_mix_tangents_with_other_results():
    mesh, whole = jax.sharding.Mesh(jax.devices()[:1], "devices"), jax.sharding.PartitionSpec()
    function = jax.shard_map(lambda x: jnp.sin(x) * x, mesh=mesh, in_specs=whole, out_specs=whole)
    compared(function, [point(0)])
    with pytest.raises(ValueError, match="`shard_map` has several results"):
        compared(gradient(jax.checkpoint(function)), [point(0)])
