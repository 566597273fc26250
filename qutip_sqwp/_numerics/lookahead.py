"""Reads a smooth function from a polynomial that is fitted just ahead of where it is needed.

A stepper asks for its coefficients at many close points, and each call of Python costs more than
a small system's whole derivative. So the function is interpolated at the n Chebyshev-Lobatto points
of a panel that spans many steps. For a smooth function the error is about the size of the series'
last terms, and it falls as the n-th power of the panel's width. Where no panel both fits and pays,
as near a singularity or for a noisy function, the function itself is called.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from .polynomial_kernel import chebyshev_sums

_TERMS = 20
# No fit is asked to be closer than this, which is just above the rounding of the function itself.
_CLOSEST_FIT = 1e-13
# A panel must save this many calls of the function, since some fits fail.
_FEWEST_CALLS = 2.5 * _TERMS
# The limits of the factor between the widths of two panels that are tried in turn.
_LEAST_GROWTH = 0.25
_MOST_GROWTH = 4.0
# While no panel pays, the next one to try grows by this factor with each request.
_RECOVERY = 1.05

_NODES = chebyshev.chebpts2(_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))


class Lookahead:
    """For a ``function`` that gives a list of numbers.

    Its points are offsets from the end of a window, so they are at most zero, and no panel passes
    zero.
    ``longest`` gives the width of the longest panel from a point on which cannot miss a narrow
    feature between its nodes. The last terms must lie below the part ``fit`` of each column's peak
    on the panel.
    """

    def __init__(
        self,
        function: Callable[[float], Sequence[complex]],
        longest: Callable[[float], float],
        fit: float,
    ) -> None:
        self._function = function
        self._longest = longest
        self._panel = (math.inf, -math.inf)
        self._width = 0.0
        self._allowed = max(fit, _CLOSEST_FIT)

    def __call__(self, points: Sequence[float]) -> np.ndarray:
        """A row for each of some close ``points``. The next request is expected just after them."""
        low = min(points)
        high = max(points)
        left, right = self._panel
        if not ((left <= low and high <= right) or self._fit(low, high, len(points))):
            return np.array([self._function(x) for x in points], complex)
        left, right = self._panel
        x = [((point - left) - (right - point)) / (right - left) for point in points]
        return chebyshev_sums(self._series, np.zeros(len(x), int), np.array(x)).view(complex)

    def _fit(self, low: float, high: float, count: int) -> bool:
        """Whether a new panel now holds ``count`` points from ``low`` to ``high``."""
        least = (high - low) * max(_FEWEST_CALLS / count, 1)
        if not 0 < least <= -low:
            return False
        self._width = _RECOVERY * self._width if self._width else least
        if self._width < least or (longest := self._longest(low)) < least:
            return False
        right = min(low + min(self._width, longest), 0.0)
        width = right - low
        nodes = np.minimum(low + width / 2 * (1 + _NODES), right)
        values = np.array([self._function(x) for x in nodes.tolist()], complex)
        # Without its first value a constant column is exact.
        series = _TO_SERIES @ (values - values[0])
        series[0] += values[0]
        peaks = np.maximum(np.abs(values).max(axis=0), 1e-290)
        misfit = float((np.abs(series[-3:]) / peaks).max(initial=0)) / self._allowed
        growth = 0.9 * misfit ** (-1 / _TERMS) if misfit > 0.01 else _MOST_GROWTH
        if not misfit <= 1:
            self._width = width * max(min(growth, 0.5), _LEAST_GROWTH)
            return False
        self._width = width * max(growth, _RECOVERY)
        self._panel = low, right
        self._series = series.view(float)[None]
        return high <= right
