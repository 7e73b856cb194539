"""The derivative of a region, and its transpose. Each is another region."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import ad
from jaxtyping import Array

from .explanation import noting
from .region import Batches, Region, batch_shape, by_xla, mapped, natively, primitive

_MOST_COPIES = 2**24  # Entries of the cotangents of common operands, over a whole batch.


def _jvp(primals: Any, tangents: Any, *, region: Region, batches: Batches) -> tuple[Any, Any]:
    """The tangents have a region to themselves, so that reverse mode can set them apart."""
    results = primitive.bind(*primals, region=region, batches=batches)
    nonzero = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [k for k, result in enumerate(results) if eqx.is_inexact_array(result)]

    def of_member(*given: Array) -> list[Array]:
        at, along = given[: len(primals)], given[len(primals) :]
        function = partial(_restricted, jaxpr_as_fun(region.jaxpr), at, nonzero, real)
        return natively(
            "derivative", lambda: jax.jvp(function, [at[k] for k in nonzero], list(along))[1]
        )

    found = {}
    if nonzero and real:
        wider = tuple(flags + tuple(flags[k] for k in nonzero) for flags in batches)
        moves = mapped(of_member, wider)(*primals, *(tangents[k] for k in nonzero))
        found = dict(zip(real, moves, strict=True))
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [found.get(k, zero) for k, zero in enumerate(zeros)]


def _transpose(cotangents: Any, *operands: Any, region: Region, batches: Batches) -> list[Any]:
    linear = [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [k for k in range(len(operands)) if k not in linear]
    nonzero = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    given = [operands[k] for k in known] + [cotangents[k] for k in nonzero]
    types = [each.aval if k in linear else jax.typeof(each) for k, each in enumerate(operands)]
    if not nonzero:
        return [None] * len(operands)

    def transposed(function: Callable[..., Any], types: Sequence[Any], *given: Array) -> Any:
        at = dict(zip(known, given, strict=False))
        whole = partial(
            _restricted, function, [at.get(k) for k in range(len(types))], linear, nonzero
        )
        return jax.linear_transpose(whole, *(types[k] for k in linear))(list(given[len(known) :]))

    def of_member(*given: Array) -> Any:
        function = jaxpr_as_fun(region.jaxpr)
        return natively("derivative", lambda: transposed(function, region.jaxpr.in_avals, *given))

    # Each member has its own cotangent of a common operand, until they are added up.
    common = [tuple(n for n, flags in enumerate(batches) if not flags[k]) for k in linear]
    copies = sum(
        region.jaxpr.in_avals[k].size for k, axes in zip(linear, common, strict=True) if axes
    )
    if copies * math.prod(batch_shape(types, batches)) > _MOST_COPIES:
        with noting("derivative", "each member would need its own copy of a large gradient"):
            found = transposed(partial(by_xla, region=region, batches=batches), types, *given)
    else:
        narrower = tuple(
            tuple(flags[k] for k in known) + (True,) * len(nonzero) for flags in batches
        )
        pairs = zip(mapped(of_member, narrower)(*given), common, strict=True)
        found = [each.sum(axes) if axes else each for each, axes in pairs]
    return list(map(dict(zip(linear, found, strict=True)).get, range(len(operands))))


def _restricted(
    function: Callable[..., Any],
    at: Sequence[Any],
    inputs: list[int],
    outputs: list[int],
    *given: Any,
) -> list[Array]:
    """Some results of `function`, with some of its arguments `at` replaced."""
    results = function(*(dict(enumerate(at)) | dict(zip(inputs, given, strict=True))).values())
    return [results[k] for k in outputs]


ad.primitive_jvps[primitive] = _jvp
ad.primitive_transposes[primitive] = _transpose
