"""Running a function both as native code and through XLA."""

from contextlib import nullcontext
from unittest import mock

import jax
import numpy as np
import pytest

import jaxgnep as gn
from jaxgnep._native import choice
from jaxgnep._native.llvm import host
from jaxgnep._native.region import natively

needs_native_code = pytest.mark.skipif(host.obstacle() is not None, reason=str(host.obstacle()))

WIDTHS = 1, 2, 4, 8
FLOATS = "float32", "float64"
INTEGERS = "int32", "int64", "uint32", "uint64"
DTYPES = *FLOATS, *INTEGERS, "bool"


def region(function):
    return lambda *args: natively("test", lambda: function(*args))


def compiled(function, *args, lanes=None):
    """`jit(function)`, all of whose regions must be native code on so many `lanes`."""
    jitted = jax.jit(lambda *args: function(*args))  # A new function, so that no cache applies.
    with mock.patch.object(choice, "lanes", lambda _: lanes) if lanes else nullcontext():
        found = gn.lowerings(jitted, *args)
        assert found and all(each.is_native for each in found), found
        assert not lanes or any(each.reason.startswith(f"{lanes} lane") for each in found), found
        return jitted.lower(*args).compile()


def run(function, *args, lanes=None):
    return jax.device_get(compiled(function, *args, lanes=lanes)(*args))


def alone(function, *args):
    return run(region(function), *args)


def in_lanes(function, *args, lanes=None):
    return run(jax.vmap(region(function)), *args, lanes=lanes)


def row(tree, k):
    return jax.tree.map(lambda leaf: leaf[k], tree)


def by_xla(function, *args):
    """One member at a time, since `vmap` would replace some primitives by others."""
    jitted = jax.jit(function)
    rows = [jitted(*row(args, k)) for k in range(len(jax.tree.leaves(args)[0]))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def are_same(a, b, signed_zeros=True):
    """Entry by entry. All NaNs are one."""
    if a.dtype.kind != "f":
        return a == b
    same = (a == b) & ((np.signbit(a) == np.signbit(b)) | (not signed_zeros))
    return same | (np.isnan(a) & np.isnan(b))


def assert_same(found, expected, signed_zeros=True):
    """It reports every leaf that differs, since one program holds many checks."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    faults = []
    for (path, a), b in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        a, b, name = np.asarray(a), np.asarray(b), jax.tree_util.keystr(path)
        assert (a.shape, a.dtype) == (b.shape, b.dtype), name
        if (wrong := ~are_same(a, b, signed_zeros)).any():
            faults.append(f"{name} at {np.argwhere(wrong)[0]}: {a[wrong][:4]}, not {b[wrong][:4]}")
    assert not faults, "\n".join(faults)


def special_values(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in INTEGERS:
        info = np.iinfo(dtype)
        small = np.array([0, 1, 2, 3, 7, 31, 32, 33, 63, 64, -1, -2, -7, 2**24 + 1]).astype(dtype)
        return np.append(small, np.array([info.min, info.min + 1, info.max // 2, info.max], dtype))
    info = np.finfo(dtype)
    below_half = np.nextafter(np.array(0.5, dtype), np.array(0, dtype))
    signed = [0, 1, 0.5, 2.5, 3, np.inf, info.max, info.tiny, info.tiny / 4, 2.0**31, 2.0**63]
    others = [np.nan, below_half, 1.5, 1e-5, 80, -20.3, 2.0**32, 2.0**64]
    return np.array([*signed, *(-float(each) for each in signed), *others], dtype)
