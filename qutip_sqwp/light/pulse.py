"""A pulse: packets, their state, and the channels that they arrive in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import qutip

from .. import _checks, defaults
from .from_qobj import state_from_qobj
from .joint import JointState, TwoModeSqueezed
from .packet import Packet
from .state import FieldState

State = FieldState | JointState | TwoModeSqueezed


@dataclass(frozen=True, init=False, eq=False)
class Pulse:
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

    packets: tuple[Packet, ...]
    state: State
    channels: tuple[int, ...]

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
        _require_orthogonal("packet", [self])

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

    def shifted(self, dt: float) -> "Pulse":
        """The same pulse, ``dt`` later."""
        return Pulse([packet.shifted(dt) for packet in self.packets], self.state, self.channels)

    def train(self, count: int, period: float) -> list["Pulse"]:
        """This pulse and its later copies, ``count`` in all, as a list for ``pulse=``."""
        period = _checks.positive("period", period)
        return [self.shifted(k * period) for k in range(_checks.integer("count", count, 1))]


# What the solvers take as `pulse`. None stands for vacuum.
Pulses = Pulse | Sequence[Pulse | None] | None


def checked_pulses(pulse: Any, channels: int) -> tuple[Pulse, ...]:
    """The argument ``pulse`` as a tuple."""
    pulses = tuple(each for each in _checks.listed(pulse) if each is not None)
    for each in pulses:
        if not isinstance(each, Pulse):
            raise _checks.wrong_type("pulse", "a Pulse or a list of them", each)
        _checks.channel("pulse.channel", max(each.channels), channels)
    _require_orthogonal("pulse", pulses)
    return pulses


def any_coincide(pulses: Sequence[Pulse]) -> bool:
    """Whether two packets are ever on together in one channel."""
    return any(a.coincidence(b) > defaults.OVERLAP_SLACK for a, b, _ in _neighbours(pulses))


def _checked_state(state: Any, modes: int) -> State:
    if isinstance(state, qutip.Qobj):
        return state_from_qobj(state, modes)
    if not isinstance(state, State):
        raise _checks.wrong_type("state", "a state from sqwp.states or a Qobj", state)
    found = 1 if isinstance(state, FieldState) else state.modes
    if found != modes:
        requirement = f"have one mode for each of the {modes} packet(s)"
        raise ValueError(_checks.must("state", requirement, f"it has {found}"))
    return state


def _require_orthogonal(name: str, pulses: Sequence[Pulse]) -> None:
    for first, second, channel in _neighbours(pulses):
        overlap = abs(first.overlap(second))
        if overlap > defaults.OVERLAP_SLACK:
            found = f"{first} and {second} in channel {channel} have overlap {overlap:.6g}"
            requirement = "have orthogonal packets within each channel"
            raise ValueError(_checks.must(name, requirement, found))


def _neighbours(pulses: Sequence[Pulse]) -> Iterator[tuple[Packet, Packet, int]]:
    """Packets of one channel whose supports meet, found by a sweep to stay linear in a train."""
    arrivals = [
        pair for pulse in pulses for pair in zip(pulse.packets, pulse.channels, strict=True)
    ]
    current: list[tuple[Packet, int]] = []
    for packet, channel in sorted(arrivals, key=lambda arrival: arrival[0].support):
        current = [earlier for earlier in current if earlier[0].support[1] > packet.support[0]]
        yield from ((other, packet, channel) for other, shared in current if shared == channel)
        current.append((packet, channel))
