"""The ladders of the cascade: a source mode emits the pulse, in a co-moving squeezed frame.

A cavity that starts in the state of the pulse, and has the coupling ξ(t)/√w(t) for the weight w
that is still to come, emits exactly that pulse. See Kiilerich and Mølmer, "Input-output theory with
quantum pulses", arXiv:1902.09833. Here the cavity's displacement and squeezing are taken out at
each time, which leaves a nearly thermal state on few levels. ``docs/forms.md`` derives the frame.
"""

import cmath
import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .. import defaults
from .._numerics.entries import ZERO, Entries, monomial
from .._saved import Fields
from ..resolution import Resolution
from . import cutoffs, oscillator
from .cutoffs import SOURCE_LOSS
from .hierarchy import PulseLadder, window
from .ladder import Ladder, ModeFactors, normalised
from .protocol import PacketsInState
from .state import FieldState

# The weights still to come at which the cutoff of a source may change.
_CUTOFF_MARKS = (0.97, 0.85, 0.5, 0.2, 0.1, 0.05, 0.02, 1e-2, 3e-3, 1e-3, 1e-4, 1e-6)
# A new cutoff costs a restart, so it must change the size of the ladder by this factor.
_CUTOFF_CHANGE = 1.2
# Up to this dimension a restart costs more than fewer levels could save.
_SMALL_DIMENSION = 24
# The flux of fewer photons than this is a small population times a large rate, so it gets no cap.
_CAPPED_PHOTONS = 0.15
# With this many photons left the source is drained in normal order, which has no singular rate.
_DRAIN_PHOTONS = 0.04
# A system with at least this many levels gets the normal-ordered tail only if the packet ends
# sharply, and then only once _DRAIN_PHOTONS² photons are left.
_DRAINED_LEVELS = 9


