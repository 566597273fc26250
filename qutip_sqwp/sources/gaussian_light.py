"""Gaussian light in any number of packets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import defaults
from .._numerics.polynomials import PiecewisePolynomial, gauss_points
from .._saved import Fields
from ..errors import SizeLimitError
from ..light import expansion
from ..light.cutoffs import SOURCE_LOSS
from ..light.gaussian import GaussianState
from ..light.ladder import ALL_TIMES, Ladder, LightInPackets
from ..light.overlaps import require_orthogonal
from ..light.packet import Packet
from ..light.pulse import checked_packets
from ..light.quadratic import within_budget
from ..resolution import Resolution
from . import covariance
from .schmidt import Decomposition
from .schmidt_ladder import BUDGET_MARGIN, SchmidtLadder, SchmidtModes, schmidt_ladders

# The coefficients of a Gaussian source are fitted to this many times the run's target.
_SCHMIDT_FIT = 3.0
# A source starts mixed if that takes at most this memory at a rough budget: 300 states.
_MIXED_MEMORY = 512 * 300**2
# The weakest Schmidt mode that is kept, relative to the strongest. Weaker ones drown in rounding.
_SCHMIDT_WEAKEST = 2e-9
# The error that the modes which are never kept may leave.
_SCHMIDT_ERROR = 2e-9


def gaussian(
    packets: Sequence[Packet], N: ArrayLike, M: ArrayLike, *, channel: int | Sequence[int] = 0
) -> "Gaussian":
    """The Gaussian state of orthonormal packets with the given moments, pure or mixed.

    Parameters
    ----------
    packets : list of Packet
        The modes Bₖ. Those of one channel must be orthogonal.
    N, M : array_like
        The square matrices N[j, k] = ⟨Bⱼ†Bₖ⟩ and M[j, k] = ⟨BⱼBₖ⟩.
    channel : int or list of int
        The index into ``L`` of the channel of all packets, or of each.

    Returns
    -------
    Gaussian
        A source for ``pulse=``, with ``packets``, ``N``, ``M`` and ``photons``.

    Examples
    --------
    >>> packets = [sqwp.packets.hermite_gauss(k, center=0, sigma=1) for k in range(3)]
    >>> r = np.array([0.6, 0.3, 0.1])
    >>> N, M = np.diag(np.sinh(r) ** 2), np.diag(-np.sinh(2 * r) / 2)
    >>> light = sqwp.sources.gaussian(packets, N, M)
    >>> print(f"{light.photons:.4f}")
    0.5081
    """
    listed, channels = checked_packets("packets", packets, channel)
    excess = covariance.checked(N, M, len(listed))
    efficiency = covariance.common_efficiency(excess)
    ones = np.ones(len(listed))
    light = Gaussian(listed, channels, excess / efficiency, efficiency * ones, 0j * ones)
    require_orthogonal("packets", [light])
    return light


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(LightInPackets, saved_as="sources.gaussian"):
    """See :func:`gaussian`. Each packet meets a loss and then a displacement."""

    packets: tuple[Packet, ...] = field()
    arrivals: tuple[int, ...]
    # The covariance of (x₁ … x_K, p₁ … p_K) before the loss, less that of vacuum.
    excess: np.ndarray
    efficiencies: np.ndarray
    alphas: np.ndarray

    has_moments = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "channels", tuple(sorted(set(self.arrivals))))
        object.__setattr__(self, "is_classical", not self.excess.any())
        for array in (self.excess, self.efficiencies, self.alphas):
            array.flags.writeable = False

    @property
    def N(self) -> np.ndarray:
        """⟨Bⱼ†Bₖ⟩, without any displacement."""
        return covariance.moments(self.excess, self.efficiencies)[0]

    @property
    def M(self) -> np.ndarray:
        """⟨BⱼBₖ⟩, without any displacement."""
        return covariance.moments(self.excess, self.efficiencies)[1]

    @cached_property
    def photons(self) -> float:
        """The mean photon number of all the packets together."""
        return float(self.N.trace().real + np.vdot(self.alphas, self.alphas).real)

    @property
    def packet_channels(self) -> tuple[int, ...]:
        return self.arrivals

    @cached_property
    def time_scale(self) -> float:
        return super().time_scale

    @cached_property
    def brightness(self) -> tuple[float, float]:
        times, arrived = self._arrived
        first, last = np.interp([1e-9, 1 - 1e-9], arrived, times) if self.photons else self.support
        return min(self.photons, 1), float(last - first)

    @property
    def least_error(self) -> float:
        return math.ulp(1) * self.photons + (0 if self.is_classical else _SCHMIDT_ERROR)

    def as_gaussian(self) -> GaussianState:
        return GaussianState(self.excess, self.efficiencies, self.alphas)

    def lost(self, t: float) -> float:
        return float(np.interp(t, *self._arrived))

    def bright_times(self, start: float, end: float) -> list[float]:
        times, arrived = self._arrived
        shares = np.linspace(self.lost(start), self.lost(end), 11)[1::2]
        return list(np.interp(shares, arrived, times).clip(start, end))

    def ladders(self, resolution: Resolution, start: float) -> list[Ladder]:
        target = defaults.TOL / 10 if self in resolution.fixed else resolution.target
        contrast = self._contrast(resolution)
        key = (min(target, resolution.target) * contrast, resolution.epsilon)
        if key not in self._found:
            self._found[key] = self._modes(*key, self._starts_mixed)
        return schmidt_ladders(self, self._found[key], resolution, start, contrast)

    def ladder_from(self, recipe: Fields) -> Ladder:
        modes = recipe["modes"]
        return SchmidtLadder(self, modes, recipe["members"], ALL_TIMES, (0, len(modes.panels)))

    def _contrast(self, resolution: Resolution) -> float:
        """The amplitude of the faintest light that must be resolved, over that of the brightest.

        The modes are judged against the strongest, while an output may see only the faintest
        channel, or whatever faint part has lowered the run's floor.
        """
        in_channels = np.bincount(self.arrivals, self.N.diagonal().real)
        lit = in_channels[in_channels > 0]
        if not len(lit):
            return 1.0
        brightest = min(lit.max(), 1)
        return math.sqrt(min(lit.min() / brightest, resolution.floor / brightest, 1))

    @cached_property
    def _found(self) -> dict[tuple[float, float], SchmidtModes]:
        return {}

    @cached_property
    def _curve(self) -> PiecewisePolynomial:
        return expansion.expanded(self.packets)

    @cached_property
    def _amplitudes(self) -> np.ndarray:
        """Of shape (panels, nodes, channels, packets)."""
        return self._curve.values[:, :, None] * np.equal.outer(self.channels, self.arrivals)

    @cached_property
    def _arrived(self) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the part of the photons that came before each."""
        amplitudes = self._amplitudes
        curve = self._curve
        flux = ((amplitudes.conj() @ self.N) * amplitudes).real.sum(axis=(2, 3)).clip(0)
        flux += (np.abs(amplitudes @ self.alphas) ** 2).sum(axis=2)
        arrived = np.append(0, (flux * curve.weights).cumsum())
        ends = np.array(curve.edges)[:-1, None] + curve.weights.cumsum(axis=1)
        return np.append(curve.edges[0], ends), arrived / (arrived[-1] or 1)

    @cached_property
    def _starts_mixed(self) -> bool:
        """Whether the twins that purify the state should all have left before the light comes.

        That adds the fewest modes. But if many are well filled, each twin leaves beside its own.
        """
        excess, twins = covariance.purified(self.excess, defaults.TOL)
        numbers = excess.diagonal()[len(self.packets) : len(excess) // 2] / 2
        roughly = BUDGET_MARGIN - math.log(defaults.TRAJECTORY_TOL)
        try:
            within_budget(
                np.log1p(1 / numbers).tolist(),
                roughly,
                Resolution(max_memory=_MIXED_MEMORY),
            )
        except SizeLimitError:
            return twins.shape[1] <= 3
        return True

    def _modes(self, target: float, epsilon: float, starts_mixed: bool) -> SchmidtModes:
        edges = self._curve.edges
        amplitudes = self._amplitudes
        kept = self.efficiencies
        excess, twins = covariance.purified(self.excess, 0.0)
        # A common loss splits the outputs afterwards, which keeps the matrices half as large.
        is_common = bool(np.ptp(kept) == 0)
        rows = [amplitudes] if is_common else [amplitudes * np.sqrt(x) for x in (kept, 1 - kept)]
        rows = [np.pad(block, [(0, 0)] * 3 + [(0, twins.shape[1])]) for block in rows]
        twin_rows = np.eye(len(excess) // 2, dtype=complex)[len(kept) :]
        gone = twin_rows if starts_mixed else twin_rows[:0]
        if twins.size and not starts_mixed:
            rows.append(np.pad((amplitudes @ twins).conj(), [(0, 0)] * 3 + [(len(kept), 0)]))
        values = np.concatenate(rows, axis=2)
        count = len(self.channels)
        split = np.eye(values.shape[2])
        if is_common and kept[0] < 1:
            seen = split[:count]
            split = np.vstack([seen * kept[0] ** 0.5, seen * (1 - kept[0]) ** 0.5, split[count:]])
        loss = epsilon or min(SOURCE_LOSS * math.sqrt(target), target / 10)
        curve, tails = _orthonormal(edges, values, gone, loss / max(self.photons, 1))
        drives = None
        if self.alphas.any():
            unseen = [(0, 0), (0, 0), (0, len(split) - count)]
            drives = PiecewisePolynomial(edges, np.pad(amplitudes @ self.alphas, unseen))
        weakest = max(2 * target * math.exp(-BUDGET_MARGIN), _SCHMIDT_WEAKEST)
        fit = max(_SCHMIDT_FIT * target, _SCHMIDT_ERROR / 10)
        decomposition = Decomposition(curve, excess, tails, weakest, fit)
        return SchmidtModes(decomposition, split, drives, expansion.corners(self.packets))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.packets)} packets, {self.photons:.4g} photons>"


