"""Greedy colouring of a Jacobian's columns (Curtis, Powell and Reid, 1974)."""

import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array


def colour_columns(pattern: csr_array) -> Int[np.ndarray, " columns"]:
    """Columns of one colour share no row. An empty column has the colour -1."""
    by_columns, colours = pattern.tocsc(), np.full(pattern.shape[1], -1, np.int32)
    rows, ends = by_columns.indices.tolist(), by_columns.indptr.tolist()
    taken = [0] * pattern.shape[0]  # A bit for each colour that a row has.
    for column in np.flatnonzero(np.diff(ends)).tolist():
        own, used = rows[ends[column] : ends[column + 1]], 0
        for row in own:
            used |= taken[row]
        lowest = ~used & (used + 1)
        for row in own:
            taken[row] |= lowest
        colours[column] = lowest.bit_length() - 1
    return colours
