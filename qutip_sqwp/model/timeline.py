"""The coefficients of an equation at the times that steps ask for."""

from collections.abc import Sequence

import numpy as np

from .._numerics.lookahead import Lookahead
from .model import Segment

# A time, and what rounding took off it.
Instant = tuple[float, float]


class Timeline:
    """For a window inside a ``segment``, from ``start`` to ``end``.

    Its times are *offsets* from that end, where a source's rate can be singular. They keep their
    digits there, which the times themselves do not. The coefficients are read no closer to either
    end than ``margin``, so that they are those on this side of a jump.
    """

    def __init__(self, segment: Segment, start: float, end: float, margin: float = 0.0) -> None:
        equation = segment.equation
        first = start + margin
        last = end - margin

        def instant(offset: float) -> Instant:
            t = end + offset
            t = first if t < first else last if t > last else t
            return t, offset - (t - end)

        self.end = end
        self.instant = instant
        self._lookahead = Lookahead(
            lambda offset: equation.coefficients(*instant(offset)),
            lambda offset: segment.limit(instant(offset)[0]),
            end=0.0,
        )

    def coefficients(self, offsets: Sequence[float]) -> np.ndarray:
        """A row for each of some close ``offsets``, such as those of one step."""
        return self._lookahead(offsets)
