"""The stages of a run in order. A ladder is attached only while its pulse lasts."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..light.packet import Packet
from ..light.pulse import Pulse
from .form import Form
from .ladder import Ladder, Leg, Resolution
from .stage import Layout, Stage
from .system import System


class Span(NamedTuple):
    """An interval on which the equations are smooth. It reports the times up to ``last``."""

    start: float
    end: float
    last: float
    stage: Stage


class Schedule:
    """Plans the ladders from ``window[0]`` to ``window[1]``, and checks their size at once.

    With ``whole``, every ladder stays attached throughout, as in the public forms. The steps also
    resolve ``packets``, which the caller weighs the output with.
    """

    def __init__(
        self,
        system: System,
        pulses: Sequence[Pulse],
        form: type[Form],
        resolution: Resolution,
        window: tuple[float, float],
        *,
        packets: Sequence[Packet] = (),
        whole: bool = False,
    ) -> None:
        self.system, self.form, self.resolution, self.window = system, form, resolution, window
        self.packets, self.whole = tuple(packets), whole
        start, end = window
        legs = []
        for pulse in pulses if whole else sorted(pulses, key=lambda pulse: pulse.support[0]):
            first, last = pulse.support
            if whole:
                legs += [Leg(start, math.inf, form.legs(pulse, resolution, start)[0].ladder)]
            elif first <= end and last > start:
                legs += form.legs(pulse, resolution, max(first, start))
        # Times this close are one time: the pulses of a train abut only up to rounding.
        supports = [pulse.support for pulse in pulses] + [packet.support for packet in packets]
        scale = max((abs(t) for support in supports for t in support), default=0)
        self.margin = 8 * math.ulp(scale)
        self._plan = self._line_up(legs)
        sizes = [math.prod(ladder.size for ladder in ladders) for *_, ladders in self._plan]
        resolution.admit(max(sizes))
        self.n_max = max((max(leg.ladder.dims) - 1 for leg in legs), default=0)
        self._layouts: dict[Hashable, Layout] = {}

    def spans(self) -> Iterator[Span]:
        """The last span never ends."""
        stage = None
        for start, end, last, ladders in self._plan:
            if stage is None or stage.ladders != ladders:
                stage = self.stage(ladders)
            yield Span(start, end, last, stage)

    def stage(self, ladders: Sequence[Ladder] = ()) -> Stage:
        return Stage(self.system, ladders, self._layouts)

    def _line_up(self, legs: list[Leg]) -> list[tuple[float, float, float, tuple[Ladder, ...]]]:
        start = self.window[0]
        times = {start, *(t for packet in self.packets for t in packet.breakpoints)}
        for leg in legs:
            times |= {leg.start, leg.end}
            times |= {t for packet in leg.ladder.pulse.packets for t in packet.breakpoints}
        edges: list[float] = []
        for t in sorted(t for t in times if start <= t < math.inf):
            if not edges or t - edges[-1] > self.margin:
                edges.append(t)
        edges.append(math.inf)
        attached: dict[int, list[Ladder]] = defaultdict(list)
        for leg in legs:
            for k in range(bisect_right(edges, leg.start) - 1, bisect_right(edges, leg.end) - 1):
                attached[k].append(leg.ladder)
        plan = []
        for k in range(len(edges) - 1):
            # A packet is on at both its ends, so an edge is reported by the side that has light.
            now, then = ({ladder.pulse for ladder in attached[i]} for i in (k, k + 1))
            last = edges[k + 1] + (-self.margin if now < then else self.margin)
            plan.append((edges[k], edges[k + 1], last, tuple(attached[k])))
        return plan


class Handover(NamedTuple):
    """One change to the ladders, between tensor factors of size ``before`` and ``after``."""

    before: int
    after: int
    old: Ladder | None
    new: Ladder | None


def handovers(old: Stage, new: Stage) -> Iterator[Handover]:
    """Drop or resize each old ladder in turn, then attach the new ones at the end."""
    successors = {ladder.pulse: ladder for ladder in new.ladders}
    before, after = old.system.size, old.ladder_size
    for ladder in old.ladders:
        after //= ladder.size
        successor = successors.pop(ladder.pulse, None)
        if successor is not ladder:
            yield Handover(before, after, ladder, successor)
        before *= successor.size if successor else 1
    for ladder in successors.values():
        yield Handover(before, 1, None, ladder)
        before *= ladder.size


def carry(states: np.ndarray, old: Stage, new: Stage, t: float) -> np.ndarray:
    """A batch of matrices on the ladders of ``old``, on those of ``new``."""
    for before, after, leaving, coming in handovers(old, new):
        size = leaving.size if leaving else 1
        # The ladder's two indices go last.
        tensor = states.reshape(before, size, after, states.shape[1], before, size, after)
        tensor = np.moveaxis(tensor, (1, 5), (-2, -1))
        if leaving is None:
            assert coming is not None
            tensor = tensor * coming.initial(t)
        elif coming is None:
            weight = np.eye(size) if leaving.weight is None else leaving.weight
            tensor = np.einsum("...mn,nm->...", tensor, weight)[..., None, None]
        else:
            change, whole = coming.inherit(leaving), np.einsum("...mm->...", tensor)
            tensor = change @ tensor @ change.conj().T
            # What falls off the ladder goes to its top, so the system's state does not jump.
            tensor[..., -1, -1] += whole - np.einsum("...mm->...", tensor)
        dimension = before * tensor.shape[-1] * after
        states = np.moveaxis(tensor, (-2, -1), (1, 5)).reshape(dimension, -1, dimension)
    return states
