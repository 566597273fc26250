"""The master equation of a stage as a real ODE, in the coordinates that make it cheapest."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from .. import defaults
from .source_kernel import SourceKernel
from .stage import Instant, Operators, Stage

# An extra term in dR/dt, which may couple the members of a batch.
Coupling = Callable[[float, Operators, np.ndarray], np.ndarray]


class Kernel(Protocol):
    def pack(self, states: np.ndarray) -> np.ndarray: ...

    def unpack(self, y: np.ndarray) -> np.ndarray: ...

    def system_state(self, y: np.ndarray) -> np.ndarray:
        """That of one Hermitian matrix."""

    def settings(self, instants: Sequence[Instant]) -> Iterable[Any]:
        """The equation at each instant. A setting lasts only until the next is drawn."""

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None: ...


class BatchKernel:
    """Any batch of matrices."""

    def __init__(self, stage: Stage, coupling: Coupling | None = None) -> None:
        self._stage, self._coupling = stage, coupling
        self._latest: Operators | None = None

    def pack(self, states: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(states).reshape(-1).view(float)

    def unpack(self, y: np.ndarray) -> np.ndarray:
        return y.view(complex).reshape(self._stage.dimension, -1, self._stage.dimension)

    def system_state(self, y: np.ndarray) -> np.ndarray:
        return self._stage.system_states(self.unpack(y))[0]

    def settings(self, instants: Sequence[Instant]) -> Iterable[tuple[Any, Any]]:
        for t, lag in instants:
            self._latest = self._stage.operators(t, self._stage.samples(t, lag), self._latest)
            yield t, self._latest

    def derivative(self, setting: tuple[float, Operators], y: np.ndarray, out: np.ndarray) -> None:
        states = self.unpack(y)
        change = self._stage.generate(setting[1], states)
        if self._coupling is not None:
            change += self._coupling(*setting, states)
        self.unpack(out)[:] = change


class HermitianKernel(BatchKernel):
    """One Hermitian matrix."""

    def derivative(self, setting: tuple[float, Operators], y: np.ndarray, out: np.ndarray) -> None:
        size = self._stage.dimension
        state, change = y.view(complex).reshape(size, size), out.view(complex).reshape(size, size)
        self._stage.generate_hermitian(setting[1], state, change)


class DenseKernel(BatchKernel):
    """One small Hermitian matrix, where the number of calls counts for more than the arithmetic."""

    def settings(self, instants: Sequence[Instant]) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """A and the jump operators J stacked, and each ±J†/2."""
        stage = self._stage
        coefficients = [stage.coefficients(t, stage.samples(t, lag)) for t, lag in instants]
        matrices = stage.layout.dense_matrices(coefficients)
        halves = matrices[:, 1:].conj() * (np.array(stage.layout.signs) / 2)[:, None, None]
        stacked = matrices.reshape(len(instants), -1, stage.dimension)
        return zip(stacked, halves.swapaxes(2, 3), strict=True)

    def derivative(self, setting: Any, y: np.ndarray, out: np.ndarray) -> None:
        size = self._stage.dimension
        half, *jumped = setting[0].dot(y.view(complex).reshape(size, size)).reshape(-1, size, size)
        for once, after in zip(jumped, setting[1], strict=True):
            half += once.dot(after)
        np.add(half, half.conj().T, out=out.view(complex).reshape(size, size))


def best_kernel(
    stage: Stage, target: float, members: int | None, coupling: Coupling | None
) -> Kernel:
    """For a batch of ``members`` matrices, or for one Hermitian matrix if that is None."""
    if coupling is None and SourceKernel.serves(stage):
        return SourceKernel(stage, target, members)
    if members:
        return BatchKernel(stage, coupling)
    is_small = stage.dimension <= defaults.DENSE_DIMENSION and stage.system.superoperator is None
    return DenseKernel(stage) if is_small else HermitianKernel(stage)
