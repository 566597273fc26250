"""An equation as a real ODE, in the coordinates that make it cheapest."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..model.equation import Equation, Operators
from ..resolution import Resolution
from .integrator import Demand

# A time, and what rounding took off it.
Instant = tuple[float, float]


class Kernel:
    """Any batch of matrices. The subclasses are faster where they serve."""

    def __init__(self, equation: Equation, resolution: Resolution, demand: Demand, members: int):
        self._equation = equation
        self._latest: Operators | None = None

    @staticmethod
    def serves(equation: Equation, resolution: Resolution, demand: Demand) -> bool:
        return True

    def pack(self, states: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(states).reshape(-1).view(float)

    def unpack(self, y: np.ndarray) -> np.ndarray:
        return y.view(complex).reshape(self._equation.dimension, -1, self._equation.dimension)

    def system_states(self, y: np.ndarray) -> np.ndarray:
        return self._equation.system_states(self.unpack(y))

    def settings(self, instants: Sequence[Instant]) -> Iterable[Any]:
        """The equation at each instant. A setting lasts only until the next is drawn."""
        for t, lag in instants:
            self._latest = self._equation.operators(t, lag, self._latest)
            yield t, self._latest

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        self.unpack(out)[:] = self._equation.generate(setting[1], self.unpack(y))


class FeedbackKernel(Kernel):
    """One matrix, on which the coefficients depend."""

    @staticmethod
    def serves(equation: Equation, resolution: Resolution, demand: Demand) -> bool:
        return equation.system.feedback

    def settings(self, instants: Sequence[Instant]) -> Iterable[Any]:
        return instants

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        self._equation.system.feed(setting[0], self.system_states(y)[0])
        super().derivative((setting[0], self._equation.operators(*setting)), y, out)


class DenseKernel(Kernel):
    """One small Hermitian matrix, where the number of calls counts for more than the arithmetic."""

    @staticmethod
    def serves(equation: Equation, resolution: Resolution, demand: Demand) -> bool:
        is_plain = equation.system.superoperator is None
        return demand.hermitian and is_plain and equation.table.is_dense

    def settings(self, instants: Sequence[Instant]) -> Iterable[Any]:
        """A and the jump operators J stacked, and each ±J†/2."""
        equation, table = self._equation, self._equation.table
        matrices = table.dense(table.weights([equation.coefficients(*each) for each in instants]))
        halves = matrices[:, 1:].conj() * (np.array(equation.signs) / 2)[:, None, None]
        stacked = matrices.reshape(len(instants), -1, equation.dimension)
        return zip(stacked, halves.swapaxes(2, 3), strict=True)

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        size = self._equation.dimension
        half, *jumped = setting[0].dot(y.view(complex).reshape(size, size)).reshape(-1, size, size)
        for once, after in zip(jumped, setting[1], strict=True):
            half += once.dot(after)
        np.add(half, half.conj().T, out=out.view(complex).reshape(size, size))
