"""States as the stacked columns that a superoperator takes, cut to the entries that it reaches."""

from functools import cached_property

import numpy as np

from ..model.blocks import reached_entries
from ..model.equation import Equation
from ..model.table import Table


class Stacked:
    """``table`` is the generator on the entries ``kept``, which hold ``first`` and its adjoint."""

    def __init__(self, equation: Equation, states: np.ndarray) -> None:
        self._size = size = equation.dimension
        occupied = np.asarray(states.any(axis=1)) if states.any() else np.eye(size, dtype=bool)
        key = ("reached", equation.key, np.packbits(occupied).tobytes())
        self.kept = kept = equation.system.built(key, lambda: reached_entries(equation, occupied))
        self.first = states.transpose(2, 0, 1).reshape(size**2, -1)[kept]
        self._equation = equation

    @cached_property
    def table(self) -> Table:
        equation, kept, size = self._equation, self.kept, self._size
        return equation.system.built(
            ("stacked", equation.key, kept.tobytes()),
            lambda: Table([equation.generator_entries.on(kept, size**2)], len(kept)),
        )

    def mirror(self) -> np.ndarray:
        """Where each entry goes in a transpose."""
        return self.kept.searchsorted(self.kept % self._size * self._size + self.kept // self._size)

    def states(self, values: np.ndarray) -> np.ndarray:
        columns = np.zeros((self._size**2, values.shape[1]), complex)
        columns[self.kept] = values
        return np.ascontiguousarray(columns.reshape(self._size, self._size, -1).transpose(1, 2, 0))
