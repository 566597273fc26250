"""States of several packets at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qutip
import scipy.sparse

from .. import _checks
from .._saved import Saved
from ..resolution import Resolution
from . import cutoffs, oscillator
from .gaussian import GaussianState, excess_of, moments_of, squeezed_excess
from .protocol import Basis, State


@dataclass(frozen=True, eq=False, repr=False)
class JointState(State, Saved, saved_as="states.JointState"):
    """``kets @ kets†`` for several packets. Each row of ``occupations`` is a number state.

    Only those that occur are listed, since a few photons in many packets fill very few.
    """

    occupations: np.ndarray
    kets: np.ndarray

    @cached_property
    def dims(self) -> tuple[int, ...]:
        """The levels that each packet uses."""
        return tuple((self.occupations.max(axis=0) + 1).tolist())

    @property
    def modes(self) -> int:
        return len(self.dims)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The mean photon number of each packet."""
        return (np.abs(self.kets) ** 2).sum(axis=1) @ self.occupations

    @property
    def photons(self) -> float:
        """The mean photon number of all the packets together."""
        return float(self.numbers.sum())

    @property
    def most_photons(self) -> float:
        return max(self.dims) - 1

    @property
    def total_photons(self) -> float:
        return int(self.occupations.sum(axis=1).max())

    def number_matrix(self, dims: tuple[int, ...], kept: tuple[float, ...] = ()) -> np.ndarray:
        """The first levels of the state, after each packet met the transmission in ``kept``."""
        if min(kept, default=1) < 1:
            matrix = self.number_matrix(self.dims)
            for mode, transmission in enumerate(kept):
                matrix = oscillator.attenuated(matrix, self.dims, mode, transmission)
            return resized(matrix, self.dims, dims)
        inside = (self.occupations < dims).all(axis=1)
        kets = np.zeros((math.prod(dims), self.kets.shape[1]), complex)
        kets[np.ravel_multi_index(tuple(self.occupations[inside].T), dims)] = self.kets[inside]
        return kets @ kets.conj().T

    def matrix_in_frame(self, dims: tuple[int, ...], kept: Sequence[float]) -> np.ndarray:
        return self.number_matrix(dims, tuple(kept))

    def matrix_in_number_basis(self, dims: tuple[int, ...]) -> np.ndarray:
        return self.number_matrix(dims)

    def gaussian_twin(self) -> GaussianState:
        states, modes = self.occupations.nonzero()
        lowered = self.occupations[states] - np.eye(self.modes, dtype=int)[modes]
        # One list holds the states that occur, and those that they leave with one photon less.
        table = np.unique(np.vstack([self.occupations, lowered]), axis=0)
        places = {numbers.tobytes(): place for place, numbers in enumerate(table)}
        kets = np.zeros((len(table), self.kets.shape[1]), complex)
        kets[[places[row.tobytes()] for row in self.occupations.astype(table.dtype)]] = self.kets
        lowering = []
        for mode, unit in enumerate(np.eye(self.modes, dtype=table.dtype)):
            B = scipy.sparse.lil_matrix((len(table),) * 2)
            for place in np.flatnonzero(table[:, mode]):
                if (below := places.get((table[place] - unit).tobytes())) is not None:
                    B[below, place] = math.sqrt(table[place, mode])
            lowering.append(B.tocsr())
        mean, N, M = moments_of(lowering, kets)
        return GaussianState(excess_of(N, M), np.ones(self.modes), mean)

    def frame_levels(self, kept: Sequence[float], resolution: Resolution) -> tuple[int, ...]:
        return self.dims

    def number_levels(self, resolution: Resolution) -> tuple[int, ...]:
        return self.dims

    def __repr__(self) -> str:
        return f"<JointState: levels {self.dims}, {self.photons:.4g} photons>"


