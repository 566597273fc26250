"""An equation as the real ODE dy/dt = f(t, y) that an explicit stepper takes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._algebra import adjoint
from ..model.counters import counting_generator
from ..model.equation import Equation
from ..model.generator import Snapshot
from ..model.layout import layouts
from ..resolution import Resolution
from . import costs
from .request import Request

# A time, and what rounding took off it.
Instant = tuple[float, float]


class Kernel(ABC):
    """Chooses the coordinates y of a batch of so many ``members``, and gives their derivative."""

    def __init__(self, equation: Equation, resolution: Resolution, request: Request, members: int):
        self._equation = equation

    @staticmethod
    def serves(equation: Equation, resolution: Resolution, request: Request) -> bool:
        return True

    @abstractmethod
    def pack(self, states: np.ndarray) -> np.ndarray:
        """y, from the first states of shape (dimension, members, dimension)."""

    @abstractmethod
    def unpack(self, y: np.ndarray) -> np.ndarray:
        """The inverse of ``pack``."""

    @abstractmethod
    def settings(self, instants: Sequence[Instant]) -> Iterable[Any]:
        """The equation at each instant. A setting lasts only until the next is drawn."""

    @abstractmethod
    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        """Writes dy/dt into ``out``."""

    def step_cost(self) -> float:
        """The cost of a Runge-Kutta step with this kernel, for one member."""
        return costs.explicit_step(self._equation)

    def system_states(self, y: np.ndarray) -> np.ndarray:
        return self._equation.system_states(self.unpack(y))


class MatrixKernel(Kernel):
    """Any batch under its generator. Large matrices store only the blocks that they can fill."""

    def __init__(self, equation: Equation, resolution: Resolution, request: Request, members: int):
        super().__init__(equation, resolution, request, members)
        self._generator = counting_generator(equation, request.counters)
        self._is_hermitian = request.hermitian or bool(request.counters)

    def pack(self, states: np.ndarray) -> np.ndarray:
        if self._is_hermitian:
            states = (states + adjoint(states)) / 2
        (self._layout,) = layouts(self._equation, [np.asarray(states.any(axis=1))])
        return as_real(self._layout.pack(states))

    def unpack(self, y: np.ndarray) -> np.ndarray:
        return self._layout.unpack(self._stored(y))

    def settings(self, instants: Sequence[Instant]) -> Iterable[Any]:
        return self._generator.at_each(
            [self._equation.coefficients(*instant) for instant in instants]
        )

    def derivative(self, setting: Snapshot, y: np.ndarray, out: np.ndarray) -> None:
        storage = self._layout.storage
        self._generator.apply(
            setting, self._stored(y), storage, self._is_hermitian, self._stored(out)
        )

    def _stored(self, y: np.ndarray) -> np.ndarray:
        return y.view(complex).reshape(self._layout.size, -1, self._layout.width)


class FeedbackKernel(MatrixKernel):
    """One matrix, on which the coefficients depend."""

    @staticmethod
    def serves(equation: Equation, resolution: Resolution, request: Request) -> bool:
        return equation.system.feedback

    def settings(self, instants: Sequence[Instant]) -> Iterable[Any]:
        return instants

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        self._equation.system.feed(setting[0], self.system_states(y)[0])
        (snapshot,) = super().settings([setting])
        super().derivative(snapshot, y, out)


def as_real(array: np.ndarray) -> np.ndarray:
    """The real and imaginary parts of all entries, in turn."""
    return np.ascontiguousarray(array).reshape(-1).view(float)
