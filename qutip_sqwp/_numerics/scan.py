"""Resolves a function of time before any step is taken: its jumps, narrow features and ripples.

The function is sampled evenly, and then covered with panels on which a polynomial matches all the
samples. Two runs can step over a feature that neither of them sees, but not over a panel.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, defaults
from .polynomials import fit_adaptive, gauss_points, legendre_series, legendre_sums

# A function is first sampled at this many even times, so a feature of 1/10,000 of the run is hit.
# The number is prime, so that no round period hides between the samples.
SCAN_SAMPLES = 12_007
# The terms of the series on each panel. A step of order 8 samples a panel densely enough to see
# whatever such a series holds.
SCAN_ORDER = 16
# The series must match the function to this fraction of its peak, or better if `tol` needs that.
SCAN_FIT = 1e-8
# Noise up to this many times the fit, as from single precision, is not taken for a feature.
_SCAN_NOISE = 1e3
# Two panels for each of the finest features of a scan; past that the steps' own control takes over.
MOST_PANELS = 25_000

# Takes times, and returns an array with a row of values for each.
SampleFunction = Callable[[np.ndarray], np.ndarray]
# A fraction of each column's peak, or a function that gives those fractions from the peaks.
Fit = float | Callable[[np.ndarray], np.ndarray]

# The rounding of a function's values, and of a series through them, is about this part of its peak.
_FINEST_FIT = 1e-13
# Three times closer in, the fourth difference of a smooth function falls by 81. It falls by 1 at a
# jump, by 3 at a kink, and by 9 where the curvature jumps.
_SMOOTH_FALL = 40
_ZOOM = np.linspace(0, 1, 13)


def time_resolution(*times: float) -> float:
    """Near these times, two that are closer than this may differ only by rounding."""
    return 8 * math.ulp(max(map(abs, times), default=0))


class Mesh:
    """Where steps must end, at ``breakpoints``, and how long they may be between ``edges``."""

    def __init__(self, edges: ArrayLike, longest: ArrayLike, breakpoints: Iterable[float] = ()):
        self.edges: list[float] = np.asarray(edges, float).tolist()
        self.longest: list[float] = np.asarray(longest, float).tolist()
        self.breakpoints = sorted(map(float, breakpoints))

    def mirrored(self) -> "Mesh":
        """The same mesh for the time −t."""
        longest = self.longest[: max(len(self.edges) - 1, 0)]
        return Mesh(np.negative(self.edges[::-1]), longest[::-1], np.negative(self.breakpoints))

    def edges_between(self, start: float, end: float) -> list[float]:
        return self.edges[bisect_right(self.edges, start) : bisect_right(self.edges, end)]

    def width(self, t: float) -> float:
        k = bisect_right(self.edges, t)
        return self.longest[k - 1] if 0 < k <= len(self.longest) else math.inf

    def limit(self, t: float) -> float:
        """The longest step from ``t`` that is no longer than any panel that it enters allows."""
        edges = self.edges
        longest = self.longest
        k = bisect_right(edges, t)
        step = self.width(t)
        while k < len(longest) and edges[k] - t < step:
            step = min(step, max(longest[k], edges[k] - t))
            k = k + 1
        return step


class Scan:
    """The panels of ``sample`` from the first of ``edges`` to the last; the others are breakpoints.

    Parameters
    ----------
    knots
        Where the pieces of an interpolated function join. All are sampled, however close.
    order, fit
        A series of ``order`` terms must match each column to the fraction ``fit`` of its peak.

    Attributes
    ----------
    times, values
        The even samples, and the nodes of the panels.
    edges, series, breakpoints
        The panels, their Legendre series of shape (panels, columns, order), and jumps and kinks.
    is_complete
        False if the function is too rough for the number of panels allowed.
    """

    edges: np.ndarray

    def __init__(
        self,
        sample: SampleFunction,
        edges: np.ndarray,
        knots: ArrayLike = (),
        order: int = SCAN_ORDER,
        fit: Fit = SCAN_FIT,
    ) -> None:
        self._sample = sample
        self._order = order
        start = edges[0]
        end = edges[-1]
        count = SCAN_SAMPLES
        # Closer than this, rounding hides on which side of a jump a time lies.
        self._time_resolution = time_resolution(start, end)
        self._spacing = (end - start) / count
        joints = np.unique(np.clip(knots, start, end))
        self._knots = joints[(start < joints) & (joints < end)]
        even = start + (np.arange(count) + 0.5) * self._spacing
        self.times = np.concatenate([even, (joints[1:] + joints[:-1]) / 2])
        self.values = sample(self.times)
        self._peak = np.maximum(np.abs(self.values).max(axis=0), 1e-300)
        # Noise, as from single precision, is not a feature. The eighth difference gains 113.
        noise = np.median(np.abs(np.diff(self.values[:count], 8, axis=0))[::16], axis=0) / 113
        wanted = fit(self._peak) if callable(fit) else fit
        most_noise = _SCAN_NOISE * (SCAN_FIT if callable(fit) else fit)
        self._fit = np.clip(30 * noise / self._peak, wanted, most_noise)
        self._least_jump = _SCAN_NOISE * (wanted if callable(fit) else SCAN_FIT)
        self.breakpoints: list[float] = edges[1:-1].tolist()
        self._cover(edges, MOST_PANELS + len(edges) + len(joints))
        self.mesh = Mesh(self.edges, np.diff(self.edges), self.breakpoints)
        del self._sample  # the user's function need not pickle

    def is_flat(self, start: float, end: float) -> bool:
        """Whether the function is constant, up to rounding, on the panels between two times."""
        edges = self.mesh.edges
        first = min(max(bisect_right(edges, start) - 1, 0), len(self.series) - 1)
        stop = max(bisect_left(edges, end), first + 1)
        if not all(self._is_level[first:stop]):
            return False
        if stop == first + 1:
            return True
        means = self.series[first:stop, :, 0]
        return bool((np.abs(means - means[0]) <= _FINEST_FIT * self._peak).all())

    @cached_property
    def _is_level(self) -> list[bool]:
        """For each panel, whether the function is constant on it."""
        is_level = np.abs(self.series[..., 1:]).max(axis=2) <= _FINEST_FIT * self._peak
        return list(is_level.all(axis=1).tolist())

    def _cover(self, edges: np.ndarray, most: int) -> None:
        """Fits the function on at ``most`` so many panels, and notes its jumps."""
        count = len(edges) - 1
        self.is_complete = True

        def fit(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
            nonlocal count
            inset = np.minimum(self._time_resolution, (right - left) / 2)
            # A jump can hide between the outermost node and the end of its panel.
            inner = gauss_points(left, right, self._order)[0]
            nodes = np.column_stack([left + inset, inner, right - inset])
            values = self._sample(nodes.ravel()).reshape(*nodes.shape, -1)
            series = legendre_series(values[:, 1:-1].swapaxes(1, 2))
            is_rough = self._is_rough(left, right, nodes, values, series)
            count += int(is_rough.sum())
            if count > most:
                self.is_complete = False
                is_rough[:] = False
            return is_rough, [series, nodes, values]

        self.edges, (self.series, nodes, values) = fit_adaptive(edges, fit, self._cuts)
        # A jump that a cut in the middle happens to hit leaves two smooth panels.
        sides = values[:, [0, -1]] / self._peak
        jumps = np.abs(sides[1:, 0] - sides[:-1, 1]) > np.maximum(self._least_jump, 2 * self._fit)
        self.breakpoints += np.setdiff1d(self.edges[1:-1][jumps.any(1)], self.breakpoints).tolist()
        self.times = np.append(self.times, nodes[:, 1:-1])
        self.values = np.vstack([self.values, *values[:, 1:-1]])

    def _is_rough(
        self,
        left: np.ndarray,
        right: np.ndarray,
        nodes: np.ndarray,
        values: np.ndarray,
        series: np.ndarray,
    ) -> np.ndarray:
        width = right - left
        magnitude = np.abs(values)
        # Far from the origin of time, the rounding of a time shows in a steep function.
        jitter = (
            np.median(np.abs(np.diff(values, axis=1)), axis=1) * self._order * self._time_resolution
        )
        allowed = self._fit * np.maximum(self._peak, magnitude.max(axis=1))
        # In a panel narrower than the samples' spacing, what counts is the area of the misfit.
        allowed = (allowed * np.maximum(width, self._spacing)[:, None] + jitter) / width[:, None]
        ends = np.stack([series @ (-1.0) ** np.arange(self._order), series.sum(axis=2)], axis=1)
        misfit = np.maximum(np.abs(series[..., -1]), np.abs(ends - values[:, [0, -1]]).max(axis=1))
        rough = (misfit > allowed).any(axis=1)
        panel = left.searchsorted(self.times, "right") - 1
        inside = (nodes[panel, 0] < self.times) & (self.times < nodes[panel, -1]) & ~rough[panel]
        if inside.any():
            panel = panel[inside]
            x = 2 * (self.times[inside] - left[panel]) / width[panel] - 1
            fitted = legendre_sums(series, panel, x)
            rough[panel[(np.abs(fitted - self.values[inside]) > allowed[panel]).any(axis=1)]] = True
        return rough & (width > 16 * self._time_resolution)

    def _cuts(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Where to split each panel: at a knot, at a jump or kink, or else in the middle."""
        low = left + 2 * self._time_resolution
        high = right - 2 * self._time_resolution
        first = self._knots.searchsorted(low)
        last = self._knots.searchsorted(high)
        found = np.full(len(left), np.nan)
        has_knot = first < last
        found[has_knot] = self._knots[(first + last)[has_knot] // 2]
        found[~has_knot] = self._corner(low[~has_knot], high[~has_knot])
        usable = (low <= found) & (found <= high)
        self.breakpoints += found[usable].tolist()
        return np.where(usable, found, (left + right) / 2)

    def _corner(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A jump or kink in each interval, or NaN, where the fourth difference stays large."""
        found = np.full(len(low), np.nan)
        live = np.arange(len(low))
        before = np.zeros(len(low))
        bounds = low, high
        while live.size:
            times = low[:, None] + (high - low)[:, None] * _ZOOM
            rows = np.arange(len(live))
            values = self._sample(times.ravel()).reshape(*times.shape, -1) / self._peak
            differences = np.abs(np.diff(values, 4, axis=1)).max(axis=2)
            place = differences.argmax(axis=1)
            size = differences[rows, place]
            low = times[rows, place]
            high = times[rows, place + 4]
            is_sharp = (size * _SMOOTH_FALL > before) & ((size > self._fit.min()) | (before > 0))
            cornered = (high - low < self._time_resolution / 2) | (size < 1e-5 * self._fit.min())
            # What is sharp only towards an end of the interval lies outside it.
            inner = is_sharp & cornered & (low > bounds[0][live]) & (high < bounds[1][live])
            found[live[inner]] = (low + high)[inner] / 2
            live, low, high, before = (x[is_sharp & ~cornered] for x in (live, low, high, size))
        return found


def fit_for_angle(angles: np.ndarray, tol: float) -> np.ndarray:
    """The fit for terms that at their peak would turn a state by ``angles`` during the run.

    A misfit then turns it by at most ``tol``, even if a weak feature lies beside a large value.
    """
    return np.clip(tol / np.maximum(angles, 1), _FINEST_FIT, SCAN_FIT)


def scan_of_argument(
    name: str,
    sample: SampleFunction,
    edges: np.ndarray,
    knots: ArrayLike = (),
    order: int = SCAN_ORDER,
    fit: Fit = SCAN_FIT,
) -> Scan:
    """The scan of a user's function, which is refused if it draws random numbers."""
    _require_repeatable(name, sample, np.linspace(edges[0], edges[-1], 66)[1:-1])
    scan = Scan(sample, edges, knots, order, fit)
    if not scan.is_complete:
        # The function may be random only in a short part of the run.
        _require_repeatable(name, sample, scan.times[::16])
    return scan


def _require_repeatable(name: str, sample: SampleFunction, times: np.ndarray) -> None:
    first = sample(times)
    second = sample(times)
    if (np.abs(first - second) > defaults.INPUT_SLACK * np.abs(first).max(axis=0)).any():
        found = "two calls at one time differ; draw any noise first, and pass it as an array"
        raise ValueError(_checks.must(name, "be a function of time", found))
