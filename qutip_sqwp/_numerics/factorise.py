"""Sparse LU factorisations of a generator, whose fill-in is judged before it is paid for."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

# SuperLU's memory for each entry of the complex factors, with its indices and spare room.
_BYTES_PER_ENTRY = 28
# The bound on the entries of the factors is 2.1 to 3 times their number, on those generators of
# cavities, atoms and loops for which implicit steps come into question.
_BOUND_OVER_FILL = 2.4


def factor_memory(matrix: scipy.sparse.spmatrix) -> float:
    """About the bytes that ``scipy.sparse.linalg.splu`` needs for a square matrix."""
    return _BYTES_PER_ENTRY * _most_fill(matrix)


def expected_fill(matrix: scipy.sparse.csr_matrix) -> float:
    """About the entries of both factors of a square matrix.

    A matrix that is triangular by blocks, as under light that only loses photons, fills little
    outside those blocks. They are the strongly connected components of its graph.
    """
    graph = scipy.sparse.csr_matrix(
        (np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape
    )
    _, blocks = connected_components(graph, connection="strong")
    listed = graph.tocoo()
    listed.data[blocks[listed.row] != blocks[listed.col]] = 0
    listed.eliminate_zeros()
    return float(matrix.nnz + _most_fill(listed) / _BOUND_OVER_FILL)


def _most_fill(matrix: scipy.sparse.spmatrix) -> float:
    """A rough bound on the entries of both factors.

    The factors of a banded matrix fill its envelope, which the reverse Cuthill-McKee ordering
    makes small. On a grid of n points with separators of b points, a dissection fills only about
    n log b + b² entries. The prefactors match SuperLU on the generators of one to six oscillators
    or atoms, where the smaller of the two estimates is one to four times the true fill.
    """
    size = matrix.shape[0]
    pattern = abs(matrix) + abs(matrix).T + scipy.sparse.identity(size)
    # A csr_array can have 64-bit indices, which SciPy 1.11 misreads in a graph.
    listed = pattern.tocoo()
    pattern = scipy.sparse.csr_matrix((listed.data, (listed.row, listed.col)), listed.shape)
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    banded = pattern[order][:, order]
    widths = 1 + np.arange(size) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
    bandwidth = float(widths.max())
    envelope = 4.2 * float(widths.sum())
    dissection = 56 * size * math.log2(1 + bandwidth) + 28 * bandwidth**2
    return min(envelope, dissection, size**2)


def factors_fit(matrix: scipy.sparse.spmatrix, memory: float) -> bool:
    """Whether the factors need at most ``memory`` bytes. A small matrix needs no estimate."""
    is_small = _BYTES_PER_ENTRY * matrix.shape[0] ** 2 <= memory
    return is_small or factor_memory(matrix) <= memory
