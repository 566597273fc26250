"""The states of a system that it can reach, read from its operators' patterns of non-zeros."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from .._numerics.entries import Entries
from .system import System


def reachable(
    system: System, first: np.ndarray, photons: float, others: Sequence[Entries] = ()
) -> np.ndarray:
    """The states reached from those in ``first``, if at most ``photons`` can be absorbed.

    ``others`` are operators that act in between, from either side.
    """
    size = system.size
    jumps = [*system.L, *system.losses]
    free = [system.H, *jumps, *(x for row in system.S for x in row)]
    free += [x for operator in others for x in (operator, operator.dag())]
    if (extra := system.superoperator) is not None:
        sides = zip(np.divmod(extra.row, size), np.divmod(extra.column, size), strict=True)
        free += [extra._replace(row=row, column=column) for row, column in sides]
    decays = [_pattern([jump], size) for jump in jumps]
    moves = _pattern(free, size) + sum(J.T @ J for J in decays)
    absorbing = _pattern(system.L, size).T
    reached = first.astype(float)
    absorbed = 0
    while True:
        grown = reached + moves @ reached
        if np.count_nonzero(grown) == np.count_nonzero(reached) and absorbed < photons:
            grown = grown + absorbing @ reached
            absorbed = absorbed + 1
        elif photons == math.inf:
            grown += absorbing @ reached
        if np.count_nonzero(grown) in (size, np.count_nonzero(reached)):
            return np.flatnonzero(grown)
        reached = np.sign(grown)


def _pattern(operators: Iterable[Entries], size: int) -> scipy.sparse.csr_array:
    row, column, value, _ = Entries.join(operators)
    return scipy.sparse.csr_array(((value != 0) * 1.0, (row, column)), (size, size))
