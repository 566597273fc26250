"""A pulse: packets, their state, and the channels that they arrive in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip

from .. import _checks, defaults
from ..errors import LostLightWarning, warn
from ..resolution import Resolution
from .cascade import cascade_ladders
from .from_qobj import state_from_qobj
from .hierarchy import fock_ladders, small_ladders, squeezed_ladders
from .joint import State
from .ladder import Ladder, Light
from .packet import Packet

_LADDERS = {"squeezed": squeezed_ladders, "fock": fock_ladders, "cascade": cascade_ladders}


@dataclass(frozen=True, init=False, eq=False)
class Pulse(Light):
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
        packets = tuple(packet) if isinstance(packet, list | tuple) else (packet,)
        if not packets or not all(isinstance(each, Packet) for each in packets):
            raise _checks.wrong_type("packet", "a Packet from sqwp.packets, or a list", packet)
        channels = channel if isinstance(channel, list | tuple) else [channel] * len(packets)
        if len(channels) != len(packets):
            requirement = f"have one entry for each of the {len(packets)} packet(s)"
            raise ValueError(_checks.must("channel", requirement, f"it has {len(channels)}"))
        object.__setattr__(self, "packets", packets)
        object.__setattr__(self, "state", _checked_state(state, len(packets)))
        object.__setattr__(self, "channels", tuple(_checks.integer("channel", c) for c in channels))
        object.__setattr__(self, "most_photons", self.state.most_photons)
        total = getattr(self.state, "total_photons", self.most_photons)
        object.__setattr__(self, "total_photons", total)
        object.__setattr__(self, "is_classical", getattr(self.state, "is_coherent", False))
        _require_orthogonal("packet", _neighbours([self]))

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


def checked_pulses(pulse: Any, channels: int) -> tuple[Light, ...]:
    """The argument ``pulse`` as a tuple."""
    pulses = tuple(each for each in _checks.listed(pulse) if each is not None)
    for each in pulses:
        if not isinstance(each, Light):
            raise _checks.wrong_type("pulse", "a Pulse or a list of them", each)
        _checks.channel("pulse.channel", max(each.channels), channels)
    if len(pulses) > 1:
        _require_orthogonal("pulse", _neighbours(pulses, within=False))
    return pulses


def any_coincide(pulses: Sequence[Light]) -> bool:
    """Whether two packets that a cascade would emit are ever on together in one channel."""
    pulses = [each for each in pulses if "cascade" in each.forms]
    return any(a.coincidence(b) > defaults.OVERLAP_SLACK for a, b, _ in _neighbours(pulses))


def has_cascade(pulses: Sequence[Light]) -> bool:
    """Whether `form="cascade"` may be asked."""
    return all("cascade" in each.forms for each in pulses) and not any_coincide(pulses)


def require_form(form: str, pulses: Sequence[Light]) -> None:
    for each in pulses:
        _checks.choice("form", form, ("auto", *each.forms))
    if form == "cascade" and any_coincide(pulses):
        raise ValueError(
            "The cascade needs one packet at a time in each channel, but two in `pulse` are "
            'on together. Use a hierarchy: form="fock", form="squeezed" or form="auto".'
        )


def fixed_levels(n_max: Any, pulses: Sequence[Light]) -> dict[Light, tuple[int, ...]]:
    """The levels for each packet of each pulse, from the argument ``n_max``."""
    count = sum(pulse.cutoff_count for pulse in pulses)
    listed = n_max if isinstance(n_max, list | tuple) else [n_max] * max(count, 1)
    if len(listed) != max(count, 1):
        requirement = f"be one number, or one for each of the {count} packet(s)"
        raise ValueError(_checks.must("n_max", requirement, f"it has {len(listed)}"))
    levels = iter([_checks.integer("n_max", each) + 1 for each in listed])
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


def _require_orthogonal(name: str, pairs: Iterator[tuple[Packet, Packet, int]]) -> None:
    for first, second, channel in pairs:
        overlap = abs(first.overlap(second))
        if overlap > defaults.OVERLAP_SLACK:
            found = f"{first} and {second} in channel {channel} have overlap {overlap:.6g}"
            requirement = "have orthogonal packets within each channel"
            raise ValueError(_checks.must(name, requirement, found))


def _neighbours(
    pulses: Sequence[Light], within: bool = True
) -> Iterator[tuple[Packet, Packet, int]]:
    """Packets of one channel whose supports meet, found by a sweep to stay linear in a train.

    ``within`` includes two packets of the same light.
    """
    arrivals = [
        (packet, channel, owner)
        for owner, pulse in enumerate(pulses)
        for packet, channel in zip(pulse.packets, pulse.packet_channels, strict=False)
    ]
    current: list[tuple[Packet, int, int]] = []
    for packet, channel, owner in sorted(arrivals, key=lambda arrival: arrival[0].support):
        current = [earlier for earlier in current if earlier[0].support[1] > packet.support[0]]
        for other, shared, its_owner in current:
            if shared == channel and (within or its_owner != owner):
                yield other, packet, channel
        current.append((packet, channel, owner))
