"""A pulse: packets, their state, and the channels that they arrive in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import qutip

from .. import _checks, defaults
from .._saved import Fields
from ..errors import LostLightWarning, warn
from ..resolution import FormKind, Resolution
from .cascade import CascadeLadder, cascade_ladders
from .from_qobj import state_from_qobj
from .gaussian import GaussianState
from .hierarchy import FOCK_PHOTONS, HierarchyLadder, fock_ladders, small_ladders, squeezed_ladders
from .joint import JointState
from .ladder import ALL_TIMES, Ladder, Light
from .noise import without_noise
from .overlaps import any_coincide, require_orthogonal, require_own_channels
from .packet import Packet
from .protocol import Basis, PacketsInState, State

_LADDERS = {
    FormKind.SQUEEZED: squeezed_ladders,
    FormKind.FOCK: fock_ladders,
    FormKind.CASCADE: cascade_ladders,
}


@dataclass(frozen=True, init=False, eq=False)
class Pulse(PacketsInState, saved_as="Pulse"):
    """Light in a packet, or in several orthogonal packets with a joint state.

    Parameters
    ----------
    packet
        A packet from :mod:`qutip_sqwp.packets`, or a list of them.
    state
        A state from :mod:`qutip_sqwp.states`, or a ket or density ``Qobj`` in the number basis
        with one mode for each packet.
    channel
        The index into ``L`` of the channel that the packet arrives in, or one for each packet.

    Examples
    --------
    >>> pulse = sqwp.Pulse(sqwp.packets.gaussian(center=5, sigma=1), sqwp.states.squeezed(db=12))
    >>> len(pulse.train(count=3, period=20))
    3
    """

    state: State
    channels: tuple[int, ...]
    packets: tuple[Packet, ...]

    has_moments = True

    def __init__(
        self,
        packet: Packet | Sequence[Packet],
        state: State | qutip.Qobj,
        channel: int | Sequence[int] = 0,
    ) -> None:
        packets, channels = checked_packets("packet", packet, channel)
        state = _checked_state(state, len(packets))
        forms = [form.value for form in FormKind]
        self._load({"packets": packets, "state": state, "channels": channels, "forms": forms})
        require_orthogonal("packet", [self])

    def _fields(self) -> Fields:
        return {**super()._fields(), "forms": tuple(form.value for form in self.forms)}

    def _load(self, fields: Fields) -> None:
        state = fields["state"]
        # The class is frozen, so its attributes are written past the guard.
        vars(self).update(
            fields,
            forms=tuple(map(FormKind, fields["forms"])),
            most_photons=state.most_photons,
            total_photons=state.total_photons,
            is_classical=state.is_coherent,
        )

    @property
    def packet(self) -> Any:
        """The packet, or a tuple of them if there are several."""
        return self.packets[0] if len(self.packets) == 1 else self.packets

    @property
    def channel(self) -> Any:
        """The channel, or a tuple of them if there are several packets."""
        return self.channels[0] if len(self.channels) == 1 else self.channels

    @property
    def brightness(self) -> tuple[float, float]:
        return min(self.state.photons, 1), self.support[1] - self.support[0]

    @property
    def least_error(self) -> float:
        """Terms as large as the photon number cancel in the equation, and leave their rounding."""
        return math.ulp(1) * abs(self.state.frame.alpha) ** 2

    @property
    def cutoff_count(self) -> int:
        return len(self.packets)

    @property
    def displacement(self) -> complex:
        return self.state.displacement

    def undisplaced(self) -> "Pulse":
        return Pulse(self.packets, self.state.undisplaced(), self.channels)

    def as_gaussian(self) -> GaussianState | None:
        return self.state.as_gaussian()

    def gaussian_twin(self) -> GaussianState:
        return self.state.gaussian_twin()

    def beside_others(self) -> Light:
        """A joint state that has no cascade keeps the Fock form, and leaves other light its own."""
        is_few = isinstance(self.state, JointState) and self.total_photons <= FOCK_PHOTONS
        if not (is_few and any_coincide([self])):
            return self
        held = Pulse.__new__(Pulse)
        held._load({**self._fields(), "forms": [FormKind.FOCK.value]})
        return held

    def shifted(self, dt: float) -> "Pulse":
        """The same pulse, ``dt`` later."""
        return Pulse([packet.shifted(dt) for packet in self.packets], self.state, self.channels)

    def train(self, count: int, period: float) -> list["Pulse"]:
        """This pulse and its later copies, ``count`` in all, as a list for ``pulse=``."""
        count = _checks.integer("count", count, 1, defaults.LONGEST_TRAIN)
        period = _checks.positive("period", period)
        return [self.shifted(k * period) for k in range(count)]

    def ladders(self, resolution: Resolution, start: float) -> list[Ladder]:
        small = small_ladders(self, resolution, start)
        return small or _LADDERS[resolution.form](self, resolution, start)

    def ladder_from(self, recipe: Fields) -> Ladder:
        dims = recipe["dims"]
        if "epsilon" in recipe:
            return CascadeLadder(self, dims, ALL_TIMES, recipe["epsilon"])
        return HierarchyLadder(self, dims, ALL_TIMES, Basis(*recipe["basis"]), recipe["weight"].T)

    def lost(self, t: float) -> float:
        return super().lost(t) if self.state.photons else 0.0


# What the solvers take as `pulse`. None stands for vacuum.
Pulses = Light | Sequence[Light | None] | None


def checked_packets(
    name: str, packet: object, channel: object
) -> tuple[tuple[Packet, ...], tuple[int, ...]]:
    """One packet or a list, and the channel of each."""
    packets = tuple(_checks.listed(packet))
    if not packets or not all(isinstance(packet, Packet) for packet in packets):
        raise _checks.wrong_type(name, "a Packet from sqwp.packets, or a list", packet)
    channels = _checks.one_or_each("channel", channel, len(packets), "packet(s)")
    return packets, tuple(_checks.integer("channel", channel) for channel in channels)


def checked_pulses(pulse: object, channels: int) -> tuple[Light, ...]:
    """The argument ``pulse`` as a tuple."""
    pulses = tuple(item for item in _checks.listed(pulse) if item is not None)
    for light in pulses:
        if not isinstance(light, Light):
            raise _checks.wrong_type("pulse", "a Pulse, a source, or a list of them", light)
        _checks.channel("pulse.channel", max(light.channels), channels)
    # Noise adds to whatever else is in its channel.
    if len(lights := without_noise(pulses)) > 1:
        require_orthogonal("pulse", lights, within=False)
        require_own_channels(lights)
    return pulses


def warn_of_lost_light(pulses: Sequence[Light], t0: float, name: str) -> None:
    if (lost := max((pulse.lost(t0) for pulse in pulses), default=0)) > defaults.LOST_LIGHT:
        start = min(pulse.support[0] for pulse in pulses if pulse.lost(t0))
        warn(
            f"{lost:.2%} of a pulse comes before `{name}` = {t0:g} and counts as lost light. "
            f"To include it, start earlier (the light starts at {start:g}) or shift the packet.",
            LostLightWarning,
        )


def _checked_state(state: Any, modes: int) -> State:
    if isinstance(state, qutip.Qobj):
        return state_from_qobj(state, modes)
    if not isinstance(state, State):
        raise _checks.wrong_type("state", "a state from sqwp.states or a Qobj", state)
    if state.modes != modes:
        requirement = f"have one mode for each of the {modes} packet(s)"
        raise ValueError(_checks.must("state", requirement, f"it has {state.modes}"))
    return state
