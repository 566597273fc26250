"""States as the stacked columns that a superoperator takes, cut to the entries that it reaches."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse

from .._numerics.factorise import expected_fill
from .._numerics.table import Table
from ..model.blocks import reached_entries
from ..model.equation import Equation


class Stacked:
    """``table`` is the generator on the entries ``kept``, which hold ``first`` and its adjoint.

    ``first`` has a column for each member of the batch. Members that are coupled lie one after
    another in a single column.
    """

    def __init__(self, equation: Equation, states: np.ndarray) -> None:
        size = equation.dimension
        self._generator = generator = equation.generator
        self._shape = (equation.members, size, size)
        # The axes are the coupled member, the column, the row, and the independent member.
        split = states.reshape(size, -1, self._shape[0], size).transpose(2, 3, 0, 1)
        occupied = np.asarray(split.any(axis=3))
        if not occupied.any():
            occupied[:] = np.eye(size, dtype=bool)
        self.kept = generator.cache.get(
            ("reached", np.packbits(occupied).tobytes()),
            lambda: reached_entries(generator.superoperator, occupied),
        )
        self.first = split.reshape(occupied.size, -1)[self.kept]

    @cached_property
    def table(self) -> Table:
        def build() -> Table:
            superoperator = self._generator.superoperator
            return Table([superoperator.on(self.kept, math.prod(self._shape))], len(self.kept))

        return self._generator.cache.get(("stacked", self.kept.tobytes()), build)

    @cached_property
    def fill(self) -> float:
        """About the entries of the generator's sparse factors."""

        def count() -> float:
            row_starts, columns = self.table.pattern
            parts = np.ones(len(columns)), columns, row_starts
            return expected_fill(scipy.sparse.csr_matrix(parts, (len(self.kept),) * 2))

        return self._generator.cache.get(("fill", self.kept.tobytes()), count)

    def mirror(self) -> np.ndarray:
        """Where each entry goes in a transpose."""
        member, column, row = np.unravel_index(self.kept, self._shape)
        return self.kept.searchsorted(np.ravel_multi_index((member, row, column), self._shape))

    def states(self, values: np.ndarray) -> np.ndarray:
        """The batch of shape (dimension, members, dimension), from columns like ``first``."""
        size = self._generator.dimension
        columns = np.zeros((math.prod(self._shape), values.shape[1]), complex)
        columns[self.kept] = values
        split = columns.reshape(*self._shape, -1).transpose(2, 3, 0, 1)
        return np.ascontiguousarray(split).reshape(size, -1, size)
