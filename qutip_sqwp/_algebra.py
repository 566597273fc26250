"""Operators as lists of entries, and their action on batches of states.

A batch of B matrices of dimension D has the shape (D, B, D), so that a product from either side
is a single matrix product.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse

# With more entries than this in the dense factor, SciPy's sparse product beats QuTiP's.
_WIDE_PRODUCT = 2000

# A dense array, or if the dimension is large a CSR matrix of QuTiP's or of SciPy's.
Matrix = Any
_CONJUGATE = np.int64(2**31)
# Enough terms of exp(x) − 1 for a norm of one half, in groups of four.
_TAYLOR = np.array([0, *(1 / math.factorial(k) for k in range(1, 16))]).reshape(4, 4)


class Entries(NamedTuple):
    """The operator Σ cᵢ cⱼ* · value |row⟩⟨column|, for coefficients c that are given later.

    c₀ is 1, and ``term`` packs the pair (i, j). Unlike QuTiP's algebra this drops no small
    entries, so the unit of time does not matter.
    """

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    term: np.ndarray

    @classmethod
    def of(cls, operator: qutip.Qobj) -> "Entries":
        if isinstance(operator.data, qutip.data.CSR | qutip.data.Dia):
            # SciPy converts, since QuTiP would tidy up.
            matrix = operator.data.as_scipy().tocsr()
            row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            column = matrix.indices.astype(int)
            value = matrix.data[: len(row)].copy()
        else:
            dense = operator.full()
            row, column = np.nonzero(dense)
            value = dense[row, column]
        return cls(row, column, value, np.zeros(len(row), np.int64))

    @classmethod
    def of_sparse(cls, matrix: scipy.sparse.spmatrix) -> "Entries":
        listed = matrix.tocoo()
        terms = np.zeros(listed.nnz, np.int64)
        return cls(listed.row.astype(int), listed.col.astype(int), listed.data + 0j, terms)

    @classmethod
    def join(cls, parts: Iterable["Entries"]) -> "Entries":
        """The sum."""
        return cls(*(np.concatenate(arrays) for arrays in zip(ZERO, *parts, strict=True)))

    def scaled(self, factor: complex) -> "Entries":
        return self._replace(value=factor * self.value) if factor else ZERO

    def times(self, coefficient: int) -> "Entries":
        """A constant operator times the coefficient with this number."""
        return self._replace(term=self.term + coefficient)

    def renumbered(self, offset: int) -> "Entries":
        """The operator, if ``offset`` other coefficients come between c₀ and its own."""
        i, j = unpack(self.term)
        return self._replace(term=self.term + offset * ((i > 0) + (j > 0) * _CONJUGATE))

    def dag(self) -> "Entries":
        i, j = unpack(self.term)
        return Entries(self.column, self.row, self.value.conj(), j + i * _CONJUGATE)

    def conj(self) -> "Entries":
        return self.dag()._replace(row=self.row, column=self.column)

    def dag_times(self, other: "Entries") -> "Entries":
        """self† · other, for two operators that hold no conjugated coefficient."""
        if len(self.row) * len(other.row) < 20_000:
            a, b = np.nonzero(self.row[:, None] == other.row)
            value = self.value[a].conj() * other.value[b]
            term = other.term[b] + self.term[a] * _CONJUGATE
            return Entries(self.column[a], other.column[b], value, term)
        # With each term in columns of its own, one sparse product serves all pairs of terms.
        size = 1 + max(index.max() for part in (self, other) for index in part[:2])
        first, second = (
            scipy.sparse.csr_array(
                (part.value, (part.row, part.column + size * part.term)),
                (size, size * (1 + part.term.max())),
            )
            for part in (self, other)
        )
        product = (first.conj().T @ second).tocoo()
        (j, row), (i, column) = (
            np.divmod(index.astype(np.int64), size) for index in (product.row, product.col)
        )
        return Entries(row, column, product.data, i + j * _CONJUGATE)

    def imaginary_part(self) -> "Entries":
        """(X − X†)/2i."""
        return Entries.join([self.scaled(-0.5j), self.dag().scaled(0.5j)])

    def kron(self, other: "Entries", other_size: int) -> "Entries":
        """The tensor product. At most one factor has a coefficient, and one a conjugated one."""
        return Entries(
            np.add.outer(self.row * other_size, other.row).ravel(),
            np.add.outer(self.column * other_size, other.column).ravel(),
            np.multiply.outer(self.value, other.value).ravel(),
            np.add.outer(self.term, other.term).ravel(),
        )

    def widened(self, size: int) -> "Entries":
        """self ⊗ 1."""
        return self.kron(identity(size), size) if size > 1 else self

    def dense(self, size: int) -> np.ndarray:
        """The matrix of a constant operator."""
        matrix = np.zeros((size, size), complex)
        np.add.at(matrix, (self.row, self.column), self.value)
        return matrix

    def sparse(self, size: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.value, (self.row, self.column)), (size, size))

    def moved(self, places: np.ndarray) -> "Entries":
        """The operator with each state at its new place, and without those whose place is −1."""
        row = places[self.row]
        column = places[self.column]
        return self._replace(row=row, column=column).where((row >= 0) & (column >= 0))

    def on(self, kept: np.ndarray, size: int) -> "Entries":
        """The operator on the states ``kept`` out of ``size``."""
        places = np.full(size, -1)
        places[kept] = np.arange(len(kept))
        return self.moved(places)

    def merged(self, keep_zeros: bool = False) -> "Entries":
        """With the entries that share a place and a term summed, in a fixed order."""
        order = np.lexsort((self.column, self.row, self.term))
        row, column, value, term = self.where(order)
        is_first = np.ones(len(row), bool)
        is_first[1:] = (np.diff(row) != 0) | (np.diff(column) != 0) | (np.diff(term) != 0)
        firsts = np.flatnonzero(is_first)
        sums = np.add.reduceat(value, firsts) if len(firsts) else value
        merged = Entries(row[firsts], column[firsts], sums, term[firsts])
        return merged if keep_zeros else merged.where(sums != 0)

    def where(self, kept: np.ndarray) -> "Entries":
        return Entries(*(each[kept] for each in self))

    def by_term(self) -> dict[tuple[int, int], "Entries"]:
        """The constant operator that goes with each cᵢ cⱼ*."""
        parts = {}
        for term in np.unique(self.term).tolist():
            own = self.term == term
            parts[unpack(term)] = self.where(own)._replace(term=self.term[own] - term)
        return parts


ZERO = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex), np.zeros(0, np.int64))


def unpack(term: Any) -> tuple[Any, Any]:
    """The numbers i and j of cᵢ cⱼ*."""
    return term % _CONJUGATE, term // _CONJUGATE


@lru_cache(maxsize=512)
def monomial(dims: tuple[int, ...], *factors: tuple[int, int]) -> Entries:
    """A product of truncated ladder operators: (mode, +1) raises, and (mode, −1) lowers."""
    column = np.arange(math.prod(dims))
    levels = list(np.unravel_index(column, dims))
    value = np.ones(len(column), complex)
    for mode, step in reversed(factors):
        moved = levels[mode] + step
        value *= np.sqrt(np.maximum(moved, levels[mode])) * (moved < dims[mode])
        levels[mode] = np.maximum(moved, 0)
    kept = value != 0
    row = np.ravel_multi_index([level[kept] for level in levels], dims)
    return Entries(np.asarray(row), column[kept], value[kept], np.zeros(kept.sum(), np.int64))


def identity(size: int) -> Entries:
    return monomial((size,))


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
    return np.stack([multiply(each, states[:, k]) for k, each in enumerate(operators)], axis=1)


def right(states: np.ndarray, operator: Matrix) -> np.ndarray:
    """R · operator† for each R."""
    rows = states.reshape(-1, states.shape[-1])
    if isinstance(operator, np.ndarray):
        return (rows @ operator.conj().T).reshape(states.shape)
    return multiply(operator.conj(), rows.T).T.reshape(states.shape)


def adjoint(states: np.ndarray) -> np.ndarray:
    """R† for each R."""
    turned = states.T.copy()
    return np.conjugate(turned, out=turned)


def sandwich(operator: Matrix, states: np.ndarray) -> np.ndarray:
    """operator · R · operator† for each R."""
    return right(left(operator, states), operator)


def exponential(matrix: np.ndarray) -> np.ndarray:
    """exp(matrix), by a scaled and squared Taylor series.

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
    # The matrix with the largest bound rules most of the others out.
    for chosen in (bounds.argmax(keepdims=True), None):
        suspects = gaps[bounds > 1.001 * largest if chosen is None else chosen]
        largest = np.linalg.svd(suspects, compute_uv=False).sum(axis=-1).max(initial=largest)
    return float(largest / 2)


def nearest_unitary(matrix: scipy.sparse.spmatrix) -> scipy.sparse.csr_matrix:
    """The unitary polar factor of a matrix that is unitary to about 1e-6.

    Each step of the Newton-Schulz iteration, U → U (3 − U†U)/2, squares the defect.
    """
    identity_matrix = scipy.sparse.identity(matrix.shape[0])
    for _ in range(2):
        matrix = matrix @ (3 * identity_matrix - matrix.conj().T @ matrix) / 2
    return scipy.sparse.csr_matrix(matrix)
