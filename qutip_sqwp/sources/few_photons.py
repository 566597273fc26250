"""A few photons in any number of packets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, defaults
from .._numerics.scan import SCAN_SAMPLES
from .._saved import Fields
from ..light.gaussian import GaussianState, without_phase
from ..light.ladder import Ladder, Light, LightInPackets
from ..light.packet import Packet
from ..light.pair import Pair, PairLadder, pair_ladders
from ..light.photons import PacketLadder, PhotonStates, product_levels
from ..light.piecewise import PACKET_FIT
from ..light.pulse import checked_packets
from ..resolution import FormKind, Resolution

# Photons in more different packets than this need terabytes.
_MOST_PHOTON_PACKETS = 16
# With more photons than this the terms of the Fock form cancel.
_MOST_FEW_PHOTONS = 20
# The Schmidt modes of a pair on this many times take about ten seconds to find.
_MOST_PAIR_TIMES = 2048


def photons(packets: Packet | Sequence[Packet], *, channel: int | Sequence[int] = 0) -> "Photons":
    """One photon in each packet: B₁†B₂†…|0⟩, normalised.

    The packets need not be orthogonal, so the photons may be partly distinguishable. The ladder has
    2ⁿ states for n different packets, and n + 1 if they are all the same.

    Parameters
    ----------
    packets
        Packets from :mod:`qutip_sqwp.packets`.
    channel
        The index into ``L`` of their channel, or one for each packet.

    Returns
    -------
    source
        For ``pulse=``.

    Examples
    --------
    >>> early, late = sqwp.packets.square(2), sqwp.packets.square(2, start=1)
    >>> G2 = sqwp.field_correlation(qutip.qzero(2), qutip.basis(2, 0), [0, 1.2], [0.5], kind="G2",
    ...                             L=0, pulse=sqwp.sources.photons([early, late]))
    >>> print(f"{G2[1, 0]:.6f} {1 / (1 + 0.5**2):.6f}")
    0.800000 0.800000
    """
    listed, arrivals = checked_packets("packets", packets, channel)
    counts: dict[tuple[Packet, int], int] = {}
    for packet, own in zip(listed, arrivals, strict=True):
        twins = (key for key in counts if key[1] == own and _is_same(key[0], packet))
        key = next(twins, (packet, own))
        counts[key] = counts.get(key, 0) + 1
        if len(counts) > _MOST_PHOTON_PACKETS:
            requirement = f"hold at most {_MOST_PHOTON_PACKETS} different packets"
            found = "it holds more; photons that come one after another are a list of Pulses"
            raise ValueError(_checks.must("packets", requirement, found))
    if len(listed) > _MOST_FEW_PHOTONS:
        requirement = f"hold at most {_MOST_FEW_PHOTONS} photons"
        found = f"it holds {len(listed)}; for many in one packet, use a Pulse with states.fock"
        raise ValueError(_checks.must("packets", requirement, found))
    different, channels = zip(*counts, strict=True)
    return Photons(different, channels, tuple(counts.values()))


def two_photon(
    times: ArrayLike, amplitude: ArrayLike, *, channel: int | Sequence[int] = 0
) -> "TwoPhoton":
    """The pair ∬ ψ(t₁, t₂) b†(t₁) b†(t₂) dt₁ dt₂ |0⟩, normalised.

    ψ is the cubic spline through the samples, and zero outside them. In one channel only its
    symmetric part counts.

    Parameters
    ----------
    times
        Increasing times, which need not be evenly spaced.
    amplitude
        ``amplitude[i, j]`` is ψ(times[i], times[j]).
    channel
        The index into ``L`` of the channel of both photons, or a pair: that of t₁ and that of t₂.

    Returns
    -------
    source
        For ``pulse=``. It has the ``schmidt_number``, 1/Σλ⁴ for the Schmidt amplitudes λ.

    Examples
    --------
    >>> t = np.linspace(-8, 8, 161)
    >>> psi = np.exp(-np.add.outer(t, t) ** 2 / 16 - np.subtract.outer(t, t) ** 2)
    >>> print(f"{sqwp.sources.two_photon(t, psi).schmidt_number:.3f}")
    2.125
    """
    grid = _checks.times("times", times, least=2, strict=True)
    if len(grid) > _MOST_PAIR_TIMES:
        requirement = f"have at most {_MOST_PAIR_TIMES} entries"
        raise ValueError(_checks.must("times", requirement, f"it has {len(grid)}"))
    if np.diff(grid).min() < 1e6 * math.ulp(np.abs(grid).max()):
        found = "two are too close; move the origin of time closer to them"
        raise ValueError(_checks.must("times", "differ by far more than rounding", found))
    psi = _checks.array("amplitude", amplitude, complex)
    if psi.shape != (len(grid),) * 2:
        requirement = f"have the shape {(len(grid),) * 2}, to match `times`"
        raise ValueError(_checks.must("amplitude", requirement, f"its shape is {psi.shape}"))
    arrivals = _checks.one_or_each("channel", channel, 2, "photon(s)")
    channels = tuple(dict.fromkeys(_checks.integer("channel", arrival) for arrival in arrivals))
    if not (peak := np.abs(psi).max()):
        raise ValueError(_checks.must("amplitude", "be nonzero somewhere", "it is all zero"))
    psi = psi / peak if psi.imag.any() else psi.real / peak
    if len(channels) == 1 and np.abs(psi := (psi + psi.T) / 2).max() < defaults.INPUT_SLACK:
        found = "it is antisymmetric, which takes a pair of channels"
        raise ValueError(_checks.must("amplitude", "have a symmetric part in one channel", found))
    return TwoPhoton(Pair(grid, psi, len(channels) == 1), channels)


class FewPhotons(Light):
    """Its ladder needs no cutoff, so it ignores ``n_max``."""

    forms = (FormKind.FOCK,)
    has_moments = True

    @property
    def brightness(self) -> tuple[float, float]:
        return 1, self.support[1] - self.support[0]


@dataclass(frozen=True, eq=False, repr=False)
class Photons(FewPhotons, LightInPackets, saved_as="sources.photons"):
    """``counts`` photons in each of some different packets."""

    packets: tuple[Packet, ...]
    channels: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        vars(self).update(most_photons=sum(self.counts), total_photons=sum(self.counts))

    def ladders(self, resolution: Resolution, start: float) -> list[Ladder]:
        resolution.admit(math.prod(count + 1 for count in self.counts))
        return [PacketLadder(self, self._levels, self.counts, resolution, start, self.counts)]

    def gaussian_twin(self) -> GaussianState:
        levels = self._levels
        size = len(levels.kets)
        lowered = np.array([B.sparse(size) @ levels.kets[:, 0] for B in levels.lowering])
        return without_phase(lowered.conj() @ levels.overlaps @ lowered.T)

    @cached_property
    def _levels(self) -> PhotonStates:
        overlaps = np.eye(len(self.packets), dtype=complex)
        for j, k in zip(*np.triu_indices(len(overlaps), 1), strict=True):
            if self.channels[j] == self.channels[k]:
                overlaps[j, k] = self.packets[j].overlap(self.packets[k])
                overlaps[k, j] = overlaps[j, k].conjugate()
        return product_levels(self.counts, overlaps)

    def __repr__(self) -> str:
        return f"<photons: {sum(self.counts)} in {len(self.packets)} packet(s)>"


@dataclass(frozen=True, eq=False, repr=False)
class TwoPhoton(FewPhotons, saved_as="sources.two_photon"):
    """Two photons in one channel, or one in each of two."""

    _pair: Pair
    channels: tuple[int, ...]
    most_photons = total_photons = 2

    @property
    def schmidt_number(self) -> float:
        return float(1 / np.sum(self._pair.weights**4))

    @property
    def support(self) -> tuple[float, float]:
        return float(self._pair.times[0]), float(self._pair.times[-1])

    @cached_property
    def packets(self) -> tuple[Packet, ...]:  # type: ignore[override]
        """The Schmidt modes that another pulse must be orthogonal to, channel by channel."""
        count = self._pair.rank(defaults.OVERLAP_SLACK)
        sides = range(len(self.channels))
        return tuple(packet for side in sides for packet in self._pair.packets(side, count))

    @property
    def packet_channels(self) -> tuple[int, ...]:
        return tuple(np.repeat(self.channels, self._pair.rank(defaults.OVERLAP_SLACK)).tolist())

    @property
    def time_scale(self) -> float:
        return self._pair.time_scale

    def gaussian_twin(self) -> GaussianState:
        sides = len(self.channels)
        shares = self._pair.weights[: len(self.packets) // sides] ** 2
        return without_phase(np.diag(np.tile(shares, sides) * 2 / sides))

    def corners(self) -> list[list[float]]:
        return [list(self.support), self._pair.mesh.breakpoints[1:-1]]

    def ladders(self, resolution: Resolution, start: float) -> list[Ladder]:
        return pair_ladders(self, self._pair, resolution, start)

    def ladder_from(self, recipe: Fields) -> Ladder:
        bases = [np.eye(recipe["rank"])] * len(self.channels)
        intervals = (0, len(self._pair.times) - 1)
        return PairLadder(self, self._pair, bases, intervals, -math.inf, whole=True)

    def lost(self, t: float) -> float:
        return float(self._pair.passed(t))

    def bright_times(self, start: float, end: float) -> list[float]:
        pair = self._pair
        shares = np.linspace(pair.passed(start), pair.passed(end), 11)[1::2]
        return np.interp(shares, pair.shares, pair.times).clip(start, end).tolist()

    def __repr__(self) -> str:
        return f"<two_photon: Schmidt number {self.schmidt_number:.4g}>"


def _is_same(first: Packet, second: Packet) -> bool:
    """Whether they are equal up to rounding. Their overlap tells only half the digits."""
    if first == second:
        return True
    if first.support != second.support or abs(first.overlap(second) - 1) > defaults.INPUT_SLACK:
        return False
    times = np.linspace(*first.support, SCAN_SAMPLES)
    values = first(times)
    return bool(np.abs(values - second(times)).max() <= PACKET_FIT * np.abs(values).max())
