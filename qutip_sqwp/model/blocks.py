"""The blocks that a conserved number or parity gives a state, read from patterns of non-zeros."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._algebra import Entries
from .equation import Equation


def block_labels(equation: Equation, state: np.ndarray) -> np.ndarray:
    """A label for each level, such that the matrix ``state`` never connects two different ones."""
    size = equation.dimension
    (drift, *jumps) = equation.table.operators
    if equation.system.superoperator is not None:
        return np.zeros(size, int)

    def closed(labels: np.ndarray) -> np.ndarray:
        """Merges blocks until each jump takes a whole block to one that nothing else goes to."""
        count = size + 1
        while (found := labels.max() + 1) < count:
            count = found
            for jump in jumps:
                sides = _components(labels[jump.row], count + labels[jump.column], 2 * count)
                own = np.arange(2 * count)
                merged = _components(own % count, count + 2 * sides + own // count, 5 * count)
                labels = np.unique(merged[labels], return_inverse=True)[1]
        return labels

    key = ("blocks", equation.key)
    labels = equation.system.built(key, lambda: closed(_components(drift.row, drift.column, size)))
    if not labels.any():
        return labels
    members = scipy.sparse.csr_array((np.ones(size), (labels, np.arange(size))))
    first, second = np.nonzero(members @ (members @ (state != 0)).T)
    if (first == second).all():
        return labels
    return closed(_components(first, second, labels.max() + 1)[labels])


def reached_entries(generator: Entries, occupied: np.ndarray) -> np.ndarray:
    """The places in the stacked columns that ``occupied`` or its mirror image can feed.

    ``occupied`` has the shape (dimension, dimension), or one such matrix for each member.
    """
    first = np.flatnonzero(occupied | occupied.swapaxes(-1, -2))
    # The search starts from one further node, which leads to all the first places.
    root = occupied.size
    sources = np.append(generator.column, np.full(len(first), root))
    targets = np.append(generator.row, first)
    graph = scipy.sparse.csr_matrix((np.ones(len(sources)), (sources, targets)), (root + 1,) * 2)
    return np.sort(breadth_first_order(graph, root, return_predecessors=False)[1:])


def _components(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    # A csr_array can have 64-bit indices, which SciPy 1.11 misreads in a graph.
    graph = scipy.sparse.csr_matrix((np.ones(len(first)), (first, second)), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1], int)
