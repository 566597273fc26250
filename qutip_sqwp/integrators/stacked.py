"""States as the stacked columns that a superoperator takes, cut to the entries that it reaches."""

import math
from functools import cached_property

import numpy as np

from .._algebra import Entries
from ..model.blocks import reached_entries
from ..model.counters import Counters, counting_generator, member_count
from ..model.equation import Equation
from ..model.table import Table


class Stacked:
    """``table`` is the generator on the entries ``kept``, which hold ``first`` and its adjoint.

    ``first`` has a column for each member of the batch. ``counters`` couple the members, which then
    lie one after another in a single column.
    """

    def __init__(self, equation: Equation, states: np.ndarray, counters: Counters = ()) -> None:
        size = equation.dimension
        self._equation = equation
        self._counters = counters
        self._shape = (member_count(counters), size, size)
        self._key = (equation.key, counters)
        # The axes are the coupled member, the column, the row, and the independent member.
        split = states.reshape(size, -1, self._shape[0], size).transpose(2, 3, 0, 1)
        occupied = np.asarray(split.any(axis=3))
        if not occupied.any():
            occupied[:] = np.eye(size, dtype=bool)
        self.kept = equation.system.built(
            ("reached", self._key, np.packbits(occupied).tobytes()),
            lambda: reached_entries(self._generator(), occupied),
        )
        self.first = split.reshape(occupied.size, -1)[self.kept]

    @cached_property
    def table(self) -> Table:
        return self._equation.system.built(
            ("stacked", self._key, self.kept.tobytes()),
            lambda: Table(
                [self._generator().on(self.kept, math.prod(self._shape))], len(self.kept)
            ),
        )

    def mirror(self) -> np.ndarray:
        """Where each entry goes in a transpose."""
        member, column, row = np.unravel_index(self.kept, self._shape)
        return self.kept.searchsorted(np.ravel_multi_index((member, row, column), self._shape))

    def states(self, values: np.ndarray) -> np.ndarray:
        """The batch of shape (dimension, members, dimension), from columns like ``first``."""
        size = self._equation.dimension
        columns = np.zeros((math.prod(self._shape), values.shape[1]), complex)
        columns[self.kept] = values
        split = columns.reshape(*self._shape, -1).transpose(2, 3, 0, 1)
        return np.ascontiguousarray(split).reshape(size, -1, size)

    def _generator(self) -> Entries:
        return counting_generator(self._equation, self._counters).superoperator
