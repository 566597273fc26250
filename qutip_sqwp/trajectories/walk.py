"""Takes a batch of conditional states along a grid, and collects what the user asked for."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks, defaults
from ..errors import UnphysicalStateError
from ..integrators.batch import Batch, Kets, Matrices
from ..integrators.grid import Grid, Step
from ..light.from_qobj import factor
from ..model.equation import Equation
from ..solvers.observables import Observables
from ..solvers.problem import Problem

_USE_CASCADE = 'Use form="cascade", whose states stay physical.'


class Detector(ABC):
    """Makes the steps of one batch, and keeps its records."""

    needs_matrices, keeps_positive = False, True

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
            raise self.breakdown(batch.equation, t)
        self.log_likelihood[members] += np.log(traces)
        return batch.divided(traces)

    def breakdown(self, equation: Equation, t: float) -> Exception:
        """The error for a state that has lost all its probability."""
        if equation.weight is None:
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
        return {key: _column(key, self.values.pop(key)) for key in list(self.values)}


@dataclass
class Walk:
    """``kept`` lists the output times whose system states are returned."""

    problem: Problem
    grid: Grid
    observables: Observables
    efficiency: Sequence[float]
    kept: range = range(0)
    precision: float = defaults.SERIES_PRECISION

    @property
    def is_pure(self) -> bool:
        """Whether every jump is observed, so that kets stay kets."""
        system = self.problem.system
        return (
            all(efficiency == 1 for efficiency in self.efficiency)
            and system.superoperator is None
            and all(len(each.signs) == system.channels for each in self.grid.equations)
        )

    def run(self, detector: Detector, deadline: float = np.inf) -> Track | None:
        """A batch of an ensemble; None if the clock passes ``deadline`` first."""
        track = Track(detector, {key: [] for key in self.observables.given})
        with np.errstate(all="ignore"):  # a diverging hierarchy is reported by the detector
            return None if any(time.time() > deadline for _ in self._events(track)) else track

    def follow(self, detector: Detector, bar: Any = None) -> Track:
        """A batch that runs to the end, with a progress bar over the output times."""
        track = Track(detector, {key: [] for key in self.observables.given})
        with np.errstate(all="ignore"):
            for event in self._events(track):
                if bar is not None and isinstance(event, int) and event:
                    bar.update()
        return track

    def _events(self, track: Track) -> Iterator[Any]:
        detector, t = track.detector, self.problem.start
        pure = self.is_pure and not detector.needs_matrices
        first, state = self.grid.model.steady or (self.grid.model.bare, self.problem.rho0)
        columns = factor(state) if pure else state
        array = np.repeat(columns[:, None], detector.members, axis=1)
        kind = Kets if pure else Matrices
        batch: Batch = kind(first, array, self.efficiency, self.precision)
        for event in self.grid:
            if isinstance(event, Step):
                batch, t = detector.advance(batch, event), event.end
            elif isinstance(event, Equation):
                batch = detector.normalised(batch, t).moved(event, t)
            else:
                batch = detector.normalised(batch, t)
                self._report(track, batch, event)
            yield event

    def _report(self, track: Track, batch: Batch, place: int) -> None:
        rhos, equation, detector = batch.system_states(), batch.equation, track.detector
        t = float(self.problem.times[place])
        values = self.observables.of_system([t] * len(rhos), rhos)
        suspect = equation.weight is not None or not detector.keeps_positive
        outputs = equation.operators(t).outputs if self.observables.fields or suspect else []
        for key, observable in self.observables.fields.items():
            values[key] = batch.observe(observable, outputs[observable.channel])
        if suspect:
            rates = np.min([batch.flux(output) for output in outputs], axis=0) / self.problem.rate
            lowest = np.minimum(np.linalg.eigvalsh(rhos)[:, 0], rates)
            detector.defect = np.maximum(detector.defect, -lowest)
        for key, column in track.values.items():
            column.append(values[key])
        if place in self.kept:
            track.states.append(rhos.copy())
        track.final = rhos


def _column(key: Any, values: list[Any]) -> np.ndarray:
    try:
        return np.array(values)
    except ValueError:
        found = "its values differ in shape"
        raise ValueError(
            _checks.must(f"e_ops[{key!r}]", "give values of one shape", found)
        ) from None


def unphysical(defect: float, form: str) -> str:
    """What to say of conditional states with this defect, if anything."""
    if defect <= defaults.UNPHYSICAL:
        return ""
    return (
        f"A conditional state of the {form} form became unphysical, by {defect:.2g}: it has a "
        f"negative eigenvalue or rate, or a record that cannot occur. "
        + ("" if form == "cascade" else f"{_USE_CASCADE} ")
    )


def started(problem: Problem, rho0: Any, times: np.ndarray) -> Problem:
    """The problem of a detector, which needs a true state."""
    problem = problem.starting(rho0, times)
    if not problem.system.keeps_hermitian:
        found = "a superoperator there or in `H` does not; only mesolve takes a counting field"
        raise ValueError(_checks.must("c_ops", "keep the state Hermitian for a detector", found))
    return problem
