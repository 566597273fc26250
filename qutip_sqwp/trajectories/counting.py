"""Photon counting. Between clicks each step is exact for its frozen equations."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from ..forms.algebra import left_each, norm
from ..forms.stage import Stage
from .batch import Batch
from .grid import Step
from .walk import Detector

# The time of a click and its channel.
Click = tuple[float, int]
# A click whose rate is this far below the largest possible one is rounding error.
_NO_RATE = 1e-24


class Counter(Detector):
    def __init__(self, members: int) -> None:
        super().__init__(members)
        self.clicks: list[list[Click]] = [[] for _ in range(members)]

    @abstractmethod
    def due(self, members: np.ndarray, survival: np.ndarray, step: Step) -> np.ndarray:
        """Which members click before the step ends, given their probability not to."""

    @abstractmethod
    def when(
        self, members: np.ndarray, batch: Batch, now: np.ndarray, survival: np.ndarray, step: Step
    ) -> np.ndarray:
        """The time of the next click of each member that is due."""

    @abstractmethod
    def which(self, member: int, rates: np.ndarray) -> int:
        """The channel that clicks."""

    def advance(self, batch: Batch, step: Step) -> Batch:
        members, now = np.arange(self.members), np.full(self.members, step.start)
        ahead = result = batch.without_click(step)
        while True:
            survival = ahead.trace()
            due = self.due(members, survival, step)
            if not due.any():
                return self.normalised(result, step.end)
            members, batch, now = members[due], batch.take(due), now[due]
            times = self.when(members, batch, now, survival[due], step)
            batch, now = batch.flowed(step.operators, times - now), times
            batch = self._click(members, batch, times.tolist(), step)
            ahead = batch.flowed(step.operators, step.end - now)
            result.array[:, members] = ahead.array

    def record(self, member: int) -> dict[str, Any]:
        return {"collapse": self.clicks[member]}

    def _click(self, members: np.ndarray, batch: Batch, times: list[float], step: Step) -> Batch:
        """The states after a click of each member at its own time."""
        stage = batch.stage
        jumped = [batch.transformed(partial(left_each, each)) for each in stage.outputs_at(times)]
        rates = np.transpose([each.trace() for each in jumped]) * batch.efficiency
        channels = [self.which(*pair) for pair in zip(members.tolist(), rates, strict=True)]
        for member, t, channel in zip(members.tolist(), times, channels, strict=True):
            self.clicks[member].append((t, channel))
        places, sizes = np.arange(len(members)), np.array([norm(X) for X in step.operators.outputs])
        possible = rates[places, channels] > _NO_RATE * sizes[channels] ** 2 * batch.trace()
        if not possible.all():
            raise self.breakdown(stage, times[possible.argmin()])
        self.log_likelihood[members] += np.log(np.take(batch.efficiency, channels))
        chosen = np.stack([each.array for each in jumped], axis=2)[:, places, channels]
        return self.normalised(batch.like(np.ascontiguousarray(chosen)), times[0], members)


class SimulatedClicks(Counter):
    """A member clicks when its integrated rate has used up an exponential budget."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        super().__init__(len(generators))
        self._generators = generators
        self._budget = np.array([generator.standard_exponential() for generator in generators])

    def due(self, members: np.ndarray, survival: np.ndarray, step: Step) -> np.ndarray:
        hazard = _hazard(survival)
        due = hazard > self._budget[members]
        self._budget[members] -= np.where(due, 0, hazard)
        self.defect[members] += np.maximum(-hazard, 0)  # a negative rate
        return due

    def when(
        self, members: np.ndarray, batch: Batch, now: np.ndarray, survival: np.ndarray, step: Step
    ) -> np.ndarray:
        # The integrated rate is taken as the parabola with the right slope now and the right end.
        pairs = zip(batch.efficiency, step.operators.outputs, strict=True)
        rate = np.sum([efficiency * batch.flux(output) for efficiency, output in pairs], axis=0)
        slope, budget = np.maximum(rate, 0) * (step.end - now), self._budget[members]
        root = np.sqrt(np.maximum(slope**2 + 4 * (_hazard(survival) - slope) * budget, 0))
        return np.minimum(now + (step.end - now) * 2 * budget / (slope + root), step.end)

    def which(self, member: int, rates: np.ndarray) -> int:
        generator, sums = self._generators[member], np.maximum(rates, 0).cumsum()
        self._budget[member] = generator.standard_exponential()
        return int(sums[:-1].searchsorted(generator.random() * sums[-1], "right"))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_generators": ()}


class RecordedClicks(Counter):
    """``records`` holds each member's clicks in order."""

    def __init__(self, records: Sequence[Sequence[Click]]) -> None:
        super().__init__(len(records))
        self._records = [[*record, (np.inf, 0)] for record in records]
        self._next = np.array([record[0][0] for record in self._records])

    def advance(self, batch: Batch, step: Step) -> Batch:
        batch = super().advance(batch, step)
        self._require_drained(batch, step)
        return batch

    def due(self, members: np.ndarray, survival: np.ndarray, step: Step) -> np.ndarray:
        self.defect[members] += np.maximum(-_hazard(survival), 0)
        return self._next[members] <= step.end

    def when(
        self, members: np.ndarray, batch: Batch, now: np.ndarray, survival: np.ndarray, step: Step
    ) -> np.ndarray:
        return self._next[members]

    def which(self, member: int, rates: np.ndarray) -> int:
        done = len(self.clicks[member])
        self._next[member] = self._records[member][done + 1][0]
        return self._records[member][done][1]

    def breakdown(self, stage: Stage, t: float) -> Exception:
        found = f"it is impossible by t = {t:g} for this system and light"
        if stage.weight is not None:
            found += ', or the hierarchy became unphysical; form="cascade" tells which'
        return ValueError(_checks.must("clicks", "be a record that can occur", found))

    def _require_drained(self, batch: Batch, step: Step) -> None:
        """A source that still holds a photon at its end means that the record lacks a click."""
        stage, before = batch.stage, batch.stage.system.size
        for ladder in stage.ladders:
            if ladder.epsilon and max(ladder.remaining(step.end)) < 1e-2 * ladder.epsilon:
                levels = batch.populations().reshape(before, ladder.size, -1, self.members)
                if levels[:, 0].sum(axis=(0, 1)).min() < 0.5:
                    raise self.breakdown(stage, step.end)
            before *= ladder.size


def _hazard(survival: np.ndarray) -> np.ndarray:
    return -np.log(np.maximum(survival, 1e-300))
