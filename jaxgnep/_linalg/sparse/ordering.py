"""An order of elimination that makes little fill."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from .graph import Indices
from .superlu import minimum_degree_order

_FEW = 6  # Neighbours.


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
    first = _independent_links(pattern)
    rest = np.setdiff1d(np.arange(pattern.shape[0]), first)
    pattern = (pattern + pattern[:, first] @ pattern[first])[rest][:, rest]
    others = (pattern - diags_array(pattern.diagonal())).tocsr()
    if not others.nnz:
        return np.append(first, rest)
    neighbours = pymetis.CSRAdjacency(others.indptr, others.indices)
    return np.append(first, rest[np.asarray(pymetis.nested_dissection(neighbours)[0])])


def _independent_links(pattern: csr_array) -> Indices:
    """Unknowns with few neighbours, of which no two meet. Eliminating them adds next to nothing."""
    size = pattern.shape[0]
    degrees = np.diff(pattern.indptr) - (pattern.diagonal() != 0)
    ranks = np.argsort(np.argsort(degrees, kind="stable"))
    least = ranks.copy()
    np.minimum.at(least, np.arange(size).repeat(np.diff(pattern.indptr)), ranks[pattern.indices])
    return np.flatnonzero((least == ranks) & (degrees <= _FEW))
