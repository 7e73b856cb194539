"""An order of elimination that makes little fill."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from .graph import Indices
from .superlu import minimum_degree_order


def fill_reducing_order(matrix: csr_array) -> Indices:
    """Dense rows come last, as they would make the search for it quadratic."""
    pattern = csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    pattern, size = (pattern + pattern.T).tocsr(), matrix.shape[0]
    is_dense = np.diff(pattern.indptr) > 10 * size**0.5
    rest = np.flatnonzero(~is_dense)
    if rest.size:
        rest = rest[_order(pattern[rest][:, rest])]
    return np.append(rest, np.flatnonzero(is_dense))


def _order(pattern: csr_array) -> Indices:
    """Nested dissection halves a network's work, and needs the extra `sparse`."""
    try:
        import pymetis
    except ImportError:
        return minimum_degree_order(pattern)
    others = (pattern - diags_array(pattern.diagonal())).tocsr()
    if not others.nnz:
        return np.arange(pattern.shape[0])
    neighbours = pymetis.CSRAdjacency(others.indptr, others.indices)
    return np.asarray(pymetis.nested_dissection(neighbours)[0])
