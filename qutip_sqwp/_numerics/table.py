"""Turns entries and the values of their coefficients into matrices, fast."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import qutip
import scipy.sparse
from numpy.typing import ArrayLike

from .. import defaults
from .batch_kernel import Pattern
from .batches import Matrix
from .entries import Entries, unpack
from .table_kernel import add_elements

# The type of the indices in QuTiP's sparse matrices, which depends on how it was built.
SPARSE_INDEX = qutip.qeye(2, dtype="csr").data.as_scipy().indices.dtype
# Up to this many numbers, the matrix from weights to elements is applied faster as a dense one.
_DENSE_MIXING = 20_000


class Table:
    """Several ``operators`` of one ``size``. Each term has a weight, cᵢ cⱼ*.

    Their elements are one product: a constant matrix of shape (elements, terms) times the weights.
    """

    def __init__(self, operators: Sequence[Entries], size: int) -> None:
        self.operators = operators
        self.size = size
        self.is_dense = size <= defaults.DENSE_DIMENSION
        stacked = Entries.join(
            part._replace(row=part.row + k * size) for k, part in enumerate(operators)
        )
        terms, term = np.unique(stacked.term, return_inverse=True)
        self._plain, self._conjugated = unpack(terms)
        self._places, slot = np.unique(stacked.row * size + stacked.column, return_inverse=True)
        shape = (len(self._places), len(terms))
        self._in_first: dict[int, tuple[slice, np.ndarray]] = {}
        self._mixing: Any
        if math.prod(shape) > _DENSE_MIXING:
            self._mixing = scipy.sparse.csr_array((stacked.value, (slot, term)), shape)
        else:
            self._mixing = np.zeros(shape, complex, order="F")
            np.add.at(self._mixing, (slot, term), stacked.value)

    def weights(self, coefficients: ArrayLike) -> np.ndarray:
        """From c₀, c₁, … along the last axis."""
        values = np.array(coefficients, complex)
        return values.take(self._plain, -1) * values.take(self._conjugated, -1).conj()

    def elements(self, coefficients: ArrayLike) -> np.ndarray:
        """In the order of ``pattern``: a row of them for each row of ``coefficients``."""
        rows = np.array(coefficients, complex, order="C")
        # Compiled code checks no index.
        if rows.shape[1] <= self._last_coefficient:
            raise ValueError(f"The operators need {self._last_coefficient + 1} coefficients.")
        elements = np.zeros((len(rows), len(self._places)), complex)
        add_elements(rows, elements, *self._by_term)
        return elements

    @cached_property
    def _last_coefficient(self) -> int:
        return int(max(self._plain.max(initial=0), self._conjugated.max(initial=0)))

    @cached_property
    def _by_term(self) -> tuple[np.ndarray, ...]:
        """The constant matrix and the terms, as the kernel takes them."""
        if isinstance(self._mixing, np.ndarray):
            terms, slots = np.nonzero(self._mixing.T)
            constants = self._mixing[slots, terms]
            starts = terms.searchsorted(np.arange(len(self._plain) + 1))
        else:
            columns = self._mixing.tocsc()
            slots = columns.indices
            constants = columns.data
            starts = columns.indptr
        indices = (slots, starts, self._plain, self._conjugated)
        return constants.astype(complex), *(index.astype(np.uint32) for index in indices)

    @cached_property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The start of each row and the column of each element, for the operators stacked."""
        rows = np.arange(len(self.operators) * self.size + 1)
        row_starts = self._places.searchsorted(self.size * rows)
        columns = (self._places % self.size).astype(np.intp)
        return row_starts, columns

    @cached_property
    def compiled_pattern(self) -> Pattern:
        row_starts, columns = self.pattern
        return Pattern(row_starts.astype(np.uint32), columns.astype(np.uint32), self.size)

    def dense(self, weights: np.ndarray) -> np.ndarray:
        """The matrices for each row of weights, of shape (rows, operators, size, size)."""
        stacked = np.zeros((len(weights), len(self.operators) * self.size**2), complex)
        stacked[:, self._places] = self._mixing.dot(weights.T).T
        return stacked.reshape(len(weights), -1, self.size, self.size)

    def matrices(self, weights: np.ndarray) -> list[Matrix]:
        return list(self.dense(weights[None])[0]) if self.is_dense else self.sparse(weights)

    def sparse(self, weights: np.ndarray) -> list[Matrix]:
        values = self._mixing.dot(weights)
        return [
            qutip.data.CSR((values[part], columns, rows), shape=(self.size,) * 2, copy=False)
            for part, columns, rows in self._indices
        ]

    def diagonal(self, weights: np.ndarray) -> scipy.sparse.csr_matrix:
        """The only operator for each row of weights, along the diagonal of one matrix."""
        _, columns, rows = self._indices[0]
        count = np.arange(len(weights))[:, None]
        starts = np.append((rows[:-1] + len(columns) * count).ravel(), len(columns) * len(weights))
        parts = self._mixing.dot(weights.T).T.ravel(), (columns + self.size * count).ravel(), starts
        # Unlike a csr_array it gets the 32-bit indices that SciPy 1.11 factorises.
        return scipy.sparse.csr_matrix(parts, (self.size * len(weights),) * 2)

    def norms(self, elements: np.ndarray) -> np.ndarray:
        """The largest column sum of each operator, for each row of ``elements``."""
        count = len(self.operators)
        sums = np.zeros((count * self.size, len(elements)))
        columns = self._places // self.size**2 * self.size + self._places % self.size
        np.add.at(sums, columns, np.abs(elements).T)
        return sums.reshape(count, self.size, -1).max(axis=1).T

    def places_in_first(self, number: int) -> tuple[slice, np.ndarray]:
        """Where the elements of one operator lie, and where the first has the same entries."""
        if number not in self._in_first:
            first = sum(self.counts[:number])
            own = slice(first, first + self.counts[number])
            entries = self._places[own] % self.size**2
            assert np.isin(entries, self._places).all()
            self._in_first[number] = own, self._places.searchsorted(entries)
        return self._in_first[number]

    @cached_property
    def counts(self) -> list[int]:
        """How many elements of each operator can be other than zero."""
        return np.bincount(self._places // self.size**2, minlength=len(self.operators)).tolist()

    @cached_property
    def _indices(self) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        size = self.size
        starts, all_columns = self.pattern
        indices = []
        for k in range(len(self.operators)):
            rows = starts[k * size : (k + 1) * size + 1]
            part = slice(rows[0], rows[-1])
            columns = all_columns[part].astype(SPARSE_INDEX)
            indices.append((part, columns, (rows - rows[0]).astype(SPARSE_INDEX)))
        return indices
