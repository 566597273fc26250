"""The quantum state of one packet."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import qutip

from .. import _checks
from .._saved import Saved
from ..resolution import Resolution
from . import cutoffs, oscillator
from .gaussian import GaussianState, excess_of, squeezed_excess
from .protocol import Basis, State

# Populations of a field state below this are left out; their amplitudes are below rounding.
_LEAST_POPULATION = 1e-30
# Far above the mean photon number the terms of the Fock hierarchy cancel, so its automatic cutoff
# stops this many levels above it, and a fifth further in each finer run.
_FOCK_REACH = 100

DB_PER_R = 20 / math.log(10)


@dataclass(frozen=True, eq=False, repr=False)
class FieldState(State, Saved, saved_as="states.FieldState"):
    """A core that is squeezed, attenuated and then displaced. :mod:`qutip_sqwp.states` makes one.

    It is ρ = D(α) Λ[S core S†] D(α)†, with S = S(r exp(2iφ)) and a loss Λ of this ``efficiency``.
    The core is ``kets @ kets†``, or thermal with ``nbar`` photons if ``kets`` is None. The *frame*
    at a transmission is the displaced, squeezed basis in which the state, after that further loss,
    needs the fewest levels.

    >>> state = sqwp.states.squeezed(db=10, alpha=2)
    >>> print(f"{state.r:.4f} {state.photons:.3f}")
    1.1513 6.025
    """

    r: float = 0.0
    phi: float = 0.0
    alpha: complex = 0j
    efficiency: float = 1.0
    nbar: float = 0.0
    kets: np.ndarray | None = None
    # The state as the user wrote it in the number basis, if the fields above were fitted to it.
    written: "FieldState | None" = None
    modes = 1

    @property
    def db(self) -> float:
        """The squeezing before any loss, 10 log₁₀ exp(2r)."""
        return DB_PER_R * self.r

    @cached_property
    def photons(self) -> float:
        """The mean photon number."""
        mean, number, pair = (0j, self.nbar, 0j) if self.kets is None else moments(self.kets)
        cosh = math.cosh(self.r)
        sinh = cmath.rect(math.sinh(self.r), 2 * self.phi)
        number = cosh**2 * number + abs(sinh) ** 2 * (number + 1)
        number -= 2 * cosh * (sinh.conjugate() * pair).real
        mean = math.sqrt(self.efficiency) * (cosh * mean - sinh * mean.conjugate())
        cross = 2 * (self.alpha.conjugate() * mean).real
        return self.efficiency * number + cross + abs(self.alpha) ** 2

    def to_qobj(self, dim: int) -> qutip.Qobj:
        """The first ``dim`` levels of the density matrix. They are exact, and not renormalised."""
        return qutip.Qobj(self.number_matrix(_checks.integer("dim", dim, 1)))

    @cached_property
    def excess_variances(self) -> tuple[float, float]:
        """V − 1 along the narrow and the wide axis of the Gaussian state that defines the frame."""
        narrow, wide = (
            self.efficiency * (math.expm1(x) + 2 * self.nbar * math.exp(x))
            for x in (-2 * self.r, 2 * self.r)
        )
        return narrow, wide

    @cached_property
    def fluctuation(self) -> float:
        """The mean photon number without the displacement."""
        return replace(self, alpha=0j).photons

    @property
    def is_coherent(self) -> bool:
        return self.fluctuation == 0

    @property
    def top_level(self) -> float:
        """The highest level that the state occupies in its frame, at any transmission."""
        if self.is_coherent:
            return 0
        return len(self.kets) - 1 if self.kets is not None and self.r == 0 else math.inf

    @property
    def most_photons(self) -> float:
        written = self.written or self
        return math.inf if written.alpha else written.top_level

    @property
    def frame(self) -> Basis:
        return Basis(self.alpha, self.frame_squeezing(), self.phi)

    @property
    def displacement(self) -> complex:
        return self.alpha if self.written is None else 0

    def undisplaced(self) -> State:
        return replace(self, alpha=0j) if self.displacement else self

    def as_gaussian(self) -> GaussianState | None:
        if self.kets is not None:
            return None
        excess = squeezed_excess(1, self.r, self.phi, self.nbar)
        return GaussianState(excess, np.array([self.efficiency]), np.array([self.alpha], complex))

    def gaussian_twin(self) -> GaussianState:
        if self.written is not None:
            return self.written.gaussian_twin()
        if self.kets is None:
            return super().gaussian_twin()
        mean, number, pair = moments(self.kets)
        number -= abs(mean) ** 2
        pair -= mean**2
        # The squeezing turns a into cosh · a − sinh · a†.
        cosh = math.cosh(self.r)
        sinh = cmath.rect(math.sinh(self.r), 2 * self.phi)
        N = cosh**2 * number + abs(sinh) ** 2 * (number + 1)
        N -= 2 * cosh * (sinh.conjugate() * pair).real
        M = cosh**2 * pair + sinh**2 * pair.conjugate() - cosh * sinh * (2 * number + 1)
        alpha = self.alpha + math.sqrt(self.efficiency) * (cosh * mean - sinh * mean.conjugate())
        excess = excess_of(np.array([[N]]), np.array([[M]]))
        return GaussianState(excess, np.array([self.efficiency]), np.array([alpha]))

    def frame_motion(self, kept: Sequence[float], losses: Sequence[float]) -> tuple[float, float]:
        """exp(4s) is the ratio V_p/V_x of the variances, and a loss takes each towards one."""
        narrow, wide = self.excess_variances
        v_x = 1 + kept[0] * narrow
        v_p = 1 + kept[0] * wide
        return math.log(v_p / v_x) / 4, -losses[0] * (wide / v_p - narrow / v_x) / 4

    def matrix_in_frame(self, dims: tuple[int, ...], kept: Sequence[float]) -> np.ndarray:
        return self.frame_matrix(dims[0], kept[0])

    def matrix_in_number_basis(self, dims: tuple[int, ...]) -> np.ndarray:
        return self.number_matrix(dims[0])

    def frame_levels(self, kept: Sequence[float], resolution: Resolution) -> tuple[int, ...]:
        if self.is_coherent:
            return (1,)
        photons = kept[0] * self.fluctuation
        thermal = cutoffs.thermal_levels(self.thermal_ratio(kept[0]), photons, resolution)
        if self.kets is None:
            return (thermal,)
        resolution.admit(max(len(self.kets), thermal))
        populations = self.frame_populations(kept[0])
        core = self.core_populations(kept[0])
        is_superposed = np.count_nonzero(self.kets, axis=0).max() > 1
        faintness = cutoffs.faintness(photons, resolution)

        def cutoff(target: float) -> int:
            for_amplitudes = cutoffs.amplitude_cutoff(core, target) if is_superposed else 0
            return max(cutoffs.population_cutoff(populations, target * faintness), for_amplitudes)

        return (resolution.levels(cutoff, self.top_level),)

    def number_levels(self, resolution: Resolution) -> tuple[int, ...]:
        if self.written is not None:
            return self.written.number_levels(resolution)
        if self.alpha == 0 and self.top_level < math.inf:
            return self.frame_levels([1.0], resolution)
        faintness = cutoffs.faintness(self.photons, resolution)
        reach = self.number_reach(1e-6 * resolution.target * faintness)
        resolution.admit(reach // 4)
        needed = cutoffs.listed_levels(self.number_populations(reach), self.photons, resolution)
        useful = self.photons + _FOCK_REACH * (1 + len(resolution.targets) / 5)
        return (min(needed, math.ceil(useful)),)

    def frame_squeezing(self, transmission: float = 1) -> float:
        narrow, wide = (math.log1p(transmission * excess) for excess in self.excess_variances)
        return (wide - narrow) / 4

    def thermal_ratio(self, transmission: float = 1) -> float:
        """The ratio of successive populations of the frame's Gaussian state."""
        narrow, wide = self.excess_variances
        # V_narrow V_wide − 1 = (1 − Tη) T (narrow + wide) + 4 (Tη)² n̄ (1 + n̄), at the
        # transmission T. In this form it vanishes exactly for a pure state.
        kept = transmission * self.efficiency
        mixedness = (1 - kept) * transmission * (narrow + wide)
        mixedness += 4 * kept**2 * self.nbar * (1 + self.nbar)
        return max(mixedness, 0) / (math.sqrt(1 + mixedness) + 1) ** 2

    def core_populations(self, transmission: float = 1) -> np.ndarray:
        """The populations that the core alone would have after the loss."""
        if self.kets is None:
            return np.ones(1)
        populations = (np.abs(self.kets) ** 2).sum(axis=1)
        return oscillator.thinned(populations, transmission * self.efficiency)

    def frame_populations(self, transmission: float = 1) -> np.ndarray:
        """The populations in the frame; an estimate if the core is squeezed and not Gaussian."""
        core = self.core_populations(transmission)
        ratio = self.thermal_ratio(transmission)
        if ratio == 0:
            return core
        spread = math.ceil(math.log(_LEAST_POPULATION) / math.log(ratio))
        if self.kets is None:
            return (1 - ratio) * ratio ** np.arange(spread + 1)
        levels = spread + math.ceil(len(core) * (1 + 2 * math.sqrt(ratio)) / (1 - ratio))
        return oscillator.amplified(core, ratio, levels)

    def frame_matrix(self, levels: int, transmission: float = 1) -> np.ndarray:
        """The first levels of the density matrix in the frame."""
        kept = transmission * self.efficiency
        if self.kets is None:
            ratio = self.thermal_ratio(transmission)
            return np.diag((1 - ratio) * ratio ** np.arange(levels)).astype(complex)
        if self.r != 0 and kept < 1:
            reach = len(self.kets) + len(self.frame_populations(transmission))
            return oscillator.attenuated_squeezed(self.kets, self.r, self.phi, kept, levels, reach)
        whole = oscillator.attenuated(self.kets @ self.kets.conj().T, (len(self.kets),), 0, kept)
        return np.pad(whole[:levels, :levels], (0, max(levels - len(whole), 0)))

    def number_matrix(self, levels: int) -> np.ndarray:
        """The first levels of the density matrix in the number basis."""
        if self.written is not None:
            return self.written.number_matrix(levels)
        basis, inner = self._in_number_basis(levels)
        return basis @ inner @ basis.conj().T

    def number_populations(self, levels: int) -> np.ndarray:
        basis, inner = self._in_number_basis(levels)
        return ((basis @ inner) * basis.conj()).sum(axis=1).real

    def number_reach(self, weight: float) -> int:
        """A number of levels past which less than ``weight`` of the state lies, in closed form.

        It adds three radii in phase space, each the root of a photon number: that at which the
        Gaussian tail, which falls by wide/(wide + 2) with each level, has reached ``weight``; that
        of the stretched core; and that of the displacement, with the spread of a coherent state.
        """
        if self.written is not None:
            return self.written.number_reach(weight)
        core = 0 if self.kets is None else len(self.kets) - 1
        wide = self.excess_variances[1]
        spread = math.log(weight) / math.log(wide / (wide + 2)) if wide > 0 else 0
        radius = math.sqrt(spread + 2) if spread else 0
        radius += math.sqrt(core * (wide + 1))
        if self.alpha:
            radius += abs(self.alpha) + (0 if wide > 2 else math.sqrt(-math.log(weight) / 2))
        return math.ceil(radius**2 - 1e-9) + 1

    def __repr__(self) -> str:
        core = f"a core of {len(self.kets)} levels" if self.kets is not None else "Gaussian"
        return f"<FieldState: {core}, {self.db:.3g} dB, {self.photons:.4g} photons>"

    def _in_number_basis(self, levels: int) -> tuple[np.ndarray, np.ndarray]:
        inner = self.frame_matrix(len(self.frame_populations()))
        return oscillator.gaussian_unitary(levels, len(inner), *self.frame), inner


def moments(kets: np.ndarray) -> tuple[complex, float, complex]:
    """⟨a⟩, ⟨a†a⟩ and ⟨aa⟩ of ``kets @ kets†``."""
    roots = np.sqrt(np.arange(1, len(kets)))[:, None]
    once = roots * kets[1:]
    twice = roots[:-1] * once[1:]
    return (
        complex(np.vdot(kets[:-1], once)),
        float(np.vdot(once, once).real),
        complex(np.vdot(kets[:-2], twice)),
    )
