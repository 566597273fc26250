"""The kernel of one large Hermitian matrix, which holds only its blocks."""

from typing import Any

import numpy as np

from .._algebra import multiply
from ..model.blocks import block_labels
from ..model.equation import Equation
from ..resolution import Resolution
from .integrator import Demand
from .kernels import Kernel


class BlockKernel(Kernel):
    """Each row keeps only the columns of its own block, so the operators multiply it as they are.

    An adjoint is then a lookup. Without a conserved number or parity there is one block.
    """

    def __init__(self, equation: Equation, resolution: Resolution, demand: Demand, members: int):
        super().__init__(equation, resolution, demand, members)
        self._labels = np.zeros(0, int)

    @staticmethod
    def serves(equation: Equation, resolution: Resolution, demand: Demand) -> bool:
        return demand.hermitian

    def pack(self, states: np.ndarray) -> np.ndarray:
        self._labels = labels = block_labels(self._equation, states[:, 0])
        self._sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
        self._places = np.empty(len(labels), int)
        self._places[order] = (
            np.arange(len(labels)) - (self._sizes.cumsum() - self._sizes)[labels[order]]
        )
        # The levels of each block; a shorter one is filled up with a level that does not exist.
        self._members = np.full((len(self._sizes) + 1, self._sizes.max()), len(labels))
        self._members[labels, self._places] = np.arange(len(labels))
        self._columns = self._members[labels]
        self._mirror = self._lookup(np.arange(len(self._sizes)))
        self._turns = []
        for jump in self._equation.table.operators[1:]:
            targets = np.full(len(self._sizes), -1)
            targets[labels[jump.column]] = labels[jump.row]
            self._turns.append(self._lookup(targets))
        # Its last row stays zero, for the lookups.
        self._spare = np.zeros((len(labels) + 1, self._sizes.max()), complex)
        padded = np.pad(states[:, 0], ((0, 0), (0, 1)))
        return np.take_along_axis(padded, self._columns, 1).reshape(-1).view(float)

    def unpack(self, y: np.ndarray) -> np.ndarray:
        size = len(self._labels)
        state = np.zeros((size, size + 1), complex)
        np.put_along_axis(state, self._columns, y.view(complex).reshape(size, -1), 1)
        return np.ascontiguousarray(state[:, None, :size])

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        equation, operators = self._equation, setting[1]
        state, change = (each.view(complex).reshape(len(self._labels), -1) for each in (y, out))
        half = multiply(operators.drift, state)
        jumps = [*operators.outputs, *(jump for _, jump in operators.unobserved)]
        for sign, jump, turn in zip(equation.signs, jumps, self._turns, strict=True):
            once = self._adjoint(multiply(jump, state), turn, change)
            once *= sign / 2
            half += multiply(jump, once)
        if operators.superoperator is not None:
            half += equation.on_system(operators.superoperator, state[:, None])[:, 0] / 2
        # Symmetrising keeps rounding errors Hermitian; the rest would grow without bound.
        self._adjoint(half, self._mirror, change)
        change += half

    def _adjoint(self, matrix: np.ndarray, lookup: np.ndarray, out: np.ndarray) -> np.ndarray:
        if len(self._sizes) == 1:
            out[:] = matrix.T
            return np.conjugate(out, out=out)
        np.conjugate(matrix, out=self._spare[:-1])
        return self._spare.take(lookup, out=out, mode="clip")

    def _lookup(self, targets: np.ndarray) -> np.ndarray:
        """Where the adjoint's entries lie, if the rows of each block went to one of ``targets``."""
        if len(self._sizes) == 1:
            return targets
        return self._members[targets[self._labels]] * self._members.shape[1] + self._places[:, None]
