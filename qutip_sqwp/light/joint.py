"""States of several packets at once."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qutip

from .. import _checks
from .._saved import Saved
from . import oscillator
from .state import FieldState


@dataclass(frozen=True, eq=False, repr=False)
class JointState(Saved, saved_as="states.JointState"):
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

    def __repr__(self) -> str:
        return f"<JointState: levels {self.dims}, {self.photons:.4g} photons>"


@dataclass(frozen=True)
class TwoModeSqueezed(Saved, saved_as="states.TwoModeSqueezed"):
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

    def thermal_ratios(self, first: float, second: float) -> tuple[float, float]:
        """After these transmissions the state is two thermal modes in a two-mode squeezed frame."""
        number = math.sinh(self.r) ** 2
        gap = (first - second) * number
        excess = 2 * number * (first + second - 2 * first * second) + gap**2
        total = excess / (math.sqrt(1 + excess) + 1)
        one = max(total + gap, 0) / 2
        two = max(total - gap, 0) / 2
        return one / (1 + one), two / (1 + two)


State = FieldState | JointState | TwoModeSqueezed


def resized(matrix: np.ndarray, old: tuple[int, ...], new: tuple[int, ...]) -> np.ndarray:
    """A matrix on modes with ``old`` levels, cut or padded to ``new`` levels."""
    shared = tuple(slice(min(pair)) for pair in zip(old, new, strict=True)) * 2
    result = np.zeros(new + new, complex)
    result[shared] = matrix.reshape(old + old)[shared]
    return result.reshape(math.prod(new), -1)
