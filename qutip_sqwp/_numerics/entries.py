"""The one algebra of sparse operators that depend on time.

An operator is a list of entries, each with a product of at most two coefficients. The values of the
coefficients are given only when a :class:`.table.Table` turns the entries into matrices.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse

_CONJUGATE = np.int64(2**31)
# Up to this many pairs of entries, comparing all of them is faster than a sparse product.
_PAIRS_AT_ONCE = 20_000
# Up to this many elements a matrix is read faster as a dense one.
_SMALL_MATRIX = 4096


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
        is_small = math.prod(operator.shape) <= _SMALL_MATRIX
        if isinstance(operator.data, qutip.data.CSR | qutip.data.Dia) and not is_small:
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

    @classmethod
    def combined(cls, factors: Iterable[complex], operators: Iterable["Entries"]) -> "Entries":
        """The sum of each operator times its factor."""
        pairs = zip(factors, operators, strict=True)
        return cls.join(operator.scaled(factor) for factor, operator in pairs).merged()

    def scaled(self, factor: complex) -> "Entries":
        return self._replace(value=factor * self.value) if factor else ZERO

    def times(self, coefficient: int) -> "Entries":
        """A constant operator times the coefficient with this number."""
        return self._replace(term=self.term + coefficient)

    def renumbered(self, offset: int) -> "Entries":
        """The operator, if ``offset`` other coefficients come between c₀ and its own."""
        i, j = unpack(self.term)
        return self._replace(term=self.term + offset * ((i > 0) + (j > 0) * _CONJUGATE))

    def relabelled(self, numbers: np.ndarray) -> "Entries":
        """The operator, if its coefficient i has the number ``numbers[i]`` in another list."""
        i, j = unpack(self.term)
        return self._replace(term=numbers[i] + numbers[j] * _CONJUGATE)

    def dag(self) -> "Entries":
        i, j = unpack(self.term)
        return Entries(self.column, self.row, self.value.conj(), j + i * _CONJUGATE)

    def dag_with(self, offset: int) -> "Entries":
        """The adjoint, where the conjugate of cᵢ is itself a coefficient, ``offset`` places on."""
        return self.renumbered(offset)._replace(
            row=self.column, column=self.row, value=self.value.conj()
        )

    def conj(self) -> "Entries":
        return self.dag()._replace(row=self.row, column=self.column)

    def dag_times(self, other: "Entries") -> "Entries":
        """self† · other, for two operators that hold no conjugated coefficient."""
        if len(self.row) * len(other.row) < _PAIRS_AT_ONCE:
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

    def __matmul__(self, other: "Entries") -> "Entries":
        """self · other, for a constant ``self``."""
        return self.dag().dag_times(other)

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

    def at(self, coefficients: Sequence[complex]) -> "Entries":
        """The constant operator for these values of c₀, c₁, …."""
        values = np.array(coefficients, complex)
        i, j = unpack(self.term)
        return Entries(self.row, self.column, self.value * values[i] * values[j].conj(), 0 * i)

    def largest(self) -> float:
        return float(np.abs(self.value).max(initial=0))

    def as_number(self, size: int) -> complex | None:
        """The factor, if a constant operator is a multiple of the identity."""
        factor = complex(self.value[(self.row == 0) & (self.column == 0)].sum())
        rest = Entries.join([self, identity(size).scaled(-factor)]).merged()
        return None if len(rest.row) else factor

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

    def where(self, kept: np.ndarray | slice) -> "Entries":
        return Entries(*(array[kept] for array in self))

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
