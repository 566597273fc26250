"""The cascade: a source mode emits the pulse into the system."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo

from .. import _checks, defaults
from ..light.from_qobj import factor
from ..light.pulse import Pulse, any_coincide
from ..light.state import FieldState
from . import cutoffs
from .form import Form, lost_light
from .ladder import Ladder, Leg, Resolution
from .source import Drain, Source

# The weights still to come at which the cutoff may change.
_MARKS = (0.97, 0.85, 0.5, 0.2, 0.1, 0.05, 0.02, 1e-2, 3e-3, 1e-3, 1e-4, 1e-6)
# A new leg costs a restart, so it must change the size of the ladder by this factor.
_WORTHWHILE = 1.2


class Cascade(Form):
    """A source mode emits the pulse, described in a frame that follows its squeezing.

    See :class:`Form` for the other arguments. This is a Lindblad equation at every cutoff, so its
    states stay physical, and stock ``qutip.smesolve``, ``ssesolve`` and ``mcsolve`` run it. It
    converges for any squeezing. It needs one packet at a time in each channel.

    Parameters
    ----------
    epsilon
        A loss on the pulse that keeps the source's rate finite at the end of a packet.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.square(4), sqwp.states.squeezed(db=6))
    >>> form = sqwp.Cascade(qutip.sigmax(), qutip.sigmam(), pulse, n_max=8)
    >>> form.initial_state(qutip.basis(2, 1)).isket, form.H.dims
    (True, [[2, 9], [2, 9]])
    """

    name = "cascade"
    converges_steadily = True

    def __init__(
        self,
        H: Any,
        L: Any,
        pulse: Any,
        *,
        epsilon: float = defaults.CASCADE_EPSILON,
        **keywords: Any,
    ) -> None:
        self._epsilon = _checks.positive("epsilon", epsilon)
        super().__init__(H, L, pulse, **keywords)

    @cached_property
    def H(self) -> QobjEvo:
        """The Hamiltonian of system and source."""
        return self._view.hamiltonian()

    @property
    def sc_ops(self) -> list[QobjEvo]:
        """The output field of each channel: the collapse operators that a detector sees."""
        return self._view.outputs()

    @property
    def c_ops(self) -> list[QobjEvo]:
        """The extra collapse operators, and any superoperator, on the larger space."""
        system = self._view.system
        return [*system.c_ops, *([] if system.superoperator is None else [system.superoperator])]

    def initial_state(self, rho0: Qobj, t0: float = 0) -> Qobj:
        """The state of system and source at ``t0``. It is a ket if ``rho0`` and the light are.

        Light that is lost before ``t0`` makes the state mixed. If it is too little to warn of, as
        in the tail of a Gaussian, the ket ignores that; a density matrix ``rho0`` keeps it.
        """
        state, ladders = super().initial_state(rho0, t0), self._stage.ladders
        if not rho0.isket:
            return state
        whole = lost_light([ladder.pulse for ladder in ladders], t0) <= defaults.LOST_LIGHT
        sources = [factor(ladder.initial(-math.inf if whole else t0)) for ladder in ladders]
        if any(source.shape[1] > 1 for source in sources):
            return state
        ket = factor(state.full())[:, -1]
        ket /= np.linalg.norm(ket) * np.exp(1j * np.angle(ket[np.abs(ket).argmax()]))
        return Qobj(ket, dims=[state.dims[0], [1] * len(state.dims[0])])

    @classmethod
    def require_applicable(cls, pulses: Sequence[Pulse]) -> None:
        if any_coincide(pulses):
            raise ValueError(
                "The cascade needs one packet at a time in each channel, but two in `pulse` are "
                'on together. Use a hierarchy: form="fock", form="squeezed" or form="auto".'
            )

    @classmethod
    def levels(cls, pulse: Pulse, resolution: Resolution, start: float) -> tuple[int, ...]:
        times = _marks(pulse, start, pulse.support[1])
        return _widest([_levels_at(pulse, t, resolution) for t in times])

    @classmethod
    def ladder(cls, pulse: Pulse, dims: tuple[int, ...], target: float) -> Ladder:
        return _source(
            pulse, dims, min(target / 3, defaults.CASCADE_EPSILON) / max(pulse.state.photons, 1)
        )

    @classmethod
    def legs(cls, pulse: Pulse, resolution: Resolution, start: float) -> list[Leg]:
        """As the source fills and drains its cutoff follows, and its last light needs no ε."""
        state, end = pulse.state, pulse.support[1]
        if pulse in resolution.fixed or not resolution.varying:
            return super().legs(pulse, resolution, start)
        if not isinstance(state, FieldState):
            parts = _parts(pulse, resolution, start, end)
            return [Leg(a, b, cls.ladder(pulse, dims, resolution.target)) for a, b, dims in parts]
        if state.is_coherent:
            return [Leg(start, end, Source(pulse, (1,), 0))]
        switch = max(pulse.packet.time_at(defaults.DRAIN_PHOTONS / state.fluctuation), start)
        parts = _parts(pulse, resolution, start, switch) if switch > start else []
        kept = min(max(pulse.packet.remaining(switch), defaults.PACKET_TAIL), 1)
        drain = Drain(pulse, cutoffs.drain_levels(state, kept, resolution), kept)
        legs = [Leg(a, b, Source(pulse, dims, 0)) for a, b, dims in parts]
        return [*legs, Leg(switch, end, drain)]

    def _own_ladder(self, pulse: Pulse, dims: tuple[int, ...]) -> Ladder:
        return _source(pulse, dims, self._epsilon)


def _source(pulse: Pulse, dims: tuple[int, ...], epsilon: float) -> Source:
    """A source whose last moments floating point can still resolve."""
    ends = [(packet, packet.support[1]) for packet in pulse.packets]
    least = max(1e3 * math.ulp(end) * abs(packet.sample(end)[0]) ** 2 for packet, end in ends)
    return Source(pulse, dims, max(epsilon, least, 1e-14))


def _marks(pulse: Pulse, start: float, end: float) -> list[float]:
    marks = {packet.time_at(weight) for packet in pulse.packets for weight in _MARKS}
    return [start, *sorted(t for t in marks if start < t < end), end]


def _levels_at(pulse: Pulse, t: float, resolution: Resolution) -> tuple[int, ...]:
    kept = [min(packet.sample(t)[1], 1.0) for packet in pulse.packets]
    return cutoffs.frame_levels(pulse.state, kept, resolution)


def _widest(choices: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(max(levels) for levels in zip(*choices, strict=True))


def _parts(
    pulse: Pulse, resolution: Resolution, start: float, end: float
) -> list[tuple[float, float, tuple[int, ...]]]:
    """Intervals from ``start`` to ``end``, each with the levels that it needs."""
    needs = [(t, _levels_at(pulse, t, resolution)) for t in _marks(pulse, start, end)]
    parts: list[tuple[float, float, tuple[int, ...]]] = []
    for (left, before), (right, after) in pairwise(needs):
        dims = _widest([before, after])
        resolution.admit(math.prod(dims))
        if parts:
            merged = _widest([dims, parts[-1][2]])
            if math.prod(merged) < _WORTHWHILE * min(math.prod(dims), math.prod(parts[-1][2])):
                left, dims = parts.pop()[0], merged
        parts.append((left, right, dims))
    return parts