def _orthonormal(
    edges: list[float], values: np.ndarray, gone: np.ndarray, loss: float
) -> tuple[PiecewisePolynomial, dict[float, np.ndarray]]:
    """The amplitudes, and an unseen tail of weight ``loss`` for each sharp end.

    ``gone`` are the rows of what left before the start. Together they are made exactly orthonormal,
    or the state would not be pure.
    """
    shape = values.shape
    cuts = np.array(edges)
    weights = gauss_points(cuts[:-1], cuts[1:], shape[1])[1]
    both = PiecewisePolynomial(edges, values.reshape(*shape[:2], -1)).on_each_panel(
        np.array([-1.0, 1.0])
    )
    ends = both[:, 1]
    starts = np.vstack([both[1:, 0], 0 * both[:1, 0]])
    peak = np.abs(values).max()
    tails = {edges[0]: gone} if gone.size else {}
    for t, end, start in zip(edges[1:], ends, starts, strict=True):
        if np.abs(end - start).max() > 1e-8 * peak and (size := np.linalg.norm(end)) > 1e-8 * peak:
            length = max(loss / max(size, peak) ** 2, 1e4 * math.ulp(t))
            tails[t] = math.sqrt(length) * end.reshape(shape[2:])
    rows = (values * np.sqrt(weights)[..., None, None]).reshape(-1, shape[3])
    rows = np.vstack([rows, *tails.values()])
    norms, basis = np.linalg.eigh(rows.conj().T @ rows)
    correction = (basis / np.sqrt(norms)) @ basis.conj().T
    curve = PiecewisePolynomial(edges, (values @ correction).reshape(*shape[:2], -1))
    return curve, {t: tail @ correction for t, tail in tails.items()}
