"""The fixed steps of a trajectory. They end on every output time, and shrink with a packet."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .. import defaults
from .._polynomials import subdivide
from ..forms.algebra import Operator, exponential, norm
from ..forms.ladder import Sample
from ..forms.schedule import Schedule
from ..forms.stage import Operators, Stage
from ..forms.system import System
from ..light.packet import Packet
from ..solvers.problem import Problem


class Step:
    """One step, with the equations frozen at their mean over it."""

    def __init__(self, stage: Stage, start: float, end: float, number: int, interval: int) -> None:
        self.stage, self.start, self.end, self.duration = stage, start, end, end - start
        # Its place among all steps, and the interval of `tlist` that it lies in.
        self.number, self.interval = number, interval

    @cached_property
    def operators(self) -> Operators:
        samples = [
            [self._mean_sample(packet, ladder.epsilon) for packet in ladder.pulse.packets]
            for ladder in self.stage.ladders
        ]
        return self.stage.operators((self.start + self.end) / 2, samples)

    @cached_property
    def half_propagator(self) -> Operator | None:
        """exp(A h/2), or None if the operators are too large to be dense."""
        drift = self.operators.drift
        return exponential(drift * (self.duration / 2)) if isinstance(drift, np.ndarray) else None

    def _mean_sample(self, packet: Packet, epsilon: float) -> Sample:
        """The sample with which the step emits exactly its share of the packet."""
        amplitude, remaining = packet.sample((self.start + self.end) / 2)
        before, after = packet.sample(self.start)[1], packet.sample(self.end)[1]
        share = before - after
        if share <= 1e-9 * before:
            return amplitude, remaining
        if epsilon:
            remaining = share / math.log1p(share / (after + epsilon)) - epsilon
        phase = amplitude / abs(amplitude) if amplitude else 1
        return phase * math.sqrt(share / self.duration), remaining


class Report(NamedTuple):
    """The time ``tlist[place]`` is reached."""

    place: int
    t: float


class Grid:
    """Iterates over the stages as they begin, the steps, and the output times."""

    def __init__(self, problem: Problem, schedule: Schedule, fineness: float = 1) -> None:
        self.schedule, self.times = schedule, problem.times
        self._segments: list[tuple[Stage, np.ndarray, range]] = []
        rule, index = _StepRule(problem, fineness), 0
        for span in schedule.spans():
            stop = int(self.times.searchsorted(span.last, "right"))
            end = span.end if stop < len(self.times) else min(span.end, self.times[-1])
            inner = [t for t in self.times[index:stop] if t - span.start > schedule.margin]
            cuts = np.unique([span.start, *(t for t in inner if end - t > schedule.margin), end])
            edges = rule.refine(span.stage, cuts[cuts >= span.start])
            self._segments.append((span.stage, edges, range(index, stop)))
            index = stop
            if stop == len(self.times):
                break
        self.stages = list(dict.fromkeys(stage for stage, *_ in self._segments))
        # Whether `dt` makes the steps much shorter than accuracy needs.
        self.is_fine = rule.is_fine
        self.step_count = sum(len(edges) - 1 for _, edges, _ in self._segments)
        self._kept: list[Stage | Step | Report] | None = None

    def __iter__(self) -> Iterator[Stage | Step | Report]:
        # Batches share the steps' operators, unless that would take much memory.
        size = min(max(stage.dimension for stage in self.stages), defaults.DENSE_DIMENSION)
        matrices = 1 + max(len(stage.layout.entries) for stage in self.stages)
        too_large = any(stage.dimension > size for stage in self.stages)
        if too_large or self.step_count * (16 * matrices * size**2 + 2000) > defaults.BATCH_MEMORY:
            return self._events()
        self._kept = self._kept or list(self._events())
        return iter(self._kept)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_kept": None}

    def _events(self) -> Iterator[Stage | Step | Report]:
        current, number = None, 0
        for stage, edges, indices in self._segments:
            if stage is not current:
                yield (current := stage)
            reports: dict[int, list[Report]] = {}
            for index in indices:
                place = min(
                    edges.searchsorted(self.times[index] - self.schedule.margin), len(edges) - 1
                )
                reports.setdefault(int(place), []).append(Report(index, float(edges[place])))
            intervals = self.times.searchsorted((edges[1:] + edges[:-1]) / 2, "right") - 1
            intervals = intervals.clip(0, max(len(self.times) - 2, 0))
            yield from reports.get(0, ())
            for k, (start, end) in enumerate(pairwise(edges.tolist())):
                yield Step(stage, start, end, number, int(intervals[k]))
                yield from reports.get(k + 1, ())
                number += 1


class _StepRule:
    """No step turns the system or drains a source by more than a small angle.

    It ignores the cutoff, so runs with different cutoffs take the same steps.
    """

    def __init__(self, problem: Problem, fineness: float) -> None:
        system, self._count, self.is_fine = problem.system, 0, True
        tighter = min(max(math.sqrt(problem.tol / defaults.TRAJECTORY_TOL), 0.1), 1)
        self._angle = defaults.STEP_ANGLE * tighter / fineness
        self._system, self._rate = system, _system_rate(system, problem.start)
        self._longest = min(problem.options["dt"] or math.inf, problem.max_step())
        entries = system.terms.entries[0]
        self._sizes = np.zeros(system.terms.count)
        np.maximum.at(self._sizes, entries.term, np.abs(entries.value))

    def refine(self, stage: Stage, cuts: np.ndarray) -> np.ndarray:
        if len(cuts) < 2:
            return cuts
        packets = [packet for ladder in stage.ladders for packet in ladder.pulse.packets]
        rate = self._rate + sum(1 / packet.time_scale for packet in packets)
        usual = self._angle / rate if rate else math.inf
        longest = min(usual, self._longest)
        self.is_fine &= 4 * longest <= usual
        self._count += math.ceil((cuts[-1] - cuts[0]) / longest)
        if self._count > defaults.MOST_STEPS:
            raise ValueError(
                f"A trajectory would take over {self._count:.2g} steps of {longest:.2g}. Shorten "
                "`tlist`, raise options['dt'], or move to a rotating frame in which `H` is slow."
            )
        edges = subdivide(cuts, longest)
        if stage.is_constant:
            return edges
        # A smaller dt also refines the end of a packet, so that every error shrinks with it.
        angle = self._angle * (math.sqrt(longest / usual) if rate else 1)
        parts = (self._split(stage, *pair, angle) for pair in pairwise(edges.tolist()))
        return np.array([edges[0], *(t for part in parts for t in part)])

    def _split(self, stage: Stage, start: float, end: float, angle: float) -> Iterator[float]:
        demand = max(
            _light_angle(stage, start, end) / angle, self._drive_angle(start, end) / self._angle
        )
        if not math.isfinite(demand):
            raise ValueError(
                f"`H`, `L` and `c_ops` must be finite, but near t = {start:g} they are not."
            )
        if demand <= 1 or end - start < 64 * math.ulp(max(abs(start), abs(end))):
            yield end
            return
        cuts = np.linspace(start, end, 4 if 2 < demand <= 3 else 3)
        for left, right in pairwise(cuts.tolist()):
            yield from self._split(stage, left, right, angle)

    def _drive_angle(self, start: float, end: float) -> float:
        """How far the time-dependent terms turn the system, and how much they change."""
        system, duration = self._system, end - start
        if system.is_constant:
            return 0.0
        # Uneven samples, so that no periodic drive can hide between them.
        times = [start + duration * part for part in (1e-9, 0.27, 0.62, 1 - 1e-9)]
        values = np.array([system.terms.coefficients(t) for t in times])[:, 1:] * self._sizes[1:]
        size, change = (np.abs(x).sum(axis=1).max() for x in (values, values - values[0]))
        if system.superoperator is not None and not system.superoperator.isconstant:
            size += max(norm(system.superoperator(t).data) for t in times)
        return float(2 * size * duration + math.sqrt(2 * change * duration))


def _light_angle(stage: Stage, start: float, end: float) -> float:
    """The photons in the step, plus the e-folds by which it drains a source."""
    total = 0.0
    for ladder in stage.ladders:
        photons = ladder.pulse.state.photons
        for before, after in zip(ladder.remaining(start), ladder.remaining(end), strict=True):
            total += 2 * photons * (before - after)
            if ladder.epsilon and ladder.size > 1:
                # The last e-folds are seldom occupied, and may be longer.
                weight = min(max((before * (photons + 1)) ** (1 / 3), 0.2), 1)
                total += weight * math.log((before + ladder.epsilon) / (after + ladder.epsilon))
    return total


def _system_rate(system: System, t: float) -> float:
    """The decay rate, plus the frequency at which H turns the jump operators."""
    H, jumps = system.H(t).full(), [jump(t).full() for jump in (*system.L, *system.c_ops)]
    sizes = [float(np.linalg.norm(jump, 2)) for jump in jumps]
    scatterers = [element.full() for row in system.S for element in row]
    turned = [(op, size) for op, size in zip(jumps, sizes, strict=True) if size]
    turned += [(op, 1.0) for op in scatterers]
    if system.superoperator is not None or not system.is_constant:
        frequency = float(np.ptp(np.linalg.eigvalsh(H)))
    else:
        # The second commutator also sees a drive that is weak beside a large oscillator's levels.
        once = [((H @ op - op @ H), size) for op, size in turned]
        frequency = max(math.sqrt(np.linalg.norm(H @ op - op @ H, 2) / size) for op, size in once)
    extra = 0.0 if system.superoperator is None else norm(system.superoperator(t).data)
    return float(sum(size**2 for size in sizes) + frequency + extra)