class CascadeLadder(PulseLadder):
    """C = Q + αξ with Q = ξ/√(w + ε) · (cosh s · a − exp(2iφ) sinh s · a†).

    Its Hamiltonian is Im(α*ξ* Q) − i (ds/dt) K. For a squeezed pair, a† is that of the other mode.
    ε is the part of the pulse that is never emitted, which keeps the rate finite.
    """

    radiates = True

    def __init__(
        self,
        pulse: PacketsInState,
        dims: tuple[int, ...],
        window: tuple[float, float],
        epsilon: float,
    ) -> None:
        state = pulse.state
        frame = state.frame
        self._alpha = frame.alpha
        self._squeezed = frame.r != 0
        self._phase = cmath.exp(2j * frame.phi)
        super().__init__(pulse, dims, window, (self._squeezed, self._phase, self._alpha != 0))
        # For each mode those of a and a†; then αξ and ds/dt.
        self.count = 2 * len(dims) + 2
        # Floating point must still resolve the last moments.
        ends = [(packet, packet.support[1]) for packet in pulse.packets]
        least = max(1e3 * math.ulp(end) * abs(packet.sample(end)[0]) ** 2 for packet, end in ends)
        self._epsilon = epsilon and max(epsilon, least)
        if self.size > 1 and self.end >= pulse.support[1]:
            self.shared_error = (self._epsilon - epsilon) * state.photons
        if isinstance(state, FieldState) and state.kets is None and self._squeezed:
            self.mode_phase = cmath.exp(1j * (frame.phi + math.pi / 2))
            self.mode_photons = state.fluctuation

    def fields(self) -> list[Entries]:
        drive = monomial(self.dims).times(self.count - 1) if self._alpha else ZERO
        return [Entries.join([self._emitted(mode), drive]) for mode in range(len(self.dims))]

    def hamiltonian(self) -> Entries:
        parts = []
        if self._squeezed:
            pair = monomial(self.dims, (0, -1), (len(self.dims) - 1, -1))
            parts.append(pair.scaled(len(self.dims) / self._phase).times(self.count))
        if self._alpha:
            parts.append(monomial(self.dims).times(self.count - 1).dag_times(self._emitted(0)))
        return Entries.join(parts).imaginary_part()

    def coefficients(self, t: float, round_off: float = 0.0) -> list[complex]:
        samples = [packet.sample(t, round_off) for packet in self.light.packets]
        s, speed = self._frame(samples)
        values: list[complex] = []
        for sample in samples:
            coupling = self._coupling(*sample)
            values += (coupling * math.cosh(s), coupling * math.sinh(s))
        return [*values, self._alpha * samples[0][0], speed]

    def unit_coefficients(self, t: float) -> list[complex]:
        sample = self.light.packets[0].sample(t)
        s, _ = self._frame([sample])
        coupling = self._coupling(1, sample[1])
        return [coupling * math.cosh(s), coupling * math.sinh(s), self._alpha, 0]

    def mode_factors(self, t: float, round_off: float) -> ModeFactors:
        state = self.light.state
        assert isinstance(state, FieldState) and self.mode_phase
        sample = amplitude, remaining = self.light.packets[0].sample(t, round_off)
        s, speed = self._frame([sample])
        cosh = math.cosh(s)
        sinh = math.sinh(s)
        kappa = 0.0
        if s and remaining * state.fluctuation > _CAPPED_PHOTONS:
            # √(V_x V_p), since exp(2s) = √(V_p/V_x).
            kappa = (1 + remaining * state.excess_variances[0]) * (cosh + sinh) ** 2
        coupling = self.mode_phase * self._coupling(amplitude, remaining)
        return ModeFactors(coupling, self._alpha * amplitude, cosh, sinh, speed, kappa)

    def initial(self, t: float) -> np.ndarray:
        kept = [(w + self._epsilon) / (1 + self._epsilon) for w in self._remaining(t)]
        return normalised(self.light.state.matrix_in_frame(self.dims, kept))

    def recipe(self) -> Fields:
        return {"dims": self.dims, "epsilon": self._epsilon}

    def longest_step(self, t: float) -> float:
        """At a sharp end the flux is a vanishing population times a diverging rate.

        The error control would leave noise in that population; steps this short damp it.
        """
        rate = 0.0
        if self._epsilon:
            for packet, levels in zip(self.light.packets, self.dims, strict=True):
                loss = abs(self._coupling(*packet.sample(t))) ** 2
                if loss * packet.time_scale > 20:
                    rate += loss * max(levels / 3, 3)
        return 1 / rate if rate else math.inf

    def angle(self, start: float, end: float) -> float:
        """The photons in the interval, plus the e-folds by which it drains the source."""
        total = super().angle(start, end)
        photons = self.light.state.photons
        if self.size > 1:
            for before, after in zip(self._remaining(start), self._remaining(end), strict=True):
                # The last e-folds are seldom occupied, and may be longer.
                weight = min(max((before * (photons + 1)) ** (1 / 3), 0.2), 1)
                total += weight * math.log((before + self._epsilon) / (after + self._epsilon))
        return total

    def is_drained(self, t: float) -> bool:
        return max(self._remaining(t)) < max(1e-2 * self._epsilon, defaults.PACKET_TAIL)

    def _emitted(self, mode: int) -> Entries:
        """Q."""
        partner = len(self.dims) - 1 - mode
        raising = monomial(self.dims, (partner, 1)).scaled(-self._phase if self._squeezed else 0)
        lowering = monomial(self.dims, (mode, -1))
        return Entries.join([lowering.times(1 + 2 * mode), raising.times(2 + 2 * mode)])

    def _remaining(self, t: float) -> list[float]:
        return [min(packet.sample(t)[1], 1.0) for packet in self.light.packets]

    def _coupling(self, amplitude: complex, remaining: float) -> complex:
        # A coherent pulse has no ladder to drain, and so no ε.
        if self.size == 1:
            return 0
        return amplitude / math.sqrt(
            max(remaining + self._epsilon, abs(amplitude) ** 2 / self.most_rate)
        )

    def _frame(self, samples: Sequence[tuple[complex, float]]) -> tuple[float, float]:
        """s and ds/dt, from each packet's amplitude and remaining weight."""
        if not self._squeezed:
            return 0.0, 0.0
        whole = 1 + self._epsilon
        kept = []
        losses = []
        for amplitude, remaining in samples:
            kept.append((remaining + self._epsilon) / whole)
            losses.append(abs(amplitude) ** 2 / whole)
        return self.light.state.frame_motion(kept, losses)


class Drain(PulseLadder):
    """The last light of a source, from the time when it holds the part ``kept`` of the packet.

    Here the source's own decay is taken out of the state, which leaves C = ξ (a/√kept + α) in
    the number basis. No rate is singular, and no ε is needed. With many photons the terms would
    cancel as in the Fock hierarchy, so it serves only the end of a pulse.
    """

    count = 2

    def __init__(self, pulse: PacketsInState, resolution: Resolution, start: float) -> None:
        assert isinstance(pulse.state, FieldState)
        self._state = pulse.state
        self._kept = min(max(pulse.packets[0].remaining(start), defaults.PACKET_TAIL), 1)
        levels = _drain_levels(self._state, self._kept, resolution)
        super().__init__(pulse, (levels,), (start, pulse.support[1]), self._state.alpha != 0)

    def fields(self) -> list[Entries]:
        drive = monomial(self.dims).times(2) if self._state.alpha else ZERO
        return [Entries.join([monomial(self.dims, (0, -1)).times(1), drive])]

    def coefficients(self, t: float, round_off: float = 0.0) -> list[complex]:
        amplitude = self.light.packets[0].sample(t)[0]
        return [amplitude / math.sqrt(self._kept), amplitude * self._state.alpha]

    def unit_coefficients(self, t: float) -> list[complex]:
        return [1 / math.sqrt(self._kept), self._state.alpha]

    def initial(self, t: float) -> np.ndarray:
        inner = self._state.frame_matrix(2 * self.size, self._kept)
        unitary = self._unsqueeze(len(inner))
        return normalised(unitary @ inner @ unitary.conj().T)

    def inherit(self, previous: Ladder) -> np.ndarray:
        return self._unsqueeze(previous.size)

    def _unsqueeze(self, levels: int) -> np.ndarray:
        frame = (0, self._state.frame_squeezing(self._kept), self._state.phi)
        return oscillator.gaussian_unitary(self.size, levels, *frame)


