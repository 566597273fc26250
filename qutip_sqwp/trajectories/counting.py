"""Photon counting. Between clicks each step is exact for operators that change linearly in it."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import _checks, defaults
from .._algebra import left, left_each, norm
from ..errors import ImpossibleRecordError
from ..integrators.batch import Batch
from ..integrators.grid import Step
from ..model.equation import Equation
from .walk import Detector

# The time of a click and its channel.
Click = tuple[float, int]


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
    ) -> tuple[np.ndarray, Batch]:
        """The time of the next click of each member that is due, and the states just before."""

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
            now, batch = self.when(members, batch, now, survival[due], step)
            batch = self._click(members, batch, now.tolist(), step)
            ahead = batch.flowed(step, now, step.end)
            result.array[:, members] = ahead.array

    def record(self, member: int) -> dict[str, Any]:
        return {"collapse": self.clicks[member]}

    def _click(self, members: np.ndarray, batch: Batch, times: list[float], step: Step) -> Batch:
        """The states after a click of each member at its own time."""
        equation = batch.equation
        jumped = [
            batch.transformed(partial(left_each, each)) for each in equation.outputs_at(times)
        ]
        rates = np.transpose([each.trace() for each in jumped]) * batch.efficiency
        channels = [self.which(*pair) for pair in zip(members.tolist(), rates, strict=True)]
        for member, t, channel in zip(members.tolist(), times, channels, strict=True):
            self.clicks[member].append((t, channel))
        places, sizes = np.arange(len(members)), np.array([norm(X) for X in step.operators.outputs])
        possible = rates[places, channels] > defaults.NO_RATE * sizes[channels] ** 2 * batch.trace()
        if not possible.all():
            raise self.breakdown(equation, times[possible.argmin()])
        self.log_likelihood[members] += np.log(np.take(batch.efficiency, channels))
        chosen = np.stack([each.array for each in jumped], axis=2)[:, places, channels]
        return self.normalised(batch.like(np.ascontiguousarray(chosen)), times[0], members)


class SimulatedClicks(Counter):
    """A member clicks when its integrated rate has used up an exponential budget, to ``precision``.

    Runs without any click have the probability ``silence``, and are left out.
    """

    def __init__(
        self, generators: Sequence[np.random.Generator], precision: float, silence: float = 0.0
    ) -> None:
        super().__init__(len(generators))
        self._generators, self._precision = generators, precision
        self._budget = np.array([generator.standard_exponential() for generator in generators])
        if silence > 1 - defaults.ROUNDING_FLOOR:
            self._budget[:] = np.inf
        elif silence:
            self._budget = -np.log(silence + (1 - silence) * np.exp(-self._budget))

    def due(self, members: np.ndarray, survival: np.ndarray, step: Step) -> np.ndarray:
        hazard = _hazard(survival)
        due = hazard > self._budget[members]
        self._budget[members] -= np.where(due, 0, hazard)
        self.defect[members] += np.maximum(-hazard, 0)  # a negative rate
        return due

    def when(
        self, members: np.ndarray, batch: Batch, now: np.ndarray, survival: np.ndarray, step: Step
    ) -> tuple[np.ndarray, Batch]:
        # Newton's method, from the parabola with the right slope now and the right end.
        low, high, budget = now.copy(), np.full(len(now), step.end), self._budget[members]
        slope = np.maximum(_click_rate(batch, step, now), 0) * (high - low)
        root = np.sqrt(np.maximum(slope**2 + 4 * (_hazard(survival) - slope) * budget, 0))
        times = np.minimum(low + (high - low) * 2 * budget / (slope + root), high)
        found = latest = batch.flowed(step, now, times)
        rough = np.arange(len(now))
        for _ in range(60):
            excess, t = _hazard(latest.trace()) - budget[rough], times[rough]
            low[rough], high[rough] = np.where(excess > 0, [low[rough], t], [t, high[rough]])
            still = np.abs(excess) > self._precision
            still &= high[rough] - low[rough] > 1e-9 * step.duration
            if not still.any():
                break
            rough, t = rough[still], t[still]
            t = t - excess[still] / _click_rate(latest.take(still), step, t)
            inside = (low[rough] < t) & (t < high[rough])
            times[rough] = np.where(inside, t, (low[rough] + high[rough]) / 2)
            latest = batch.take(rough).flowed(step, now[rough], times[rough])
            found.array[:, rough] = latest.array
        return times, found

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
        return self._drained(super().advance(batch, step), step.end)

    def due(self, members: np.ndarray, survival: np.ndarray, step: Step) -> np.ndarray:
        self.defect[members] += np.maximum(-_hazard(survival), 0)
        return self._next[members] <= step.end

    def when(
        self, members: np.ndarray, batch: Batch, now: np.ndarray, survival: np.ndarray, step: Step
    ) -> tuple[np.ndarray, Batch]:
        return self._next[members], batch.flowed(step, now, self._next[members])

    def which(self, member: int, rates: np.ndarray) -> int:
        done = len(self.clicks[member])
        self._next[member] = self._records[member][done + 1][0]
        return self._records[member][done][1]

    def breakdown(self, equation: Equation, t: float) -> Exception:
        found = f"it is impossible by t = {t:g} for this system and light"
        found += f" (packets end where a weight of {defaults.PACKET_TAIL:g} is left)"
        if equation.weight is not None:
            found += ', or the hierarchy became unphysical; form="cascade" tells which'
        return ImpossibleRecordError(_checks.must("clicks", "be a record that can occur", found))

    def _drained(self, batch: Batch, t: float) -> Batch:
        """Without the photons that a source never emits, which could outweigh a rare record.

        If they are most of the state, the record lacks a click.
        """
        equation, after = batch.equation, batch.equation.ladder_size
        for ladder in equation.ladders:
            after //= ladder.size
            if ladder.is_drained(t):
                is_empty = np.arange(equation.dimension) // after % ladder.size == 0
                batch = batch.transformed(partial(np.multiply, is_empty[:, None, None]))
                if batch.trace().min() < 0.5:
                    raise self.breakdown(equation, t)
                batch = self.normalised(batch, t)
        return batch


def _hazard(survival: np.ndarray) -> np.ndarray:
    return -np.log(np.maximum(survival, 1e-300))


def _click_rate(batch: Batch, step: Step, times: np.ndarray) -> np.ndarray:
    """That of each member at its own time in the step."""
    total, x = np.zeros(len(times)), (times - step.start) / step.duration - 0.5
    for channel, seen in enumerate(batch.efficiency):
        field = step.operators.outputs[channel]
        image = left(field, batch.array)
        total += seen * batch.close(image, field, image)
        if slopes := step.slopes:
            total += (
                2 * seen * x * batch.close(left(slopes.outputs[channel], batch.array), field, image)
            )
    return total / batch.trace()
