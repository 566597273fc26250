"""The temporal mode of a pulse."""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .. import _checks
from .._numerics.polynomials import (
    QUADRATURE_ORDER,
    fourier_integral,
    gauss_points,
    legendre_series,
    subdivide,
)
from .._numerics.scan import Mesh
from .._saved import Saved
from .shapes import Shape


@dataclass(frozen=True, repr=False)
class Packet(Saved, saved_as="Packet"):
    """A temporal mode ξ(t) with ∫|ξ|² dt = 1. Make one with :mod:`qutip_sqwp.packets`.

    Packets are immutable and picklable. ``packet(t)`` takes a number or an array.

    >>> packet = sqwp.packets.square(4).shifted(1)
    >>> packet.support, packet(2.0), packet.remaining(2.0)
    ((1.0, 5.0), (0.5+0j), 0.75)
    """

    _shape: Shape
    _origin: float = 0.0
    _detuning: float = 0.0
    _phase: float = 0.0

    def __post_init__(self) -> None:
        start, end = self.support
        if end - start < 1e6 * math.ulp(max(abs(start), abs(end))):
            raise ValueError(
                f"The `packet` is too short for floating point to resolve at t = {start:g}. "
                "Move the origin of time closer to it."
            )

    @cached_property
    def support(self) -> tuple[float, float]:
        """The closed interval outside which ξ is zero. Endless tails are cut at weight 1e-20."""
        start, end = self._shape.support
        return start + self._origin, end + self._origin

    @property
    def breakpoints(self) -> tuple[float, ...]:
        """The times at which the steppers restart: both ends, and each jump or kink."""
        start, end = self.support
        return (start, *(t + self._origin for t in self._shape.breakpoints), end)

    @property
    def time_scale(self) -> float:
        """The shortest time over which ξ changes much, between its breakpoints."""
        return 1 / (1 / self._shape.time_scale + abs(self._detuning))

    @cached_property
    def mesh(self) -> Mesh:
        """What the steps must resolve."""
        edges = self._shape.features()
        widths = np.diff(edges) if len(edges) > 2 else [math.inf]
        return Mesh(edges + self._origin, np.minimum(widths, 2 * self.time_scale), self.breakpoints)

    def sample(self, t: float, round_off: float = 0.0) -> tuple[complex, float]:
        """``(packet(t), packet.remaining(t + round_off))`` for one time, fast.

        ``round_off`` is what rounding took off ``t``; the last weight of a packet is that small.
        """
        start, end = self.support
        if t < start:
            return 0j, 1.0
        if t > end:
            return 0j, 0.0
        local = t - self._origin if t < end else self._shape.support[1]
        amplitude, remaining = self._shape.sample(local)
        if self._detuning or self._phase:
            amplitude *= cmath.exp(1j * (self._phase - self._detuning * local))
        if round_off:
            remaining -= round_off * abs(amplitude) ** 2
        return amplitude, remaining if remaining > 0 else 0.0

    def values(self, times: np.ndarray) -> np.ndarray:
        """``packet(times)`` for a long array, fast."""
        start, end = self.support
        values = np.zeros(times.shape, complex)
        inside = (start <= times) & (times <= end)
        local = np.clip(times[inside] - self._origin, *self._shape.support)
        phase_factors = np.exp(1j * (self._phase - self._detuning * local))
        values[inside] = self._shape.values(local) * phase_factors
        return values

    def is_constant_on(self, start: float, end: float) -> bool:
        first, last = self.support
        is_flat = self._shape.is_flat and not self._detuning and first <= start and end <= last
        return is_flat or end <= first or last <= start

    def corners(self) -> list[list[float]]:
        """Its sharp ends, and its kinks."""
        ends = [t for t in self.support if abs(self.sample(t)[0]) ** 2 * self.time_scale > 1e-17]
        return [ends, list(self.breakpoints[1:-1])]

    def __call__(self, t: ArrayLike) -> Any:
        return self._evaluate(t, 0, complex)

    def remaining(self, t: ArrayLike) -> Any:
        """The weight still to come, w(t) = ∫ₜ^∞ |ξ|², accurate far into the tail."""
        return self._evaluate(t, 1, float)

    def outside(self, start: float, end: float) -> float:
        """The weight that comes before ``start`` or after ``end``."""
        return 1 - self.sample(start)[1] + self.sample(end)[1]

    def time_at(self, remaining: float) -> float:
        """The time at which the weight still to come falls to ``remaining``."""
        start, end = self.support
        if (remaining := _checks.real("remaining", remaining)) >= min(self.sample(start)[1], 1):
            return start
        if remaining <= self.sample(end)[1]:
            return end
        precision = 1e-14 * (end - start)
        return float(brentq(lambda t: self.sample(t)[1] - remaining, start, end, xtol=precision))

    def detuned(self, delta: float) -> "Packet":
        """The packet exp(−iΔt) ξ(t), whose spectrum lies Δ higher."""
        delta = _checks.real("delta", delta)
        phase = self._phase - delta * self._origin
        return replace(self, _detuning=self._detuning + delta, _phase=phase)

    def shifted(self, dt: float) -> "Packet":
        """The packet ξ(t − dt), which comes ``dt`` later."""
        return replace(self, _origin=self._origin + _checks.real("dt", dt))

    def overlap(self, other: "Packet") -> complex:
        """∫ ξ*(t) other(t) dt."""
        if not isinstance(other, Packet):
            raise _checks.wrong_type("other", "a Packet", other)
        return complex(self._products(other).sum())

    def coincidence(self, other: "Packet") -> float:
        """∫ |ξ(t) other(t)| dt, which is zero only if the packets are never on together."""
        return float(np.abs(self._products(other)).sum())

    def spectrum(self, w: ArrayLike) -> Any:
        """The amplitude ∫ ξ(t) exp(iωt) dt / √(2π), so that ∫|spectrum|² dω = 1."""
        frequencies = _checks.array("w", w)
        edges = self._shape.panels()
        nodes, _ = gauss_points(edges[:-1], edges[1:], QUADRATURE_ORDER)
        envelope = np.array([[self._shape.sample(t)[0] for t in row] for row in nodes.tolist()])
        offsets = frequencies.ravel() - self._detuning
        panels = zip(edges, edges[1:], legendre_series(envelope), strict=False)
        total = np.sum([fourier_integral(*panel, offsets) for panel in panels], axis=0)
        phase = np.exp(1j * (self._phase + frequencies * self._origin))
        return (phase * total.reshape(frequencies.shape) / math.sqrt(2 * math.pi))[()]

    def __repr__(self) -> str:
        start, end = self.support
        detuning = f", detuned by {self._detuning:g}" if self._detuning else ""
        return f"<Packet: {type(self._shape).__name__} on [{start:g}, {end:g}]{detuning}>"

    def _evaluate(self, t: ArrayLike, part: int, dtype: type) -> Any:
        try:
            times = np.asarray(t, dtype=float)
        except (TypeError, ValueError):
            raise _checks.wrong_type("t", "a time or an array of times", t) from None
        if np.isnan(times).any():
            raise ValueError(_checks.must("t", "be a time", "it holds NaN"))
        values: np.ndarray = np.array([self.sample(x)[part] for x in times.ravel().tolist()], dtype)
        return values.reshape(times.shape) if times.ndim else values.item()

    def _products(self, other: "Packet") -> np.ndarray:
        """The quadrature terms of ∫ ξ* other."""
        start = max(self.support[0], other.support[0])
        end = min(self.support[1], other.support[1])
        if start >= end:
            return np.zeros(1)
        edges = np.concatenate([p._shape.panels() + p._origin for p in (self, other)])
        beat = abs(self._detuning - other._detuning)
        edges = subdivide(np.unique(edges.clip(start, end)), 4 / beat if beat else np.inf)
        nodes, weights = gauss_points(edges[:-1], edges[1:], QUADRATURE_ORDER)
        return weights * self.values(nodes).conj() * other.values(nodes)
