"""Matrix products: term by term if they are small or sparse, and else by a routine."""

import math

import numpy as np
from jaxtyping import Int

from ..graph.graph import Graph
from ..graph.nodes import Call, Cells, Pointer
from .context import Context, Rule
from .entrywise import convert
from .reductions import reduce_groups

# A product with more terms than this, of which this part can differ from zero, is a dense one.
_MANY, _FULL = 2048, 0.25
_TOO_MANY = 2**22  # To look at one by one.


def _dot(at: Context, left: Cells, right: Cells) -> Cells:
    graph, stacks = at.graph, []
    for a, summed, batch in zip((left, right), *at.params["dimension_numbers"], strict=True):
        groups = batch, [axis for axis in range(a.ndim) if axis not in (*summed, *batch)], summed
        sizes = [math.prod(a.shape[axis] for axis in group) for group in groups]
        ordered = a.transpose([axis for group in groups for axis in group])
        stacks.append(convert(graph, ordered.reshape(sizes), at.dtype))
    return _product(graph, at.dtype, *stacks).reshape(at.types[0].shape)


def _product(
    graph: Graph,
    dtype: np.dtype,
    left: Int[np.ndarray, "count m k"],
    right: Int[np.ndarray, "count n k"],
) -> Int[np.ndarray, "count m n"]:
    (count, m, k), n = left.shape, right.shape[1]
    in_left, in_right = ~graph.is_structural(left), ~graph.is_structural(right)
    terms, every = int((in_left.sum(axis=1) * in_right.sum(axis=1)).sum()), count * m * n * k
    is_dense = (terms > _MANY and terms > _FULL * every and min(m, n) > 2) or every > _TOO_MANY
    if is_dense and dtype.kind == "f":
        a, b, c = graph.packed(left), graph.packed(right.mT), graph.block((count, m, n), dtype)
        arguments = *(Pointer(each.flat[0]) for each in (c, a, b)), count, m, n, k
        graph.nodes.append(Call("multiply", dtype, arguments, np.append(a, b), c.ravel()))
        return c
    result = np.full((count, m, n), graph.structural_zero(dtype) if k else graph.constant(0, dtype))
    stack, row, column, term = np.nonzero(in_left[:, :, None] & in_right[:, None])
    entries = (stack * m + row) * n + column
    factors = left[stack, row, term], right[stack, column, term]
    entries, sums = reduce_groups(graph, "add_any", dtype, entries, *factors)
    result.flat[entries] = sums
    return result


RULES: dict[str, Rule] = {"dot_general": _dot}
