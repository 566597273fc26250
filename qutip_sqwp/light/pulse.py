"""A pulse: packets, their state, and the channels that they arrive in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip

from .. import _checks, defaults
from .._saved import Fields
from ..errors import LostLightWarning, warn
from ..resolution import Resolution
from .cascade import CascadeLadder, cascade_ladders
from .from_qobj import state_from_qobj
from .hierarchy import HierarchyLadder, fock_ladders, small_ladders, squeezed_ladders
from .ladder import ALL_TIMES, Ladder, Light
from .overlaps import any_coincide, require_orthogonal, require_own_channels
from .packet import Packet
from .protocol import Basis, LightInPackets, State

_LADDERS = {"squeezed": squeezed_ladders, "fock": fock_ladders, "cascade": cascade_ladders}


@dataclass(frozen=True, init=False, eq=False)
class Pulse(LightInPackets, saved_as="Pulse"):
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

    def __init__(
        self,
        packet: Packet | Sequence[Packet],
        state: State | qutip.Qobj,
        channel: int | Sequence[int] = 0,
    ) -> None:
        packets, channels = checked_packets("packet", packet, channel)
        state = _checked_state(state, len(packets))
        self._load({"packets": packets, "state": state, "channels": channels, "forms": self.forms})
        require_orthogonal("packet", [self])

    def _fields(self) -> Fields:
        return {**super()._fields(), "forms": self.forms}

    def _load(self, fields: Fields) -> None:
        state = fields["state"]
        vars(self).update(
            fields,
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
    def support(self) -> tuple[float, float]:
        """From the start of the first packet to the end of the last."""
        starts, ends = zip(*(packet.support for packet in self.packets), strict=True)
        return min(starts), max(ends)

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
        return max(1 - packet.sample(t)[1] for packet in self.packets) * (self.state.photons > 0)

    def bright_times(self, start: float, end: float) -> list[float]:
        return [
            packet.time_at(weight)
            for packet in self.packets
            for weight in np.linspace(packet.remaining(start), packet.remaining(end), 11)[1::2]
        ]


# What the solvers take as `pulse`. None stands for vacuum.
Pulses = Light | Sequence[Light | None] | None


def checked_packets(
    name: str, packet: Any, channel: Any
) -> tuple[tuple[Packet, ...], tuple[int, ...]]:
    """One packet or a list, and the channel of each."""
    packets = tuple(_checks.listed(packet))
    if not packets or not all(isinstance(packet, Packet) for packet in packets):
        raise _checks.wrong_type(name, "a Packet from sqwp.packets, or a list", packet)
    channels = _checks.one_or_each("channel", channel, len(packets), "packet(s)")
    return packets, tuple(_checks.integer("channel", channel) for channel in channels)


def checked_pulses(pulse: Any, channels: int) -> tuple[Light, ...]:
    """The argument ``pulse`` as a tuple."""
    pulses = tuple(item for item in _checks.listed(pulse) if item is not None)
    for light in pulses:
        if not isinstance(light, Light):
            raise _checks.wrong_type("pulse", "a Pulse, a source, or a list of them", light)
        _checks.channel("pulse.channel", max(light.channels), channels)
    if len(pulses) > 1:
        require_orthogonal("pulse", pulses, within=False)
        require_own_channels(pulses)
    return pulses


def has_cascade(pulses: Sequence[Light]) -> bool:
    """Whether `form="cascade"` may be asked."""
    return all("cascade" in light.forms for light in pulses) and not any_coincide(pulses)


def require_form(form: str, pulses: Sequence[Light]) -> None:
    for light in pulses:
        _checks.choice("form", form, ("auto", *light.forms))
    if form == "cascade" and any_coincide(pulses):
        raise ValueError(
            "The cascade needs one packet at a time in each channel, but two in `pulse` are "
            'on together. Use a hierarchy: form="fock", form="squeezed" or form="auto".'
        )


def fixed_levels(n_max: Any, pulses: Sequence[Light]) -> dict[Light, tuple[int, ...]]:
    """The levels for each packet of each pulse, from the argument ``n_max``."""
    count = sum(pulse.cutoff_count for pulse in pulses)
    listed = _checks.one_or_each("n_max", n_max, max(count, 1), "packet(s)")
    levels = iter([_checks.integer("n_max", item) + 1 for item in listed])
    return {pulse: tuple(next(levels) for _ in range(pulse.cutoff_count)) for pulse in pulses}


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
