"""The blocks that a conserved number or parity gives a state, read from patterns of non-zeros."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._numerics.entries import Entries

# With up to this many edges, sweeps over all of them take less time than SciPy needs for a graph.
_SMALL_GRAPH = 2000


def block_labels(operators: Sequence[Entries], size: int) -> np.ndarray:
    """A label for each of ``size`` levels, for the most blocks that the operators respect.

    The first operator, the drift, keeps each block in itself. Each other one takes a whole block to
    one that nothing else goes to.
    """
    drift, *others = operators
    labels = _components(drift.row, drift.column, size)
    count = size + 1
    while (found := labels.max() + 1) < count:
        count = found
        for operator in others:
            # A graph with each block twice, as a target and as a source. Two targets that it
            # connects must merge, and so must two sources.
            sides = _components(labels[operator.row], count + labels[operator.column], 2 * count)
            # In a second graph the first nodes are the blocks. Each component of the first graph
            # gets two further nodes, one for its targets and one for its sources, so that blocks
            # merge only within one side.
            own = np.arange(2 * count)
            merged = _components(own % count, count + 2 * sides + own // count, 5 * count)
            labels = np.unique(merged[labels], return_inverse=True)[1]
    return labels


def destinations(operators: Sequence[Entries], labels: np.ndarray) -> np.ndarray:
    """For each operator and then the identity, the block that it takes each block to, or −1."""
    count = labels.max() + 1
    found = np.full((len(operators) + 1, count), -1)
    for own, operator in zip(found, operators, strict=False):
        own[labels[operator.column]] = labels[operator.row]
    # Even an empty drift is applied, so that the kernel overwrites each block of its result.
    found[[0, -1]] = np.arange(count)
    return found


def reached_entries(generator: Entries, occupied: np.ndarray) -> np.ndarray:
    """The places in the stacked columns that ``occupied`` or its mirror image can feed.

    ``occupied`` has the shape (dimension, dimension), or one such matrix for each member.
    """
    is_reached = (occupied | occupied.swapaxes(-1, -2)).ravel()
    if len(generator.row) <= _SMALL_GRAPH:
        while not is_reached[fed := generator.row[is_reached[generator.column]]].all():
            is_reached[fed] = True
        return np.flatnonzero(is_reached)
    first = np.flatnonzero(is_reached)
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