@dataclass(frozen=True)
class TwoModeSqueezed(State, Saved, saved_as="states.TwoModeSqueezed"):
    """exp(ζ* B₁B₂ − ζ B₁†B₂†)|0, 0⟩ with ζ = r exp(2iφ).

    >>> round(sqwp.states.two_mode_squeezed(np.arcsinh(2)).photons, 9)
    8.0
    """

    r: float
    phi: float = 0.0
    modes = 2
    most_photons = math.inf

    @property
    def photons(self) -> float:
        """The mean photon number of both packets together."""
        return 2 * math.sinh(self.r) ** 2

    def to_qobj(self, dim: int) -> qutip.Qobj:
        """The first ``dim`` levels of each mode. They are exact, and not renormalised."""
        dim = _checks.integer("dim", dim, 1)
        return qutip.Qobj(self.number_matrix((dim, dim)), dims=[[dim, dim]] * 2)

    def number_matrix(self, dims: tuple[int, ...]) -> np.ndarray:
        ket = np.zeros(dims, complex)
        pairs = np.arange(min(dims))
        ket[pairs, pairs] = (-np.exp(2j * self.phi) * math.tanh(self.r)) ** pairs
        return np.outer(ket, ket.conj()) / math.cosh(self.r) ** 2

    @property
    def frame(self) -> Basis:
        return Basis(0, self.r, self.phi)

    def as_gaussian(self) -> GaussianState:
        return GaussianState(
            squeezed_excess(2, self.r, self.phi, 0), np.ones(2), np.zeros(2, complex)
        )

    def frame_motion(self, kept: Sequence[float], losses: Sequence[float]) -> tuple[float, float]:
        """tanh 2s = √(w₁w₂) sinh 2r / (1 + (w₁ + w₂) sinh² r), for the transmissions w."""
        w_1, w_2 = kept
        loss_1, loss_2 = losses
        number = self.photons / 2
        total = 1 + (w_1 + w_2) * number
        tanh = math.sqrt(w_1 * w_2) * math.sinh(2 * self.r) / total
        growth = number * (loss_1 + loss_2) / total - (loss_1 / w_1 + loss_2 / w_2) / 2
        return math.atanh(tanh) / 2, tanh * growth / (2 * (1 - tanh**2))

    def matrix_in_frame(self, dims: tuple[int, ...], kept: Sequence[float]) -> np.ndarray:
        pairs = zip(self.thermal_ratios(*kept), dims, strict=True)
        first, second = ((1 - ratio) * ratio ** np.arange(levels) for ratio, levels in pairs)
        return np.diag(np.kron(first, second)).astype(complex)

    def matrix_in_number_basis(self, dims: tuple[int, ...]) -> np.ndarray:
        return self.number_matrix(dims)

    def frame_levels(self, kept: Sequence[float], resolution: Resolution) -> tuple[int, ...]:
        if not self.r:
            return (1, 1)
        pairs = zip(self.thermal_ratios(*kept), kept, strict=True)
        return tuple(
            cutoffs.thermal_levels(ratio, w * self.photons / 2, resolution) for ratio, w in pairs
        )

    def number_levels(self, resolution: Resolution) -> tuple[int, ...]:
        return (cutoffs.thermal_levels(math.tanh(self.r) ** 2, self.photons / 2, resolution),) * 2

    def thermal_ratios(self, first: float, second: float) -> tuple[float, float]:
        """After these transmissions the state is two thermal modes in a two-mode squeezed frame."""
        number = math.sinh(self.r) ** 2
        gap = (first - second) * number
        excess = 2 * number * (first + second - 2 * first * second) + gap**2
        total = excess / (math.sqrt(1 + excess) + 1)
        one = max(total + gap, 0) / 2
        two = max(total - gap, 0) / 2
        return one / (1 + one), two / (1 + two)


def resized(matrix: np.ndarray, old: tuple[int, ...], new: tuple[int, ...]) -> np.ndarray:
    """A matrix on modes with ``old`` levels, cut or padded to ``new`` levels."""
    shared = tuple(slice(min(pair)) for pair in zip(old, new, strict=True)) * 2
    result = np.zeros(new + new, complex)
    result[shared] = matrix.reshape(old + old)[shared]
    return result.reshape(math.prod(new), -1)
