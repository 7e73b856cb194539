"""SciPy's colouring of a Jacobian's columns (Curtis, Powell and Reid), which has no public name."""

import numpy as np
from jaxtyping import Int
from scipy.optimize._numdiff import group_columns
from scipy.sparse import csr_array


def colour_columns(pattern: csr_array) -> Int[np.ndarray, " columns"]:
    """Columns of one colour share no row. An empty column has the colour -1."""
    colours, used = np.full(pattern.shape[1], -1, np.int32), np.unique(pattern.indices)
    if used.size:
        colours[used] = group_columns(pattern[:, used], order=np.arange(used.size))
    return colours
