"""The costate Λ(t), solved backwards and then handed out forwards, beside the state.

Neither can be run against its own direction of time, since both are damped. So the backward run
keeps Λ as a polynomial on each of its steps. Where that would take much memory, it keeps only
*checkpoints*, and the steps between two of them are taken again when they are needed. The memory
then grows as the root of the number of steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.polynomials import gauss_points, interpolation_matrix
from ..integrators.integrator import Integrator
from ..model.model import Segment
from ..model.reversed import ReversedModel
from ..solvers.evolution import Evolution

# The polynomials between two checkpoints take this many bytes, or as many as all checkpoints do.
# That is enough for a hundred steps of a small system, which then needs no second run.
_LEAST_MEMORY = 2**23


class Stretch(NamedTuple):
    """Λ from ``start`` to ``end``, in the segment that starts at ``origin``.

    ``samples`` has the shape (dimension, nodes, members × dimension), for Gauss's nodes in the
    reversed time.
    """

    origin: float
    start: float
    end: float
    samples: np.ndarray

    @classmethod
    def of(cls, step: Integrator) -> "Stretch":
        nodes, _ = gauss_points(np.array(step.start), np.array(step.end), step.terms)
        costates = step.at_each(nodes)
        samples = costates.reshape(len(costates), step.terms, -1)
        return cls(-step.segment.end, -step.end, -step.start, samples)

    def at_each(self, times: np.ndarray) -> np.ndarray:
        """Of shape (dimension, times, members, dimension)."""
        dimension, terms, _ = self.samples.shape
        x = (self.start + self.end - 2 * times) / (self.end - self.start)
        values = interpolation_matrix(terms, x) @ self.samples.view(float)
        return values.view(complex).reshape(dimension, len(times), -1, dimension)


class _Checkpoint(NamedTuple):
    """The ``costates`` at the reversed time ``s``, and the size of the step that came next."""

    segment: Segment
    s: float
    costates: np.ndarray
    size: float | None


class Costate:
    """Runs the reversed ``model`` at once, from the system's ``observables`` at the last time."""

    def __init__(self, model: ReversedModel, observables: np.ndarray) -> None:
        self._model = model
        self._observables = observables
        evolution = Evolution(model, observables)
        first = next(model.segments())
        self._checkpoints = [_Checkpoint(first, evolution.t, evolution.states, None)]
        # The steps after the last checkpoint. The last of them is the earliest in real time.
        self._stretches: list[Stretch] = []
        held = 0
        stored = 0
        for step in _steps(evolution, model.window[1]):
            self._stretches.append(Stretch.of(step))
            held += self._stretches[-1].samples.nbytes
            if held > max(_LEAST_MEMORY, stored) and step.end < model.window[1]:
                costates = step.at(step.end)
                size = evolution.controller.size
                self._checkpoints.append(_Checkpoint(step.segment, step.end, costates, size))
                stored += costates.nbytes
                self._stretches.clear()
                held = 0
        self._reached = self._checkpoints.pop()

    def during(self, step: Integrator) -> Iterator[Stretch]:
        """Those that overlap a step of the state. The steps must come in their order."""
        origin = step.segment.start
        while (stretch := self._earliest()) is not None and stretch.origin <= origin:
            if stretch.origin == origin and stretch.end > step.start:
                if stretch.start < step.end:
                    yield stretch
                if stretch.end > step.end:
                    return
            self._stretches.pop()

    def _earliest(self) -> Stretch | None:
        while not self._stretches and self._checkpoints:
            segment, s, costates, size = checkpoint = self._checkpoints.pop()
            evolution = Evolution(self._model.resumed(segment, s, costates), self._observables)
            evolution.controller.size = size
            self._stretches = list(map(Stretch.of, _steps(evolution, self._reached.s)))
            self._reached = checkpoint
        return self._stretches[-1] if self._stretches else None


def _steps(evolution: Evolution, until: float) -> Iterator[Integrator]:
    evolution.ask(everywhere=True)
    return (step for step in evolution.steps(until) if step.end > step.start)
