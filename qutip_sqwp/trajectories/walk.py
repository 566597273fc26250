"""Takes a batch of conditional states along a grid, and collects what the user asked for."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks, defaults
from ..errors import TruncationWarning, UnphysicalStateError, warn
from ..forms.stage import Stage
from ..light.from_qobj import factor
from ..solvers.observables import Observables
from ..solvers.problem import Problem
from .batch import Batch, Kets, Matrices
from .grid import Grid, Report, Step

_USE_CASCADE = 'Use form="cascade", whose states stay physical.'


class Detector(ABC):
    """Makes the steps of one batch, and keeps its records."""

    needs_matrices = False

    def __init__(self, members: int) -> None:
        self.members = members
        self.log_likelihood = np.zeros(members)
        # How far each member has strayed from physics, on the scale of a probability.
        self.defect = np.zeros(members)

    @abstractmethod
    def advance(self, batch: Batch, step: Step) -> Batch:
        """The states at the end of the step."""

    @abstractmethod
    def record(self, member: int) -> dict[str, Any]:
        """The attributes that the result of this member gets."""

    def normalised(self, batch: Batch, t: float, members: Any = slice(None)) -> Batch:
        """The states with trace one; what they had goes into the likelihood."""
        traces = batch.trace()
        if not (0 < traces.min() <= traces.max() < np.inf):
            raise self.breakdown(batch.stage, t)
        self.log_likelihood[members] += np.log(traces)
        return batch.divided(traces)

    def breakdown(self, stage: Stage, t: float) -> Exception:
        """The error for a state that has lost all its probability."""
        if stage.weight is None:
            return ValueError(f"The record has probability zero at t = {t:g}.")
        return UnphysicalStateError(
            f"The hierarchy became unphysical at t = {t:g}: a probability is NaN, zero or "
            f"negative. {_USE_CASCADE}"
        )


@dataclass
class Track:
    """What a batch left: each array has the times along its first axis, then the members."""

    detector: Detector
    values: dict[Any, list[Any]]
    states: list[np.ndarray] = field(default_factory=list)
    final: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def columns(self) -> dict[Any, np.ndarray]:
        return {key: np.array(self.values.pop(key)) for key in list(self.values)}


@dataclass
class Walk:
    """``kept`` lists the output times whose system states are returned."""

    problem: Problem
    grid: Grid
    observables: Observables
    efficiency: Sequence[float]
    kept: Any = ()

    @property
    def is_pure(self) -> bool:
        """Whether every jump is observed, so that kets stay kets."""
        system = self.problem.system
        return (
            all(efficiency == 1 for efficiency in self.efficiency)
            and not system.c_ops
            and system.superoperator is None
            and all(ladder.radiates for stage in self.grid.stages for ladder in stage.ladders)
        )

    def run(self, detector: Detector, deadline: float = np.inf, bar: Any = None) -> Track | None:
        """None if the clock passes ``deadline`` first."""
        batch, t = self._initial(detector), self.problem.start
        track = Track(detector, {key: [] for key in self.observables.given})
        with np.errstate(all="ignore"):  # a diverging hierarchy is reported by the detector
            for event in self.grid:
                if isinstance(event, Step):
                    batch, t = detector.advance(batch, event), event.end
                    if time.time() > deadline:
                        return None
                    continue
                batch = detector.normalised(batch, t)
                if isinstance(event, Report):
                    self._report(track, batch, event)
                    if bar is not None and event.place:
                        bar.update()
                else:
                    batch = batch.moved(event, t)
        return track

    def _initial(self, detector: Detector) -> Batch:
        pure = self.is_pure and not detector.needs_matrices
        columns = factor(self.problem.rho0) if pure else self.problem.rho0
        array = np.repeat(columns[:, None], detector.members, axis=1)
        return (Kets if pure else Matrices)(self.grid.schedule.stage(), array, self.efficiency)

    def _report(self, track: Track, batch: Batch, report: Report) -> None:
        rhos, stage, detector = batch.system_states(), batch.stage, track.detector
        values = self.observables.of_system(float(self.problem.times[report.place]), rhos)
        suspect = stage.weight is not None or detector.needs_matrices
        outputs = stage.operators(report.t).outputs if self.observables.fields or suspect else []
        for key, observable in self.observables.fields.items():
            values[key] = batch.observe(observable, outputs[observable.channel])
        if suspect:
            rates = np.min([batch.flux(output) for output in outputs], axis=0) / self.problem.rate
            lowest = np.minimum(np.linalg.eigvalsh(rhos)[:, 0], rates)
            detector.defect = np.maximum(detector.defect, -lowest)
        for key, column in track.values.items():
            column.append(values[key])
        if report.place in self.kept:
            track.states.append(rhos.copy())
        track.final = rhos


def per_channel(name: str, value: Any, problem: Problem, *bounds: float) -> list[float]:
    """One number for all channels, or a list with one for each."""
    count = len(problem.system.L)
    listed = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value] * count
    if len(listed) != count:
        requirement = f"be one number, or one for each of the {count} channel(s)"
        raise ValueError(_checks.must(name, requirement, f"it has {len(listed)}"))
    return [_checks.real(name, each, *bounds) for each in listed]


def warn_if_unphysical(defect: float, form: str, method: str = "kraus") -> None:
    if not defect <= defaults.UNPHYSICAL:
        remedies = [] if form == "cascade" else [_USE_CASCADE]
        if method != "kraus":
            remedies.append(f'The steps of "{method}" can cause this; leave options["method"] out.')
        warn(
            f"A conditional state of the {form} form became unphysical, by {defect:.2g}: it has a "
            f"negative eigenvalue or rate, or a record that cannot occur. {' '.join(remedies)}",
            TruncationWarning,
        )
