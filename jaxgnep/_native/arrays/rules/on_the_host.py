"""The steps that NumPy does. Each costs a return to Python, so they are rare or long ones."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...._program.table import HOST_CALL
from ..nodes import Host
from ..views import View
from .context import Context, Rule

_RUNNING = {"cummax": np.maximum, "cummin": np.minimum, "cumprod": np.multiply, "cumsum": np.add}


def _running(a: np.ndarray, *, name: str, axis: int, reverse: bool) -> np.ndarray:
    flipped, dtype = (axis,) if reverse else (), np.float64 if a.dtype.kind == "f" else a.dtype
    return np.flip(_RUNNING[name].accumulate(np.flip(a, flipped), axis, dtype), flipped)


def _sort(*arrays: np.ndarray, dimension: int, num_keys: int) -> list[np.ndarray]:
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(a, order, dimension) for a in arrays]


def _eigh(a: np.ndarray, *, lower: bool) -> list[np.ndarray]:
    return _where_finite(lambda a: np.linalg.eigh(a)[::-1], np.tril(a if lower else a.mT))


def _svd(a: np.ndarray, *, full_matrices: bool, compute_uv: bool) -> list[np.ndarray]:
    def decomposed(a: np.ndarray) -> Any:
        left, values, right = np.linalg.svd(a, full_matrices)
        return (values, left, right) if compute_uv else [values]

    return _where_finite(decomposed, a)


def _where_finite(decomposed: Callable[[np.ndarray], Any], stack: np.ndarray) -> list[np.ndarray]:
    """NumPy would raise an error where JAX gives NaN."""
    is_finite = np.isfinite(stack).all(axis=(-2, -1))
    results = list(decomposed(np.where(is_finite[..., None, None], stack, 0)))
    for each in results:
        each[~is_finite] = np.nan
    return results


def _call(at: Context, function: Callable[..., Any], *operands: View, **options: Any) -> list[View]:
    def make() -> list[View]:
        results = [at.graph.variable(kind.shape, kind.dtype) for kind in at.types]
        at.graph.nodes.append(Host(function, options, operands, results, at.step.name == HOST_CALL))
        return results

    return at.graph.once((function, operands, *options.values()), operands, make)


def _with(function: Callable[..., Any], *names: str, **fixed: Any) -> Rule:
    def rule(at: Context, *operands: View) -> list[View]:
        return _call(at, function, *operands, **{name: at.params[name] for name in names}, **fixed)

    return rule


def _host_call(at: Context, *vectors: View) -> list[View]:
    call = at.params["call"]
    constants = (at.graph.constant(each, each.dtype) for each in call.constants())
    return _call(at, call.function, *constants, *vectors)


RULES: dict[str, Rule] = {
    **{name: _with(_running, "axis", "reverse", name=name) for name in _RUNNING},
    "eigh": _with(_eigh, "lower"),
    "sort": _with(_sort, "dimension", "num_keys"),
    "svd": _with(_svd, "full_matrices", "compute_uv"),
    HOST_CALL: _host_call,
}
