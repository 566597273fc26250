"""The ladders of the cascade: a source mode that emits the pulse, in a co-moving squeezed frame."""

import cmath
import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..light import oscillator
from ..light.joint import JointState, TwoModeSqueezed
from ..light.pulse import Pulse
from ..light.state import FieldState
from .algebra import monomial
from .hierarchy import normalised
from .ladder import Ladder, Sample, Term


class Source(Ladder):
    """C = Q + αξ with Q = ξ/√(w + ε) · (cosh s · a − exp(2iφ) sinh s · a†).

    Its own drift is −½Q†Q − α*ξ*Q − ½|αξ|² − (ds/dt) K. For a squeezed pair, a† is that of the
    other mode.
    """

    radiates = True

    def __init__(self, pulse: Pulse, dims: tuple[int, ...], epsilon: float) -> None:
        state = pulse.state
        self._alpha = state.alpha if isinstance(state, FieldState) else 0
        self._squeezed = not isinstance(state, JointState) and state.r != 0
        self._phase = 1 if isinstance(state, JointState) else cmath.exp(2j * state.phi)
        self.epsilon = epsilon
        super().__init__(pulse, dims, (self._squeezed, self._alpha != 0))

    def terms(self) -> list[Term]:
        terms = []
        for mode in range(len(self.dims)):
            partner = len(self.dims) - 1 - mode
            a, a_dag, b, b_dag = (mode, -1), (mode, 1), (partner, -1), (partner, 1)
            field, drift = [[a]], [[a_dag, a]]
            if self._squeezed:
                field += [[b_dag]]
                drift += [[b, b_dag], [a_dag, b_dag], [b, a]]
            if self._alpha:
                drift += [*field, []]
                field += [[]]
            terms += [Term(mode, monomial(self.dims, *factors)) for factors in field]
            terms += [Term(None, monomial(self.dims, *factors)) for factors in drift]
        return terms

    def coefficients(self, samples: Sequence[Sample]) -> list[complex]:
        s, speed = self.frame(samples)
        cosh, sinh = math.cosh(s), math.sinh(s)
        values: list[complex] = []
        for amplitude, remaining in samples:
            # A coherent pulse has no ladder to drain, and so no ε.
            coupling = amplitude / math.sqrt(remaining + self.epsilon) if self.size > 1 else 0
            rate = abs(coupling) ** 2 / 2
            field, drift = [coupling * cosh], [-rate * cosh * cosh + 0j]
            if self._squeezed:
                field.append(-coupling * sinh * self._phase)
                pair = rate * cosh * sinh
                drift += [
                    -rate * sinh * sinh,
                    (pair + speed / 2) * self._phase,
                    (pair - speed / 2) / self._phase,
                ]
            if self._alpha:
                drive = self._alpha * amplitude
                drift += [-drive.conjugate() * part for part in field] + [-(abs(drive) ** 2) / 2]
                field.append(drive)
            values += field + drift
        return values

    def initial(self, t: float) -> np.ndarray:
        state, kept = self.pulse.state, self.kept(t)
        if isinstance(state, FieldState):
            return normalised(state.frame_matrix(self.dims[0], kept[0]))
        if isinstance(state, JointState):
            return normalised(state.number_matrix(self.dims, kept))
        pairs = zip(state.thermal_ratios(*kept), self.dims, strict=True)
        populations = reduce(np.kron, [ratio ** np.arange(levels) for ratio, levels in pairs])
        return normalised(np.diag(populations).astype(complex))

    def kept(self, t: float) -> tuple[float, ...]:
        """The part of each packet that the source still holds."""
        return tuple((w + self.epsilon) / (1 + self.epsilon) for w in self.remaining(t))

    def frame(self, samples: Sequence[Sample]) -> tuple[float, float]:
        """s and ds/dt."""
        if not self._squeezed:
            return 0.0, 0.0
        state, epsilon = self.pulse.state, self.epsilon
        if isinstance(state, FieldState):
            (amplitude, remaining), (narrow, wide) = samples[0], state.excess_variances
            kept = (remaining + epsilon) / (1 + epsilon)
            v_x, v_p = 1 + kept * narrow, 1 + kept * wide
            loss = abs(amplitude) ** 2 / (1 + epsilon)
            return math.log(v_p / v_x) / 4, -loss * (wide / v_p - narrow / v_x) / 4
        assert isinstance(state, TwoModeSqueezed)
        (w_1, loss_1), (w_2, loss_2) = (
            ((w + epsilon) / (1 + epsilon), abs(xi) ** 2 / (1 + epsilon)) for xi, w in samples
        )
        number = state.photons / 2
        total = 1 + (w_1 + w_2) * number
        tanh = math.sqrt(w_1 * w_2) * math.sinh(2 * state.r) / total
        growth = number * (loss_1 + loss_2) / total - (loss_1 / w_1 + loss_2 / w_2) / 2
        return math.atanh(tanh) / 2, tanh * growth / (2 * (1 - tanh**2))


class Drain(Ladder):
    """The last light of a source, from the time when it holds the part ``kept`` of the packet.

    Here the source's own decay is taken out of the state, which leaves C = ξ (a/√kept + α) in
    the number basis. No rate is singular, and no ε is needed. With many photons the terms would
    cancel as in the Fock hierarchy, so it serves only the end of a pulse.
    """

    def __init__(self, pulse: Pulse, levels: int, kept: float) -> None:
        assert isinstance(pulse.state, FieldState)
        self._state, self._kept = pulse.state, kept
        super().__init__(pulse, (levels,), None)

    def terms(self) -> list[Term]:
        return [Term(0, monomial(self.dims, (0, -1))), Term(0, monomial(self.dims))]

    def coefficients(self, samples: Sequence[Sample]) -> list[complex]:
        amplitude = samples[0][0]
        return [amplitude / math.sqrt(self._kept), amplitude * self._state.alpha]

    def initial(self, t: float) -> np.ndarray:
        inner = self._state.frame_matrix(2 * self.size, self._kept)
        unitary = self._unsqueeze(len(inner))
        return normalised(unitary @ inner @ unitary.conj().T)

    def inherit(self, previous: Ladder) -> np.ndarray:
        return self._unsqueeze(previous.size)

    def _unsqueeze(self, levels: int) -> np.ndarray:
        frame = (0, self._state.frame_squeezing(self._kept), self._state.phi)
        return oscillator.gaussian_unitary(self.size, levels, *frame)
