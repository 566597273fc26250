"""Products of operators with a batch of states.

A batch of B matrices of dimension D has the shape (D, B, D), and a batch of factors of rank r the
shape (D, B, r). So a product from either side is a single matrix product.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip
import scipy.sparse

# With more entries than this in the dense factor, SciPy's sparse product beats QuTiP's.
_WIDE_PRODUCT = 2000
# A part of a batch has about this many entries, and a multiple of the number of columns that the
# sparse kernel takes at once.
_PART_ENTRIES = 4096
_PART_COLUMNS = 16


# A dense array, or if the dimension is large a CSR matrix of QuTiP's or of SciPy's.
Matrix = Any


def multiply(operator: Matrix, matrix: np.ndarray) -> np.ndarray:
    if not isinstance(operator, qutip.data.Data):
        return operator @ matrix
    if matrix.flags.c_contiguous and matrix.size > _WIDE_PRODUCT:
        return operator.as_scipy() @ matrix
    # QuTiP takes either order in memory, which spares a transposed matrix its copy.
    dense = qutip.data.Dense(matrix if matrix.flags.forc else matrix.copy(), copy=False)
    return qutip.data.matmul_csr_dense_dense(operator, dense).as_ndarray()


def norm(operator: Matrix) -> float:
    """The largest column sum, a cheap measure of size."""
    if isinstance(operator, np.ndarray):
        return float(np.abs(operator).sum(axis=0).max())
    if isinstance(operator, scipy.sparse.csr_array):
        return float(np.bincount(operator.indices, np.abs(operator.data)).max(initial=0))
    return float(qutip.data.norm.one(operator))


def left(operator: Matrix, states: np.ndarray) -> np.ndarray:
    """operator · R for each R."""
    return multiply(operator, states.reshape(len(states), -1)).reshape(states.shape)


def left_each(operators: Sequence[Matrix], states: np.ndarray) -> np.ndarray:
    """Each R times its own operator, from the left."""
    if isinstance(operators, np.ndarray):
        return np.ascontiguousarray((operators @ states.swapaxes(0, 1)).swapaxes(0, 1))
    return np.stack(
        [multiply(operator, states[:, k]) for k, operator in enumerate(operators)], axis=1
    )


def right(states: np.ndarray, operator: Matrix) -> np.ndarray:
    """R · operator† for each R."""
    rows = states.reshape(-1, states.shape[-1])
    if isinstance(operator, np.ndarray):
        return (rows @ operator.conj().T).reshape(states.shape)
    return multiply(operator.conj(), rows.T).T.reshape(states.shape)


def adjoint(states: np.ndarray) -> np.ndarray:
    """R† for each R."""
    transposed = states.T.copy()
    return np.conjugate(transposed, out=transposed)


def sandwich(operator: Matrix, states: np.ndarray) -> np.ndarray:
    """operator · R · operator† for each R."""
    return right(left(operator, states), operator)


def member_slices(states: np.ndarray) -> list[slice]:
    """Parts of a batch that stay in the processor's cache, and that threads can share.

    They depend on nothing but its shape, so no result depends on the number of threads.
    """
    size, members, columns = states.shape
    step = max(_PART_ENTRIES // (size * _PART_COLUMNS), 1) * _PART_COLUMNS
    step = max(step // columns, 1)
    return [slice(first, min(first + step, members)) for first in range(0, members, step)]


def joined_members(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def equally_wide(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """Two batches of factors, of which the narrower has got zero columns."""
    columns = max(first.shape[2], second.shape[2])
    return [np.pad(x, [(0, 0), (0, 0), (0, columns - x.shape[2])]) for x in (first, second)]
