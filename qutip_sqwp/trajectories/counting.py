"""Photon counting, by the quantum-jump method with sampled waiting times.

Between clicks the state loses the detected jumps, dR/dt = G R − Σ η X R X†, and its trace is the
probability that no click has come. A click comes when that has fallen to a uniform random number,
and turns R into X R X†. Each step is exact for operators that change linearly in it, so the time of
a click need not lie on the grid. Radaelli, Landi and Binder compare this with other ways to draw
jumps in arXiv:2303.15405. ``counters.py`` has the dark counts and the dead time.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _checks, defaults
from .._numerics.batches import norm
from .._types import Keywords
from ..errors import ImpossibleRecordError
from ..model.equation import Equation
from .batch import Batch
from .counters import NO_COUNTERS, RealCounters
from .detector import Detector, Simulator
from .grid import Grid
from .series import Times
from .step import Map, Step, jumps_of

# A click whose rate is this far below the largest possible one is rounding error.
_NO_RATE = 1e-24

# The time of a click and its channel.
Click = tuple[float, int]


class _Group(NamedTuple):
    """Some ``members`` whose counters are alive alike, with their states at the times ``now``."""

    members: np.ndarray
    batch: Batch
    now: np.ndarray


class PhotonCounter(Detector):
    def __init__(self, members: int, counters: RealCounters = NO_COUNTERS) -> None:
        super().__init__(members)
        self.counters = counters
        self.needs_matrices = counters.mixes_states
        self.clicks: list[list[Click]] = [[] for _ in range(members)]
        # For each member and channel, when its counter's latest dead time ends.
        self._revivals = np.full((members, counters.channels), -np.inf)

    @abstractmethod
    def due(self, members: np.ndarray, survival: np.ndarray, stop: Times) -> np.ndarray:
        """Which members click up to the time ``stop``, given their probability not to."""

    @abstractmethod
    def when(
        self, members: np.ndarray, batch: Batch, now: np.ndarray, step: Step
    ) -> tuple[np.ndarray, Batch]:
        """The time of the next click of each member that is due, and the states just before."""

    @abstractmethod
    def which(self, member: int, rates: np.ndarray) -> int:
        """The jump that happens."""

    def advance(self, batch: Batch, step: Step) -> Batch:
        """Each member goes from event to event: a click, the end of a dead time, or of the step."""
        everyone = np.arange(self.members)
        pending = self._grouped(everyone, batch, np.full(self.members, step.start))
        # Without a dead time the first group is the whole batch, and its states become the result.
        result = batch.like(batch.array.copy(), step.end) if any(self.counters.dead_time) else None
        traces = np.empty(self.members)
        while pending:
            members, states, now = pending.pop()
            stop = self._next_stop(members, now, step)
            if isinstance(stop, float) and (now == step.start).all():
                ahead = states.without_click(step)
            else:
                ahead = states.flowed(step, now, stop)
            # A member that clicks or revives is queued again, and its later pass overwrites these.
            traces[members] = survival = ahead.trace()
            is_due = self.due(members, survival, stop)
            if (is_revived := ~is_due & (stop < step.end)).any():
                revived = members[is_revived]
                normalised = self.normalised(ahead.take(is_revived), step.start, revived)
                pending += self._grouped(revived, normalised, stop[is_revived])
            if is_due.any():
                clicking = members[is_due]
                times, before = self.when(clicking, states.take(is_due), now[is_due], step)
                after = self._click(clicking, before, times.tolist(), step)
                pending += self._grouped(clicking, after, times)
            result = ahead if result is None else result.replaced(members, ahead)
        assert result is not None
        return self.normalised(result, step.end, traces=traces)

    def record(self, member: int) -> Keywords:
        return {"collapse": self.clicks[member]}

    def outcomes(self, batch: Batch, jumps: Sequence[Map]) -> tuple[list[Batch], Sequence[float]]:
        """The states after each of the ``jumps`` that can interrupt a step, and its share."""
        shares = batch.efficiency
        jumped = [batch.transformed(jump) for jump in jumps[: len(shares)]]
        if not any(self.counters.dark_rate):
            return jumped, shares
        # Nobody can tell a dark count from a photon.
        count = self.counters.channels
        parts = zip(self.counters.efficiency, jumped[:count], jumped[count:], strict=True)
        mixed = [batch.like(seen * photon.array + dark.array) for seen, photon, dark in parts]
        return mixed, shares[count:]

    def note(self, member: int, t: float, jump: int, batch: Batch) -> None:
        self.clicks[member].append((t, jump))
        if any(self.counters.dead_time):
            self._revivals[member, jump] = t + self.counters.dead_time[jump]

    def _grouped(self, members: np.ndarray, batch: Batch, now: np.ndarray) -> list[_Group]:
        if not any(self.counters.dead_time):
            return [_Group(members, batch, now)]
        is_alive = self._revivals[members] <= now[:, None]
        groups = []
        for pattern in np.unique(is_alive, axis=0):
            own = (is_alive == pattern).all(axis=1)
            states = replace(batch.take(own), efficiency=self.counters.shares_while(pattern))
            groups.append(_Group(members[own], states, now[own]))
        return groups

    def _next_stop(self, members: np.ndarray, now: np.ndarray, step: Step) -> Times:
        """The end of the step; or a time for each member, if any counter comes alive before."""
        if not any(self.counters.dead_time):
            return step.end
        revivals = self._revivals[members]
        stops = revivals.min(axis=1, initial=step.end, where=revivals > now[:, None])
        return stops if (stops < step.end).any() else step.end

    def _click(self, members: np.ndarray, batch: Batch, times: list[float], step: Step) -> Batch:
        """The states after a jump of each member at its own time."""
        jumped, listed_shares = self.outcomes(batch, step.jumps_at(times))
        shares = np.array(listed_shares)
        traces = np.array([image.trace() for image in jumped]).T
        chosen = [self.which(*pair) for pair in zip(members.tolist(), traces * shares, strict=True)]
        for member, t, jump in zip(members.tolist(), times, chosen, strict=True):
            self.note(member, t, jump, batch)
        places = np.arange(len(members))
        seen = shares[chosen]
        sizes = step.block.made(
            (step.index, "jumps"), lambda _: np.array([*map(norm, jumps_of(step.operators))])
        )
        traces = traces[places, chosen]
        possible = traces * seen > _NO_RATE * sizes[chosen] ** 2 * batch.trace()
        if not possible.all():
            raise self.breakdown(batch.equation, times[possible.argmin()])
        self.log_likelihood[members] += np.log(seen)
        if len(jumped) > 1:
            array = np.stack([image.array for image in jumped], axis=2)[:, places, chosen]
            jumped = [batch.like(np.ascontiguousarray(array))]
        return self.normalised(jumped[0], times[0], members, traces)


class SimulatedClicks(PhotonCounter, Simulator):
    """A member clicks when its integrated rate has used up an exponential budget.

    Runs without any click have the probability ``silence``, and are left out.
    """

    order = 4
    is_exact = True

    def __init__(
        self,
        generators: Sequence[np.random.Generator],
        counters: RealCounters,
        silence: float = 0.0,
    ) -> None:
        super().__init__(len(generators), counters)
        self.generators = generators
        self._silence = silence
        self._budget = np.array([generator.standard_exponential() for generator in generators])
        if silence > 1 - defaults.ROUNDING_FLOOR:
            self._budget[:] = np.inf
        elif silence:
            self._budget = -np.log(silence + (1 - silence) * np.exp(-self._budget))

    def anew(self, generators: Sequence[np.random.Generator], grid: Grid) -> Simulator:
        return type(self)(generators, self.counters, self._silence)

    def expected(self, batch: Batch, step: Step) -> Batch:
        return batch.without_click(step)

    def blind(self, grid: Grid) -> Detector:
        return RecordedClicks([[]])

    def due(self, members: np.ndarray, survival: np.ndarray, stop: Times) -> np.ndarray:
        hazard = _hazard(survival)
        due = hazard > self._budget[members]
        self._budget[members] -= np.where(due, 0, hazard)
        self.defect[members] += np.maximum(-hazard, 0)  # a negative rate
        return due

    def when(
        self, members: np.ndarray, batch: Batch, now: np.ndarray, step: Step
    ) -> tuple[np.ndarray, Batch]:
        return batch.until(step, now, np.exp(-self._budget[members]))

    def which(self, member: int, rates: np.ndarray) -> int:
        generator = self.generators[member]
        self._budget[member] = generator.standard_exponential()
        uniform = generator.random()
        if len(rates) == 1:
            return 0
        sums = np.maximum(rates, 0).cumsum()
        return int(sums[:-1].searchsorted(uniform * sums[-1], "right"))


class SimulatedJumps(SimulatedClicks):
    """Every jump is drawn, so that kets stay kets. Only those that a detector sees are kept."""

    def __init__(
        self,
        generators: Sequence[np.random.Generator],
        counters: RealCounters,
        silence: float = 0.0,
    ) -> None:
        super().__init__(generators, counters, silence)
        self.needs_matrices = False

    def outcomes(self, batch: Batch, jumps: Sequence[Map]) -> tuple[list[Batch], Sequence[float]]:
        return [batch.transformed(jump) for jump in jumps], [1.0] * len(jumps)

    def note(self, member: int, t: float, jump: int, batch: Batch) -> None:
        efficiency = batch.efficiency
        if jump < len(efficiency) and self.generators[member].random() < efficiency[jump]:
            # The jumps after the channels are the dark counts of the same counters.
            super().note(member, t, jump % self.counters.channels, batch)


class RecordedClicks(PhotonCounter):
    """``records`` holds each member's clicks in order."""

    def __init__(
        self, records: Sequence[Sequence[Click]], counters: RealCounters = NO_COUNTERS
    ) -> None:
        super().__init__(len(records), counters)
        self._records = [[*record, (np.inf, 0)] for record in records]
        self._next = np.array([record[0][0] for record in self._records])

    def advance(self, batch: Batch, step: Step) -> Batch:
        return self._drained(super().advance(batch, step), step.end)

    def due(self, members: np.ndarray, survival: np.ndarray, stop: Times) -> np.ndarray:
        self.defect[members] += np.maximum(-_hazard(survival), 0)
        return self._next[members] <= stop

    def when(
        self, members: np.ndarray, batch: Batch, now: np.ndarray, step: Step
    ) -> tuple[np.ndarray, Batch]:
        return self._next[members], batch.flowed(step, now, self._next[members])

    def outcomes(self, batch: Batch, jumps: Sequence[Map]) -> tuple[list[Batch], Sequence[float]]:
        """A counter that clicks is alive, even if rounding ends its dead time a little later."""
        return super().outcomes(replace(batch, efficiency=self.counters.shares), jumps)

    def which(self, member: int, rates: np.ndarray) -> int:
        done = len(self.clicks[member])
        self._next[member] = self._records[member][done + 1][0]
        return self._records[member][done][1]

    def breakdown(self, equation: Equation, t: float) -> Exception:
        found = f"it is impossible by t = {t:g} for this system and light"
        found += f" (packets end where a weight of about {defaults.PACKET_TAIL:g} is left)"
        if not any(self.counters.dark_rate):
            found += "; if the counter has dark counts, give its `dark_rate`"
        if equation.weight is not None:
            found += ', or the hierarchy became unphysical; form="cascade" tells which'
        return ImpossibleRecordError(_checks.must("clicks", "be a record that can occur", found))

    def _drained(self, batch: Batch, t: float) -> Batch:
        """Without the photons that a source never emits, which could outweigh a rare record.

        If they are most of the state, the record lacks a click.
        """
        equation = batch.equation
        after = batch.equation.ladder_size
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
