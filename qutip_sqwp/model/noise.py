"""White thermal noise at the inputs of a system, and what it does to the outputs.

Noise of n̄ₖ photons in the input k is a classical field βₖ with ⟨βₖ(t) βₖ*(t')⟩ = n̄ₖ δ(t − t'). The
system meets it through L̃ₖ = Σⱼ Sⱼₖ* Lⱼ, and the generator gains n̄ₖ (D[L̃ₖ] + D[L̃ₖ†]). The outputs
carry the white noise Nᵢⱼ = Σₖ Sᵢₖ n̄ₖ Sⱼₖ*, which is correlated with the system that it has
driven. So at the earlier time of a correlation the output bᵢ acts on a state as

    Xᵢ R + [Kᵢ, R],    Kᵢ = Σⱼ Nᵢⱼ Lⱼ
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _checks
from .._numerics.entries import Entries
from .slh import SLH

THROUGH_A_FILTER = "Pass the light through a filter cavity first, with sqwp.network."
# An element of S below this is the rounding of a zero, as the cosine of a right angle is.
_NEGLIGIBLE_AMPLITUDE = 1e-14


@dataclass(frozen=True, eq=False)
class WhiteNoise:
    """So many ``photons`` in each input.

    ``amplitudes`` has a row for each output j, and a column √n̄ₖ Sⱼₖ for each noisy input k.
    """

    photons: tuple[float, ...]
    amplitudes: np.ndarray

    @classmethod
    def entering(cls, slh: SLH, photons: Sequence[float]) -> "WhiteNoise":
        noisy = np.flatnonzero(photons).tolist()
        columns = [[row[k].as_number(slh.size) for k in noisy] for row in slh.S]
        if any(element is None for row in columns for element in row):
            requirement = "hold only numbers in the column of a channel with thermal noise"
            found = "it acts on the system, which white noise would dephase infinitely fast"
            raise ValueError(_checks.must("S", requirement, found) + f" {THROUGH_A_FILTER}")
        scattering = np.array(columns, complex)
        scattering[np.abs(scattering) < _NEGLIGIBLE_AMPLITUDE] = 0
        return cls(tuple(photons), scattering * np.sqrt(np.take(photons, noisy)))

    @cached_property
    def in_outputs(self) -> np.ndarray:
        """The matrix N."""
        return self.amplitudes @ self.amplitudes.conj().T

    def beside_vacuum(self, channels: int) -> "WhiteNoise":
        """With so many further channels, which it does not reach."""
        amplitudes = np.pad(self.amplitudes, [(0, channels), (0, 0)])
        return WhiteNoise(self.photons + (0.0,) * channels, amplitudes)

    def couplings(self, L: Sequence[Entries]) -> list[Entries]:
        """√n̄ₖ L̃ₖ for each noisy input."""
        return [Entries.combined(column.conj(), L) for column in self.amplitudes.T]

    def back_action(self, L: Sequence[Entries], channel: int) -> Entries:
        """K of one output."""
        return Entries.combined(self.in_outputs[channel], L)