def _drain_levels(state: FieldState, kept: float, resolution: Resolution) -> int:
    """The levels that a nearly drained source needs once its frame is no longer squeezed."""
    if state.r == 0:
        return state.frame_levels([kept], resolution)[0]
    in_frame = state.frame_populations(kept)
    negligible = 1e-6 * resolution.target * kept * resolution.floor
    in_frame = in_frame[: cutoffs.population_cutoff(in_frame, negligible) + 1]
    frame = (0, state.frame_squeezing(kept), state.phi)
    unitary = oscillator.gaussian_unitary(2 * len(in_frame) + 20, len(in_frame), *frame)
    populations = np.abs(unitary) ** 2 @ in_frame
    return cutoffs.listed_levels(populations, kept * state.fluctuation, resolution)


def cascade_ladders(pulse: PacketsInState, resolution: Resolution, start: float) -> list[Ladder]:
    """As the source fills and drains its cutoff follows, and its last light needs no ε."""
    state = pulse.state
    end = pulse.support[1]
    loss = min(SOURCE_LOSS * math.sqrt(resolution.target), resolution.target / 10)
    epsilon = resolution.epsilon or max(loss / max(state.photons, 1), 1e-14)
    if pulse in resolution.fixed or resolution.whole or not resolution.varying:
        dims = resolution.fixed.get(pulse) or _widest(
            [levels for *_, levels in _parts(pulse, resolution, start, end)]
        )
        resolution.admit(math.prod(dims))
        return [CascadeLadder(pulse, dims, window(pulse, resolution, start), epsilon)]
    if not isinstance(state, FieldState):
        parts = _parts(pulse, resolution, start, end)
        return [CascadeLadder(pulse, dims, (a, b), epsilon) for a, b, dims in parts]
    if state.is_coherent:
        return [CascadeLadder(pulse, (1,), (start, end), 0)]
    # A drain's state has no low rank, which costs a large system more than a soft end does.
    is_large = resolution.system_size >= _DRAINED_LEVELS
    if is_large and not resolution.keeps_tail and end not in pulse.packets[0].corners()[0]:
        parts = _parts(pulse, resolution, start, end)
        return [CascadeLadder(pulse, dims, (a, b), epsilon) for a, b, dims in parts]
    left = _DRAIN_PHOTONS**2 if is_large else _DRAIN_PHOTONS
    switch = max(pulse.packets[0].time_at(left / state.fluctuation), start)
    parts = _parts(pulse, resolution, start, switch) if switch > start else []
    sources = [CascadeLadder(pulse, dims, (a, b), 0) for a, b, dims in parts]
    return [*sources, Drain(pulse, resolution, switch)]


def _widest(choices: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(max(levels) for levels in zip(*choices, strict=True))


def _parts(
    pulse: PacketsInState, resolution: Resolution, start: float, end: float
) -> list[tuple[float, float, tuple[int, ...]]]:
    """Intervals from ``start`` to ``end``, each with the levels that it needs."""
    marks = {packet.time_at(w) for packet in pulse.packets for w in _CUTOFF_MARKS}
    needs = []
    for t in [start, *sorted(t for t in marks if start < t < end), end]:
        kept = [min(packet.sample(t)[1], 1.0) for packet in pulse.packets]
        needs.append((t, pulse.state.frame_levels(kept, resolution)))
    parts: list[tuple[float, float, tuple[int, ...]]] = []
    for (left, before), (right, after) in pairwise(needs):
        dims = _widest([before, after])
        resolution.admit(math.prod(dims))
        if parts:
            merged = _widest([dims, parts[-1][2]])
            smaller = min(math.prod(dims), math.prod(parts[-1][2]))
            is_small = resolution.system_size * math.prod(merged) <= _SMALL_DIMENSION
            if is_small or math.prod(merged) < _CUTOFF_CHANGE * smaller:
                left = parts.pop()[0]
                dims = merged
        parts.append((left, right, dims))
    return parts
