"""An equation as the real ODE dy/dt = f(t, y) that an explicit stepper takes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..model.equation import Equation
from ..model.model import Segment
from ..model.program import Workspace
from ..model.timeline import Timeline


class Kernel(ABC):
    """Chooses the coordinates y of a batch, a real vector, and gives their derivative.

    Its times are offsets on the ``timeline``.
    """

    def __init__(self, equation: Equation, timeline: Timeline) -> None:
        self._equation = equation
        self._timeline = timeline

    @abstractmethod
    def unpack(self, y: np.ndarray) -> np.ndarray:
        """The batch, of shape (dimension, members, dimension)."""

    @abstractmethod
    def stages(
        self, offsets: Sequence[float], factors: np.ndarray, rows: np.ndarray, slopes: np.ndarray
    ) -> None:
        """slopes[k] = f(offsets[k], Σⱼ factors[k, j] rows[j]), for each k in turn.

        The ``slopes`` may be among the ``rows``. A row whose factor is zero may hold anything.
        """

    def values(self, offsets: Sequence[float]) -> np.ndarray:
        """For each of the ``offsets``, the elements of the operators."""
        return self._equation.generator.at_each(self._timeline.coefficients(offsets))

    def count(self, y: np.ndarray) -> int:
        """How many numbers of ``y`` stand for entries of the states. The others stay zero."""
        return len(y)

    @abstractmethod
    def system_states(self, y: np.ndarray) -> np.ndarray:
        """Of shape (members, system, system)."""


class MatrixKernel(Kernel):
    """Any batch under its generator, packed into the blocks that ``states`` can fill."""

    def __init__(
        self, segment: Segment, timeline: Timeline, states: np.ndarray, is_hermitian: bool
    ) -> None:
        equation = segment.equation
        super().__init__(equation, timeline)
        # A weighted trace reads more than the diagonal.
        traced = equation.coupling.traced if equation.coupling and equation.weight is None else 0
        self._generator = equation.generator.packed(states, is_hermitian, traced)
        self._storage = self._generator.storage
        self._groups = states.shape[1] // equation.members
        self._work = Workspace(self._generator, self._groups)
        # The mean number of the entries that a row of one member holds.
        entries = 2 * self._storage.entries if is_hermitian else self._storage.entries
        self.width = entries / equation.members / equation.dimension
        self._is_constant = segment.is_constant
        self._values: np.ndarray | None = None

    def pack(self, states: np.ndarray) -> np.ndarray:
        return self._storage.pack(states).view(float)

    def unpack(self, y: np.ndarray) -> np.ndarray:
        return self._storage.unpack(y.view(complex))

    def count(self, y: np.ndarray) -> int:
        return 2 * self._groups * self._storage.entries

    def system_states(self, y: np.ndarray) -> np.ndarray:
        return self._partial_trace(y.view(complex))

    @cached_property
    def _partial_trace(self) -> Callable[[np.ndarray], np.ndarray]:
        return self._storage.partial_trace(self._equation.system.size, self._equation.weight)

    def stages(
        self, offsets: Sequence[float], factors: np.ndarray, rows: np.ndarray, slopes: np.ndarray
    ) -> None:
        if self._values is None or not self._is_constant:
            self._values = self.values(offsets[:1] if self._is_constant else offsets)
        self._work.apply_in_turn(self._values, factors, rows.view(complex), slopes.view(complex))


class FeedbackKernel(MatrixKernel):
    """One matrix, on which the coefficients depend. So it takes the stages one by one."""

    def stages(
        self, offsets: Sequence[float], factors: np.ndarray, rows: np.ndarray, slopes: np.ndarray
    ) -> None:
        for offset, own, slope in zip(offsets, factors, slopes, strict=True):
            t, round_off = self._timeline.instant(offset)
            y = combined(own, rows)
            equation = self._equation.fed(t, self.system_states(y)[0])
            values = self._equation.generator.at(equation.coefficients(t, round_off))
            self._work.apply(values, y.view(complex), slope.view(complex))


def combined(factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Σⱼ factors[j] rows[j], without reading the rows past the last factor that is not zero."""
    used = factors.nonzero()[0][-1] + 1
    return factors[:used].dot(rows[:used])
