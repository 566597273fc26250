"""What the ladders of a pulse ask of its state.

A state's *frame* is the displaced, squeezed basis in which it needs the fewest levels. While a
source emits the pulse, what is left in it is the state after a loss, so the frame depends on the
transmission ``kept`` of each mode. A matrix on several modes has the first as its slowest index.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..resolution import Resolution
from .gaussian import GaussianState
from .ladder import LightInPackets


class Basis(NamedTuple):
    """The number states after D(α) S(r exp(2iφ)). For two modes, S squeezes the pair."""

    alpha: complex = 0
    r: float = 0
    phi: float = 0


class State(ABC):
    """The quantum state of one packet, or of several."""

    @property
    @abstractmethod
    def modes(self) -> int:
        """The number of its packets."""

    @property
    @abstractmethod
    def photons(self) -> float:
        """The mean photon number of all the packets together."""

    @property
    @abstractmethod
    def most_photons(self) -> float:
        """The most that any one packet can hold."""

    @property
    def total_photons(self) -> float:
        """The most that all packets can hold together."""
        return self.most_photons

    @property
    def is_coherent(self) -> bool:
        return False

    @property
    def frame(self) -> Basis:
        """Its frame before any loss."""
        return Basis()

    @property
    def displacement(self) -> complex:
        """The α that :meth:`undisplaced` takes out."""
        return 0

    def undisplaced(self) -> "State":
        return self

    def as_gaussian(self) -> GaussianState | None:
        return None

    def gaussian_twin(self) -> GaussianState:
        """The Gaussian state with the same first and second moments."""
        state = self.as_gaussian()
        if state is None:
            raise NotImplementedError
        return state

    def frame_motion(self, kept: Sequence[float], losses: Sequence[float]) -> tuple[float, float]:
        """The frame's squeezing s and ds/dt, if ``kept`` falls at the rates ``losses``."""
        return 0.0, 0.0

    @abstractmethod
    def matrix_in_frame(self, dims: tuple[int, ...], kept: Sequence[float]) -> np.ndarray:
        """The first ``dims`` levels of the density matrix after the loss, not renormalised."""

    @abstractmethod
    def matrix_in_number_basis(self, dims: tuple[int, ...]) -> np.ndarray:
        """The first ``dims`` levels of the density matrix, not renormalised."""

    @abstractmethod
    def frame_levels(self, kept: Sequence[float], resolution: Resolution) -> tuple[int, ...]:
        """The levels that each mode needs in the frame. Two runs then test this judgement."""

    @abstractmethod
    def number_levels(self, resolution: Resolution) -> tuple[int, ...]:
        """The levels that each mode needs in the number basis."""


class PacketsInState(LightInPackets):
    """Light whose ``packets`` are in one ``state``."""

    state: State
