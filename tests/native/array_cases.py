"""Primitives that move, combine or index entries, in families that each make one program.

Each family is a function of an array `x` of the shape `SHAPE`, and of a vector `i` of indices.
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from differential import special_values
from jax import lax
from jax._src.ad_util import stop_gradient_p
from jax._src.lax.lax import empty2
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import sequential_vmap

from jaxgnep._native.region import natively
from jaxgnep._transforms.tangents import with_tangent

SHAPE = 4, 5, 6
MODES = "clip", "fill", "promise_in_bounds"


def arrays(dtype, members=5):
    """The floats are powers of two, so that sums and products are exact in any order."""
    rng, shape = np.random.default_rng(0), (members, *SHAPE)
    special = special_values(dtype)
    if np.dtype(dtype).kind == "f":
        special = np.array([np.nan, np.inf, -np.inf, 0, -0.0], dtype)
        plain = rng.choice(np.array([1, -1, 2, -2, 0.5, -0.5], dtype), shape)
    else:
        plain = rng.integers(-3, 4, shape).astype(dtype)
    share = np.linspace(0, 0.9, members).reshape(-1, 1, 1, 1) ** 2
    return np.where(rng.random(shape) < share, rng.choice(special, shape), plain)


def indices(dtype, members=5):
    """The first member's are within any range, and the others' are ever wilder."""
    rng, shape = np.random.default_rng(1), (members, 24)
    wild = np.append(special_values(dtype), np.array([2**32 + 1, 4, 5, 6]).astype(dtype))
    share = np.linspace(0, 1, members)[:, None]
    plain = rng.integers(0, 3, shape).astype(dtype)
    return np.where(rng.random(shape) < share, rng.choice(wild, shape), plain)


def moves(x, i):
    a, fill, empty = x[0], x[1, 1, 1], x[0, :0]
    found = {
        "broadcast": lax.broadcast_in_dim(x[:, :1, 0], (4, 2, 3), (0, 2)),
        "concatenate": lax.concatenate([a, empty, x[1, :2]], 0),
        "pad": lax.pad(a, fill, [(1, 2, 1), (0, 0, 2)]),
        "pad inwards": lax.pad(a, fill, [(-1, -2, 1), (-7, 3, 0)]),
        "pad nothing": lax.pad(empty, fill, [(1, 2, 3), (0, -1, 0)]),
        "reshape": lax.reshape(x, (6, 20)),
        "reshape turned": lax.reshape(x, (6, 20), (2, 0, 1)),
        "rev": lax.rev(x, (0, 2)),
        "slice": lax.slice(x, (1, 0, 1), (4, 5, 6), (2, 1, 3)),
        "split": lax.split(x, (2, 0, 3), 1),
        "squeeze": lax.squeeze(x[:1, :, :1], (0, 2)),
        "stack": jnp.stack([a, x[2]], 1),
        "unstack": jnp.unstack(x, axis=1),
        "tile": jnp.tile(a, (2, 3)),
        "tile nothing": jnp.tile(a, (0, 1)),
        "transpose": lax.transpose(x, (1, 2, 0)),
        "empty": lax.concatenate([lax.empty((3,), x.dtype), a[0]], 0)[3:],
        "select_n": lax.select_n(i[:6].astype(jnp.int32), *a[:3]),
        "select_n whole": lax.select_n(i[0].astype(jnp.int32), *x),
        "select_n of one": lax.select_n(i[0] > 0, a),
        "select whole": lax.select(i[0] > 0, a, x[1]),
    }
    if x.dtype != bool:
        found["iota"] = [lax.broadcasted_iota(x.dtype, (2, 3, 4), axis) for axis in range(3)]
    return found


def copies(x, i):
    a, b = x[0], x[1]

    @jax.custom_vjp
    def backward(a):
        return a[::-1]

    backward.defvjp(lambda a: (a, None), lambda _, cotangent: (cotangent,))
    forward = jax.custom_jvp(lambda a: a[:, ::-1])
    forward.defjvp(lambda primals, tangents: (*primals, *tangents))

    def lasting(a):
        return with_tangent(a, b, lambda value, *_: value)

    found = {
        "copy": jnp.copy(a),
        "barrier": lax.optimization_barrier((a, b)),
        "name": checkpoint_name(a, "kept"),
        "stop_gradient": stop_gradient_p.bind(a),
        "device_put": jax.device_put([a, b]),
        "checkpoint": jax.checkpoint(lambda a: a.T)(a),
        "custom_jvp": forward(a),
        "custom_vjp": backward(a),
        "custom_vmap": sequential_vmap(lambda a: jnp.maximum(a, b))(a),
        "region": natively("inner", lambda: jnp.minimum(a, b)),
        "platform": lax.platform_dependent(cpu=lambda: a, default=lambda: b),
        "other platform": lax.platform_dependent(tpu=lambda: a, default=lambda: b),
    }
    if jax.__version_info__ < (0, 10):  # Later ones make it in the gradient of a branch.
        found["empty2"] = empty2(x.dtype)
    if jnp.issubdtype(x.dtype, jnp.floating):
        found["residuals"] = jax.vjp(lambda a: lax.cond(i[0] > 0, lax.square, lax.neg, a), a)[1](b)
        found["with_tangent"] = jax.jvp(lasting, [a], [b])
        found["linear solve"] = lax.custom_linear_solve(
            lambda v: v * x[2], a, lambda _, v: v / x[2], lambda _, v: v * x[3]
        )
    return found


def reductions(x, i):
    kind, found = x.dtype.kind, {}
    names = {"f": "sum prod max min", "b": "max min and or"}.get(kind, "sum prod max min and or")
    parts = {"short": (x[0, :2], (1,)), "long": (x, (0, 2)), "empty": (x[0, :0], (0,))}
    parts |= {"odd": (x.ravel()[:67], (0,)), "no axes": (x[0, 0], ())}
    for name, (size, (a, axes)) in itertools.product(names.split(), parts.items()):
        found[f"{name} {size}"] = getattr(lax, f"reduce_{name}")(a, axes)
    for function in lax.argmax, lax.argmin:
        found[function.__name__] = [
            function(x, 1, "int32"),
            function(x.ravel()[:37], 0, "int64"),
            function(x[0, :1], 0, "uint32"),
        ]
    for function in () if kind == "b" else (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin):
        found[function.__name__] = function(x, 1), function(x.ravel()[:19], 0, reverse=True)
    return found


def sorts(x, i):
    labels = lax.broadcasted_iota(jnp.int32, (5, 24), 1)
    rows = x.reshape(5, 24)
    return {
        "unstable": lax.sort(x[0, 0] > x[0, 1], is_stable=False),
        "axis": lax.sort(x, 1),
        "stable": lax.sort((rows, labels), num_keys=1),
        "keys": lax.sort((rows[0], rows[1], i, labels[0]), num_keys=2),
        "lengths": [lax.sort(rows[2, :n]) for n in (0, 1, 2, 7, 17)],
    }


def products(x, i):
    large = jnp.tile(x.reshape(10, 12), (2, 2))
    wide = {"float32": "float64", "int32": "int64", "uint32": "uint64"}.get(x.dtype.name)
    return {
        "vectors": x[0, 0] @ x[1, 0],
        "long vectors": x.ravel()[:37] @ x.ravel()[-37:],
        "matrices": lax.dot(x[0], x[1].T, precision="highest"),
        "outer": lax.dot_general(x[0, 0], x[1, 1], (((), ()), ((), ()))),
        "two axes": lax.dot_general(x, x[::-1], (((2, 0), (2, 0)), ((), ()))),
        "stacks": lax.dot_general(x, x.transpose(1, 2, 0), (((0,), (2,)), ((1,), (0,)))),
        "dense": large @ large[:13].T,
        "dense stacks": jnp.stack([large, large[::-1]]) @ jnp.stack([large.T[:, :7]] * 2),
        "no terms": x[0, :, :0] @ x[1, :0],
        "wider": lax.dot(x[0], x[1].T, preferred_element_type=wide),
    }


def _windows(x, i):
    """Operands, indices, dimension numbers and sizes, with few places to choose from and many."""
    numbers = lax.GatherDimensionNumbers
    return {
        "few": (x[0, 0], i[:2, None], numbers((), (0,), (0,)), (1,)),
        "many": (x.ravel()[:33], i[:, None], numbers((), (0,), (0,)), (1,)),
        "rows": (x[0], i[:7, None], numbers((1,), (0,), (0,)), (1, 6)),
        "overlapping": (x[0, 0], i[:3, None], numbers((1,), (), (0,)), (3,)),
        "blocks": (x, i[:12].reshape(2, 3, 2), numbers((0, 2), (1,), (2, 1)), (3, 1, 2)),
        "batched": (x[0], i[:10].reshape(2, 5, 1), numbers((), (1,), (1,), (0,), (1,)), (1, 1)),
        "whole": (x[0, 0], i[:2, None], numbers((1,), (), (0,)), (6,)),
        "none": (x[0, 0], i[:0, None], numbers((), (0,), (0,)), (1,)),
    }


def gathers(x, i):
    found = {
        f"{name} {mode}": lax.gather(*window, mode=mode)
        for (name, window), mode in itertools.product(_windows(x, i).items(), MODES)
    }
    slice_at = partial(lax.dynamic_slice, allow_negative_indices=False)
    return found | {
        "fill_value": lax.gather(*_windows(x, i)["many"], mode="fill", fill_value=1),
        "slice": slice_at(x[0, 0], [i[0]], [2]),
        "slice of many": slice_at(x, list(i[:3]), [2, 1, 3]),
        "slice partly known": slice_at(x[0], [i[3], i.dtype.type(9)], [2, 2]),
        "slice of a scalar": slice_at(x[0, 0, 0], [], []),
    }


def scatters(x, i, every=5):
    """One in `every` of the combinations, spread over all the windows, modes and functions."""
    functions = [lax.scatter, lax.scatter_max, lax.scatter_min]
    functions += [] if x.dtype == bool else [lax.scatter_add, lax.scatter_sub, lax.scatter_mul]
    combinations = itertools.product(_windows(x, i).items(), MODES, functions)
    found = {}
    for (name, (a, starts, numbers, sizes)), mode, function in list(combinations)[::every]:
        shape = jax.eval_shape(partial(lax.gather, a, starts, numbers, sizes)).shape
        updates = x.ravel()[::-1][: np.prod(shape)].reshape(shape)
        numbers = lax.ScatterDimensionNumbers(*numbers)
        found[f"{function.__name__} {name} {mode}"] = function(
            a, starts, updates, numbers, mode=mode
        )
    update = partial(lax.dynamic_update_slice, allow_negative_indices=False)
    return found | {
        "update": update(x[0, 0], x[1, 1, :2], [i[0]]),
        "update of many": update(x, x[:2, :1, 3:], list(i[:3])),
        "update of nothing": update(x[0, 0], x[1, 1, :0], [i[0]]),
        "update of a scalar": update(x[0, 0, 0], x[1, 1, 1], []),
    }


def control(x, i):
    index, rows = i[0].astype(jnp.int32), x.reshape(20, 6)

    def body(carry, row):
        a, b, nothing = carry
        return (b, jnp.maximum(a, row), nothing), (a, row[::-1], x[0, 0], nothing)

    first = x[0, 0], x[0, 1], x[0, :0]
    return {
        "cond": lax.cond(i[1] > 1, lambda: (x[0], x[0, :0]), lambda: (x[1], x[1, :0])),
        "switch": lax.switch(index, [lambda k=k: jnp.minimum(x[k], x[3]) for k in range(3)]),
        "while": lax.fori_loop(0, index % 7, lambda k, carry: body(carry, rows[k])[0], first),
        "no rows": lax.scan(lambda carry, _: body(carry, x[2, 2]), first, length=19),
        "unroll": lax.scan(body, first, rows, unroll=3),
    } | {
        f"scan {length} {reverse}": lax.scan(body, first, rows[:length], reverse=reverse)
        for length, reverse in [(0, False), (1, False), (3, True), (20, False), (20, True)]
    }


FAMILIES = moves, copies, reductions, sorts, products, gathers, scatters, control
