"""Packets from their formulas, with the weight still to come from quadrature."""

import bisect
import cmath
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from .draws import log_uniform, phase, pick

FINITE = {"square": 6, "chirp": 1, "bump": 1.5, "ripple": 0.7, "samples": 1}
SHAPES = FINITE | {"gaussian": 4, "hermite": 1, "sech": 1, "decaying": 1.5, "rising": 1}
# In units of `width`: the support, and how far into it a run may start and lose 1e-10 at most.
EXTENTS = {
    "gaussian": (-9.5, 9.5, -6.7),
    "hermite": (-10.5, 10.5, -7.7),
    "sech": (-23, 23, -12),
    "decaying": (0, 46, 0),
    "rising": (-46, 0, -24),
}
RULE = [((x + 1) / 2, w / 2) for x, w in np.array(np.polynomial.legendre.leggauss(5)).T.tolist()]


@dataclass(frozen=True)
class Envelope:
    """A shape in x = (t − origin)/width, times exp(−i detuning t)."""

    shape: str
    origin: float
    width: float
    detuning: float = 0.0
    details: tuple = ()

    @cached_property
    def profile(self):
        """The shape as a function of x, not normalised."""
        details = self.details
        match self.shape:
            case "square":
                return lambda x: 1.0
            case "gaussian":
                return lambda x: math.exp(-x * x / 4)
            case "hermite":
                odd = details[0] == 1
                return lambda x: (x if odd else x * x - 1) * math.exp(-x * x / 4)
            case "sech":
                return lambda x: 1 / math.cosh(x)
            case "decaying" | "rising":
                return lambda x: math.exp(-abs(x) / 2)
            case "chirp":
                return lambda x: math.sin(math.pi * x) * cmath.exp(1j * details[0] * x * x)
            case "bump":
                center, sigma, height = details
                return lambda x: 1 - x / 3 + height * math.exp(-(((x - center) / sigma) ** 2) / 2)
            case "ripple":
                depth, turns = details
                return lambda x: math.sin(math.pi * x) * (1 + depth * math.sin(turns * x))
            case "samples":
                cells, values = len(details) - 1, np.array(details)
                parts = [
                    PchipInterpolator(range(cells + 1), v).c for v in (values.real, values.imag)
                ]
                cubics = (parts[0] + 1j * parts[1]).T.tolist()

                def through_samples(x):
                    cell = min(int(x * cells), cells - 1)
                    (a, b, c, d), s = cubics[cell], x * cells - cell
                    return ((a * s + b) * s + c) * s + d

                return through_samples
        raise ValueError(self.shape)

    @cached_property
    def edges(self):
        """The ends of the support, and times between which the packet is smooth and broad."""
        low, high, _ = EXTENTS.get(self.shape, (0, 1, 0))
        inner = []
        if self.shape in EXTENTS:
            inner = [x for x in (-12, -4, 0, 4, 12) if low < x < high]
        elif self.shape == "bump":
            inner = [self.details[0] + k * self.details[1] for k in (-8, -3, 0, 3, 8)]
        elif self.shape == "samples":
            inner = np.linspace(0, 1, len(self.details))[1:-1].tolist()
        elif self.shape == "ripple":
            inner = [0.25, 0.5, 0.75]
        return [self.origin + self.width * x for x in (low, *inner, high)]

    def _weight(self, start, end):
        x, span, profile = (
            (start - self.origin) / self.width,
            (end - start) / self.width,
            self.profile,
        )
        return (end - start) * sum([w * abs(profile(x + s * span)) ** 2 for s, w in RULE])

    @cached_property
    def _table(self):
        """Times, and the weight after each. It is summed from the end, so that tails are exact."""
        times = np.unique(np.linspace(self.edges[:-1], self.edges[1:], 49)).tolist()
        cells = [self._weight(a, b) for a, b in zip(times, times[1:], strict=False)]
        return times, [*np.cumsum(cells[::-1])[::-1].tolist(), 0.0]

    def __call__(self, t):
        if not self.edges[0] <= t <= self.edges[-1]:
            return 0j
        value = self.profile((t - self.origin) / self.width)
        return value * cmath.exp(-1j * self.detuning * t) / math.sqrt(self._table[1][0])

    def remaining(self, t):
        times, weights = self._table
        after = min(bisect.bisect_right(times, t), len(times) - 1)
        return (weights[after] + self._weight(t, times[after])) / weights[0]

    def time_at(self, remaining):
        """Roughly when that weight is still to come."""
        times, weights = self._table
        return float(np.interp(-remaining * weights[0], np.negative(weights), times))

    @cached_property
    def area(self):
        """Roughly ∫|ξ| dt."""
        times, weights = self._table
        return float(np.sqrt(np.abs(np.diff(weights) * np.diff(times)) / weights[0]).sum())


def draw_envelope(rng, start, length, shapes=SHAPES):
    """A packet that comes after `start`, with most of its weight within about `length`."""
    shape, details = pick(rng, shapes), ()
    match shape:
        case "hermite":
            details = (int(rng.integers(1, 3)),)
        case "chirp":
            details = (float(rng.uniform(-8, 8)),)
        case "bump":
            center, sigma = float(rng.uniform(0.2, 0.8)), log_uniform(rng, 1e-3, 0.02)
            details = (center, sigma, float(rng.uniform(0.3, 3)) * phase(rng))
        case "ripple":
            details = (log_uniform(rng, 0.005, 0.3), log_uniform(rng, 20, 150))
        case "samples":
            details = tuple((rng.uniform(0.4, 1, 6) + 0.5j * rng.uniform(-1, 1, 6)).tolist())
    width = length / 5 if shape in EXTENTS else length
    origin = start - width * EXTENTS.get(shape, (0, 1, 0))[2]
    detuning = float(rng.normal()) * min(1, 3 / length) if rng.random() < 0.4 else 0.0
    return Envelope(shape, origin, width, detuning, details)
