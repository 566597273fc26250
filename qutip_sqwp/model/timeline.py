"""The coefficients of an equation at the times that steps ask for."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._numerics.lookahead import Lookahead
from ..light.ladder import Ladder
from .model import Segment

# A piece is at most this many times as long as the window that it is made for. Offsets from an end
# that lies further away would lose the digits of short steps.
_MOST_WINDOWS = 100

# A time, and what rounding took off it.
Instant = tuple[float, float]


class Piece(NamedTuple):
    """The coefficients of a ladder between two of its breakpoints, by offsets from the ``end``."""

    start: float
    end: float
    lookahead: Lookahead


# The latest piece of each ladder. It outlasts the segments into which a stepwise drive cuts a
# pulse.
Pieces = dict[Ladder, Piece]


class Timeline:
    """For a window inside a ``segment``, from ``start`` to ``end``.

    Its times are *offsets* from that end, where a source's rate can be singular. They keep their
    digits there, which the times themselves do not. The coefficients are read no closer to either
    end than ``margin``, so that they are those on this side of a jump. It updates ``pieces``.
    """

    def __init__(
        self,
        segment: Segment,
        start: float,
        end: float,
        margin: float = 0.0,
        pieces: Pieces | None = None,
    ) -> None:
        equation = segment.equation
        self.end = end
        self.instant = _instants(start, end, margin)
        # Each gives some columns of the coefficients, at offsets that are larger by a shift.
        self._parts: list[tuple[Lookahead, float]] = []
        self._constants: list[complex] = []
        if segment.is_system_constant:
            self._constants = equation.system.coefficients((start + end) / 2)
        else:
            self._parts.append((self._in_window(segment, equation.system.coefficients), 0.0))
        pieces = {} if pieces is None else pieces
        for gone in pieces.keys() - equation.ladders:
            del pieces[gone]
        for ladder in equation.ladders:
            piece = pieces.get(ladder)
            if piece is None or not (piece.start <= start and end <= piece.end):
                piece = pieces[ladder] = _piece(ladder, segment, start, end, margin)
            self._parts.append((piece.lookahead, end - piece.end))
        if equation.coupling is not None:
            self._parts.append((self._in_window(segment, equation.coupling.coefficients), 0.0))

    def coefficients(self, offsets: Sequence[float]) -> np.ndarray:
        """As ``Equation.coefficients``, with a row for each of the ``offsets`` of one step."""
        columns = [np.array([self._constants], complex).repeat(len(offsets), axis=0)]
        for lookahead, shift in self._parts:
            columns.append(lookahead([x + shift for x in offsets] if shift else offsets))
        return np.concatenate(columns, axis=1)

    def _in_window(self, segment: Segment, function: Callable[[float], list[complex]]) -> Lookahead:
        instant = self.instant
        return Lookahead(
            lambda x: function(instant(x)[0]), lambda x: segment.limit(instant(x)[0]), segment.fit
        )


def _piece(ladder: Ladder, segment: Segment, start: float, end: float, margin: float) -> Piece:
    """From ``start`` to at least ``end``, which lie in the ``segment``."""
    resolution = segment.margin
    meshes = ladder.meshes
    corners = [ladder.end]
    for mesh in meshes:
        following = bisect_right(mesh.breakpoints, end - resolution)
        corners += mesh.breakpoints[following : following + 1]
    last = min(*corners, end + _MOST_WINDOWS * (end - start))
    if last <= end + resolution:
        last = end
    instant = _instants(start, last, margin)

    def coefficients(offset: float) -> list[complex]:
        t, round_off = instant(offset)
        return ladder.coefficients(min(max(t, ladder.start), ladder.end), round_off)

    def longest(offset: float) -> float:
        return min([mesh.limit(instant(offset)[0]) for mesh in meshes], default=np.inf)

    return Piece(start, last, Lookahead(coefficients, longest, segment.fit))


def _instants(start: float, end: float, margin: float) -> Callable[[float], Instant]:
    """Gives the instant of each offset from ``end``."""
    first = start + margin
    last = end - margin

    def instant(offset: float) -> Instant:
        t = end + offset
        t = first if t < first else last if t > last else t
        return t, offset - (t - end)

    return instant
