"""Operators as lists of entries, and their action on batches of states.

A batch of B matrices of dimension D has the shape (D, B, D), so that a product from either side
is a single matrix product.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import qutip

# A dense array, or a ``qutip.data.CSR`` if the dimension is large.
Operator = Any
# Enough terms for a norm of one half, in groups of four.
_TAYLOR = np.array([1 / math.factorial(k) for k in range(16)]).reshape(4, 4)


class Entries(NamedTuple):
    """The operator Σ c[term] · value |row⟩⟨column| for coefficients c that are given later."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    term: np.ndarray

    @classmethod
    def of(cls, operator: qutip.Qobj, term: int = 0) -> "Entries":
        matrix = operator.to("csr").data.as_scipy()
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return cls(row, matrix.indices.astype(int), matrix.data.copy(), np.full(len(row), term))

    @classmethod
    def join(cls, parts: Sequence["Entries"]) -> "Entries":
        """The sum."""
        if not parts:
            nothing = np.zeros(0, int)
            return cls(nothing, nothing, np.zeros(0, complex), nothing)
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def scaled(self, factor: complex) -> "Entries":
        kept = slice(None if factor else 0)
        return Entries(
            self.row[kept], self.column[kept], factor * self.value[kept], self.term[kept]
        )

    def renumbered(self, offset: int, stride: int = 1) -> "Entries":
        return self._replace(term=offset + stride * self.term)

    def kron(self, other: "Entries", other_size: int) -> "Entries":
        """The tensor product. The numbers of the terms add."""
        return Entries(
            np.add.outer(self.row * other_size, other.row).ravel(),
            np.add.outer(self.column * other_size, other.column).ravel(),
            np.multiply.outer(self.value, other.value).ravel(),
            np.add.outer(self.term, other.term).ravel(),
        )


@lru_cache(maxsize=512)
def monomial(dims: tuple[int, ...], *factors: tuple[int, int]) -> Entries:
    """A product of truncated ladder operators: (mode, +1) raises, and (mode, −1) lowers."""
    column = np.arange(math.prod(dims))
    levels, value = list(np.unravel_index(column, dims)), np.ones(len(column), complex)
    for mode, step in reversed(factors):
        moved = levels[mode] + step
        value *= np.sqrt(np.maximum(moved, levels[mode])) * (moved < dims[mode])
        levels[mode] = np.maximum(moved, 0)
    kept = value != 0
    row = np.ravel_multi_index([level[kept] for level in levels], dims)
    return Entries(np.asarray(row), column[kept], value[kept], np.zeros_like(column[kept]))


def identity(size: int) -> Entries:
    return monomial((size,))


def multiply(operator: Operator, matrix: np.ndarray) -> np.ndarray:
    if isinstance(operator, np.ndarray):
        return operator @ matrix
    # QuTiP takes either order in memory, which spares a transposed matrix its copy.
    dense = qutip.data.Dense(matrix if matrix.flags.forc else matrix.copy(), copy=False)
    return qutip.data.matmul_csr_dense_dense(operator, dense).as_ndarray()


def norm(operator: Operator) -> float:
    """The largest column sum, a cheap measure of size."""
    if isinstance(operator, np.ndarray):
        return float(np.abs(operator).sum(axis=0).max())
    return float(qutip.data.norm.one(operator))


def left(operator: Operator, states: np.ndarray) -> np.ndarray:
    """operator · R for each R."""
    return multiply(operator, states.reshape(len(states), -1)).reshape(states.shape)


def left_each(operators: Sequence[Operator], states: np.ndarray) -> np.ndarray:
    """Each R times its own operator, from the left."""
    if isinstance(operators, np.ndarray):
        return np.ascontiguousarray((operators @ states.swapaxes(0, 1)).swapaxes(0, 1))
    return np.stack([multiply(each, states[:, k]) for k, each in enumerate(operators)], axis=1)


def right(states: np.ndarray, operator: Operator) -> np.ndarray:
    """R · operator† for each R."""
    rows = states.reshape(-1, states.shape[-1])
    if isinstance(operator, np.ndarray):
        return (rows @ operator.conj().T).reshape(states.shape)
    return multiply(operator.conj(), rows.T).T.reshape(states.shape)


def sandwich(operator: Operator, states: np.ndarray) -> np.ndarray:
    """operator · R · operator† for each R."""
    return right(left(operator, states), operator)


def exponential(matrix: np.ndarray) -> np.ndarray:
    """exp(matrix), by a scaled and squared Taylor series.

    SciPy's has BLAS threads of its own. In a loop they fight NumPy's, at thirty times the cost.
    """
    squarings = max(math.frexp(norm(matrix))[1] + 1, 0)
    powers = np.empty((4, *matrix.shape), complex)
    powers[0], powers[1] = np.eye(len(matrix)), matrix * 0.5**squarings
    np.matmul(powers[1], powers[1], out=powers[2])
    np.matmul(powers[1], powers[2], out=powers[3])
    fourth = powers[2] @ powers[2]
    *lower, result = (
        (_TAYLOR @ powers.reshape(4, -1).view(float)).view(complex).reshape(powers.shape)
    )
    for part in reversed(lower):
        result = fourth @ result + part
    for _ in range(squarings):
        result = result @ result
    return result


def trace_distance(first: np.ndarray, second: np.ndarray) -> float:
    """The largest trace distance between two stacks of Hermitian matrices."""
    return float(np.abs(np.linalg.eigvalsh(first - second)).sum(axis=-1).max(initial=0) / 2)
