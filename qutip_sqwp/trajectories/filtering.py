"""One run along measured records, and what a record needs of the convergence loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..errors import ImpossibleRecordError
from ..model.model import Model
from ..resolution import Resolution
from ..solvers.convergence_loop import Attempt, ConvergenceLoop
from ..solvers.observables import Observables
from ..solvers.problem import Problem
from ..solvers.run import Run
from .counters import RealCounters
from .counting import Click, RecordedClicks
from .current_filter import RecordedCurrent
from .detector import Detector
from .diffusive import Quadratures
from .grid import Grid
from .loop import TrajectoryLoop
from .mcsolve import counting_grid
from .series import SERIES_PRECISION
from .unconditional import run_fineness

# A filter tries at most this many spare levels for a record that is far from a typical one.
_MOST_SPARE = 64
# Below this error, more levels must halve it to be worth another try.
_ROUGHLY_RIGHT = 0.01
# A recorded click may lie anywhere in a packet's tail, so there a source keeps back only this.
_RECORD_EPSILON = 1e-26
# The series of all steps together are summed to this part of a run's target.
_SERIES_SHARE = 0.3
# All the cuts of a rank together may lose this part of it.
_RANK_SHARE = 0.1
# A click may come from a part of the state that is as faint as the tail of a packet, so between
# clicks each series is summed to this precision.
_CLICK_PRECISION = 1e-26

T = TypeVar("T")


class Records(ABC):
    """Some records of one detector, on the same times."""

    # The resolution that their convergence loop starts from.
    base = Resolution(varying=False)

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, members: np.ndarray) -> "Records": ...

    @abstractmethod
    def detector(self, grid: Grid) -> Detector:
        """One that replays them. They must lie in one of the :meth:`batches`."""

    @abstractmethod
    def rerouted(self, model: Model) -> Model:
        """The model with the outputs that the detector watches."""

    @property
    @abstractmethod
    def shares(self) -> Sequence[float]:
        """The part that is seen of each of those outputs."""

    @property
    def needs_matrices(self) -> bool:
        return False

    @property
    def cuts(self) -> Sequence[float]:
        """Times at which steps should end."""
        return ()

    @property
    def most_clicks(self) -> int:
        """Of any one record."""
        return 0

    def batches(self, size: int) -> Iterator[np.ndarray]:
        """The places of up to so many records that can advance together."""
        return _in_parts(np.arange(len(self)), size)


@dataclass(frozen=True, eq=False)
class CurrentRecords(Records):
    """``currents`` has a record along its first axis, and the intervals along its last."""

    quadratures: Quadratures
    currents: np.ndarray

    def __len__(self) -> int:
        return len(self.currents)

    def take(self, members: np.ndarray) -> Records:
        return replace(self, currents=self.currents[members])

    def detector(self, grid: Grid) -> Detector:
        return RecordedCurrent(self.currents, self.quadratures, grid)

    def rerouted(self, model: Model) -> Model:
        return self.quadratures.rerouted(model)

    @property
    def shares(self) -> Sequence[float]:
        return self.quadratures.efficiency

    @property
    def needs_matrices(self) -> bool:
        return bool(np.ma.is_masked(self.currents))

    def batches(self, size: int) -> Iterator[np.ndarray]:
        """Records with different masks obey different equations."""
        alike: dict[bytes, list[int]] = {}
        for member, mask in enumerate(np.ma.getmaskarray(self.currents)):
            alike.setdefault(mask.tobytes(), []).append(member)
        for members in alike.values():
            yield from _in_parts(np.array(members), size)


@dataclass(frozen=True, eq=False)
class ClickRecords(Records):
    counters: RealCounters
    clicks: Sequence[Sequence[Click]]

    base = Resolution(varying=False, epsilon=_RECORD_EPSILON)

    def __len__(self) -> int:
        return len(self.clicks)

    def take(self, members: np.ndarray) -> Records:
        return replace(self, clicks=[self.clicks[member] for member in members.tolist()])

    def detector(self, grid: Grid) -> Detector:
        return RecordedClicks(self.clicks, self.counters)

    def rerouted(self, model: Model) -> Model:
        return self.counters.rerouted(model)

    @property
    def shares(self) -> Sequence[float]:
        return self.counters.shares

    @property
    def needs_matrices(self) -> bool:
        return self.counters.mixes_states

    @property
    def cuts(self) -> Sequence[float]:
        """Several records share their steps, so their clicks lie inside them."""
        return [t for t, _ in self.clicks[0]] if len(self) == 1 else ()

    @property
    def most_clicks(self) -> int:
        return max(map(len, self.clicks))


def filter_loop(
    problem: Problem, records: Records, model: Model, observables: Observables, kept: range
) -> TrajectoryLoop:
    """For one run of the ``model``, which keeps the states at the places ``kept`` of `tlist`."""
    targets = model.resolution.targets
    grid = counting_grid(problem, records.rerouted(model), records.cuts)
    grid = grid.refined(run_fineness(problem.tol, model.resolution), len(targets))
    shared_out = targets[-1] * model.resolution.floor / max(grid.step_count, 1)
    precision = max(_SERIES_SHARE * shared_out, SERIES_PRECISION)
    loop = TrajectoryLoop(
        problem,
        grid,
        observables,
        records.shares,
        kept,
        precision=_CLICK_PRECISION if records.most_clicks else precision,
        is_watched=model.occupancy is not None,
        needs_matrices=records.needs_matrices,
    )
    if loop.is_pure and isinstance(records, CurrentRecords):
        # Kets may drop their faintest columns, such as those of light that came before the start.
        return replace(loop, loss=_RANK_SHARE * targets[-1] * model.resolution.floor)
    return loop


def convergence_along(
    problem: Problem, records: Records, solve: Callable[[Model], Run[T]], may_retry: bool = True
) -> ConvergenceLoop[T]:
    """The loop of any question about some ``records``."""
    return ConvergenceLoop(
        problem,
        solve,
        records.base,
        positive=True,
        fixed_steps=True,
        compares_states=True,
        retry=partial(more_levels, problem, records.most_clicks) if may_retry else None,
    )


def more_levels(
    problem: Problem, clicks: int, attempts: Sequence[Attempt[Any]]
) -> Resolution | None:
    """A rare record can need levels that the light on its own leaves empty."""
    last = attempts[-1]
    wider = replace(last.start, spare=max(2 * last.start.spare, 2))
    if last.run is None:
        if not isinstance(last.failure, ImpossibleRecordError):
            return None
        # Each click may take a photon from above the cutoff, or come from a packet's far tail.
        return wider if last.start.spare < clicks else _into_the_tails(problem, last.start)
    earlier = min((attempt.run.error for attempt in attempts[:-1] if attempt.run), default=math.inf)
    is_stuck = earlier < _ROUGHLY_RIGHT and not last.run.error < earlier / 2
    is_finite = all(light.most_photons < math.inf for light in problem.pulses)
    can_grow = not (problem.fixed or is_finite) and last.run.model.resolution.form.is_lindblad
    is_met = last.run.error <= problem.tol
    return (
        wider if can_grow and not (is_met or is_stuck or last.start.spare >= _MOST_SPARE) else None
    )


def _into_the_tails(problem: Problem, start: Resolution) -> Resolution | None:
    """Some sources follow their tails only as far as the target asks, so the finest is tried."""
    least = max((light.least_error for light in problem.pulses if light.is_source), default=0)
    if not least or problem.fixed or len(start.targets) > 1:
        return None
    return replace(start, spare=0, targets=(10 * least, least))


def _in_parts(members: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return iter(np.array_split(members, math.ceil(len(members) / size)))
