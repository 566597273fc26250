"""Dense linear algebra that SciPy lacks, or does with too few digits for stiff problems."""

import math

import numpy as np
import scipy.sparse
from scipy.linalg import blas

from .. import defaults
from .batches import norm

# Enough terms of exp(x) − 1 for a norm of one half, in groups of four.
_TAYLOR = np.array([0, *(1 / math.factorial(k) for k in range(1, 16))]).reshape(4, 4)


def exponential(matrix: np.ndarray) -> np.ndarray:
    """exp(matrix), by scaling and squaring: exp(M) = exp(M/2ⁿ) squared n times.

    The inner exponential is Taylor's series, summed in groups of four terms. See Moler and Van
    Loan, "Nineteen dubious ways to compute the exponential of a matrix", SIAM Review 45 (2003).

    Unlike SciPy's, it keeps the digits of a slow decay beside a fast one. A diagonal entry that is
    close to one is carried through the squarings as its difference from one.
    """
    squarings = max(math.frexp(norm(matrix))[1] + 1, 0)
    powers = np.empty((4, *matrix.shape), matrix.dtype)
    powers[0] = np.eye(len(matrix))
    powers[1] = matrix * 0.5**squarings
    np.matmul(powers[1], powers[1], out=powers[2])
    np.matmul(powers[1], powers[2], out=powers[3])
    fourth = powers[2] @ powers[2]
    groups = (_TAYLOR @ powers.reshape(4, -1).view(float)).view(powers.dtype).reshape(powers.shape)
    result = groups[-1]
    for group in groups[-2::-1]:
        result = fourth @ result + group
    excess = result.diagonal().copy()
    np.fill_diagonal(result, 1 + excess)
    for _ in range(squarings):
        diagonal = result.diagonal().copy()
        np.fill_diagonal(result, 0)
        excess = excess * (2 + excess) + np.einsum("ij,ji->i", result, result)
        np.fill_diagonal(result, diagonal)
        result = result @ result
        is_close = np.abs(excess) < 0.5
        np.fill_diagonal(result, np.where(is_close, 1 + excess, result.diagonal()))
        excess = np.where(is_close, excess, result.diagonal() - 1)
    return result


def trace_distance(first: np.ndarray, second: np.ndarray) -> float:
    """The largest trace distance between two stacks of matrices, Hermitian or not."""
    gaps = first - second
    size = first.shape[-1]
    largest = 0.0
    gaps = gaps.reshape(-1, size, size)
    bounds = math.sqrt(size) * np.linalg.norm(gaps, axis=(1, 2))
    if not np.isfinite(bounds).all():
        return math.inf
    if bounds.max() < defaults.ROUNDING_FLOOR:  # no smaller error is claimed
        return float(bounds.max() / 2)
    # The matrix with the largest bound rules most of the others out.
    for chosen in (bounds.argmax(keepdims=True), None):
        suspects = gaps[bounds > 1.001 * largest if chosen is None else chosen]
        largest = np.linalg.svd(suspects, compute_uv=False).sum(axis=-1).max(initial=largest)
    return float(largest / 2)


def hermitian_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Of a positive matrix. An eigenvalue that rounding has made negative counts as zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0) ** power) @ vectors.conj().T


def nearest_unitary(matrix: scipy.sparse.spmatrix) -> scipy.sparse.csr_matrix:
    """The unitary polar factor of a matrix that is unitary to about 1e-6.

    Each step of the Newton-Schulz iteration, U → U (3 − U†U)/2, squares the defect.
    """
    identity_matrix = scipy.sparse.identity(matrix.shape[0])
    for _ in range(2):
        matrix = matrix @ (3 * identity_matrix - matrix.conj().T @ matrix) / 2
    return scipy.sparse.csr_matrix(matrix)


def factor(matrix: np.ndarray, negligible: float = 1e-14) -> np.ndarray:
    """As few columns as possible with ``columns @ columns† = matrix``, the strongest last.

    Eigenvalues below the ``negligible`` part of the largest are left out.
    """
    populations = matrix.diagonal().real
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        # Nothing is rounding error here, and a rare record can rest on the smallest population.
        order = np.argsort(populations)[np.count_nonzero(populations <= 0) :]
        return np.eye(len(matrix), dtype=complex)[:, order] * np.sqrt(populations[order])
    is_pure = np.vdot(matrix, matrix).real > (1 - negligible) * populations.sum() ** 2
    if is_pure and negligible and len(matrix) > defaults.DENSE_DIMENSION:
        # A large pure state is not worth diagonalising.
        place = populations.argmax()
        return matrix[:, place, None] / np.sqrt(populations[place])
    weights, vectors = np.linalg.eigh(matrix)
    kept = weights > negligible * weights[-1]
    return vectors[:, kept] * np.sqrt(weights[kept])


# The next three take tall complex matrices in C's order, which BLAS reads as their transposes. That
# spares the copies that NumPy makes for a conjugate and for each term of a sum.


def gram(columns: np.ndarray) -> np.ndarray:
    """The lower triangle of columns† · columns, for half the work of the whole."""
    return blas.zherk(1.0, columns.T).T


def overlaps(bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
    """bras† · kets."""
    return blas.zgemm(1.0, kets.T, bras.T, trans_b=2).T


def add_product(total: np.ndarray, tall: np.ndarray, small: np.ndarray) -> None:
    """total += tall · small."""
    assert total.flags.c_contiguous
    blas.zgemm(1.0, small.T, tall.T, beta=1.0, c=total.T, overwrite_c=True)
