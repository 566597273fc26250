"""Advances a batch of matrices through the segments of a model."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.scan import Mesh
from ..integrators import select
from ..integrators.controller import StepController
from ..integrators.integrator import Integrator
from ..integrators.request import Request
from ..model.coupling import Coupling
from ..model.equation import Equation
from ..model.model import Model, Segment
from ..model.reversed import ReversedModel

# The states at this many times are reduced together.
_TIMES_AT_ONCE = 256


class Evolution:
    """``states`` at the time ``t``, from the system's matrices ``rhos`` of shape (B, size, size).

    Unless ``is_one_state`` is off, B is 1 and the matrix is Hermitian, which the steps exploit. In
    a model that starts in a steady state, ``rhos`` give only the trace of each member. Between
    calls the caller may replace ``states`` by any batch, and :meth:`ask` for something else.

    Attributes
    ----------
    is_limited
        Whether `nsteps` bounds the steps from one time to the next, as it does in QuTiP.
    methods
        The names of the integrators that have served, in order.
    """

    def __init__(
        self, model: Model | ReversedModel, rhos: np.ndarray, is_one_state: bool = True
    ) -> None:
        self._model = model
        self._resolution = model.resolution
        self._occupancy = model.occupancy
        self._segments = model.segments()
        self._segment = next(self._segments)
        self.t = self._segment.start
        if is_one_state and len(rhos) > self.equation.members:
            raise ValueError("Several matrices are not one state: give `is_one_state=False`.")
        self.states = model.first_states(rhos, self.equation)
        self._note_occupancy()
        self.request = Request(
            model.window[1], is_one_state=is_one_state and model.system.keeps_hermitian
        )
        self.controller = _controller(model, self.t)
        self.is_limited = False
        self.methods: dict[str, None] = {}

    @property
    def equation(self) -> Equation:
        return self._segment.equation

    def ask(self, **changes: Any) -> None:
        """Changes some fields of the :class:`Request`, for all further steps."""
        self.request = replace(self.request, **changes)

    def couple(self, coupling: Coupling) -> None:
        """From now on the state is the first member of a coupled batch. The others start at 0."""
        self._segment = self._segment.coupled(coupling)
        self._segments = (segment.coupled(coupling) for segment in self._segments)
        self.states = np.pad(self.states, [(0, 0), (0, coupling.members - 1), (0, 0)])

    def follow(self, model: Model, rhos: np.ndarray) -> None:
        """Go on from the system's matrices ``rhos``, in a model without light that starts now."""
        self.states = np.ascontiguousarray(rhos.swapaxes(0, 1))
        self.ask(end=model.window[1])
        self._segments = model.segments()
        self._segment = next(self._segments)

    def advance(self, until: float) -> None:
        for _ in self.steps(until):
            pass

    def visit(self, times: np.ndarray) -> Iterator[tuple[slice, Integrator]]:
        """Each part of the sorted ``times``, with the step that reports it."""
        self.ask(times=times)
        most_steps = self._resolution.options.get("nsteps") if self.is_limited else None
        reported = 0
        steps_since_report = 0
        for step in self.steps(times[-1]):
            steps_since_report += 1
            reached = int(times.searchsorted(step.last, "right"))
            for first in range(reported, reached, _TIMES_AT_ONCE):
                yield slice(first, min(first + _TIMES_AT_ONCE, reached)), step
                reported = reached
                steps_since_report = 0
            if steps_since_report > (most_steps or math.inf):
                raise RuntimeError(f"Excess work before t = {step.end:g}: raise options['nsteps'].")

    def steps(self, until: float) -> Iterator[Integrator]:
        """The steps up to ``until``, ending in the segment that reports that time."""
        while True:
            segment = self._segment
            is_final = until <= segment.last
            stop = float(max(min(until, segment.end), self.t) if is_final else segment.end)
            last = until if is_final else segment.last
            for step in self._across(segment, stop):
                step.last = step.end if step.end < stop else last
                yield step
                done = 1 - (self.request.end - step.end) / self.controller.span
                self._resolution.progress.update(done, self.equation.dimension)
            if is_final:
                return
            self._segment = next(self._segments)
            self.states = self._model.carried(self.states, segment, self._segment)

    def _across(self, segment: Segment, stop: float) -> Iterator[Integrator]:
        setup = (segment, self._resolution, self.request, self.controller)
        self._note_occupancy()  # the caller may have changed the states
        if stop <= self.t:
            yield Integrator(*setup, self.states, (self.t, stop))
        barred: list[type[Integrator]] = []
        # Those that took no step from the present time. They may serve again later.
        declined: list[type[Integrator]] = []
        while self.t < stop:
            kind = select.choose(*setup, barred + declined)
            step = kind(*setup, self.states, (self.t, stop))
            reached = self.t
            for _ in step.steps():
                reached = step.end
                yield step
                if self._occupancy is not None:
                    self._occupancy.add_matrices(step.sampled_system_states())
                select.review(step, stop)
            declined.append(kind)
            if reached > self.t:
                declined.clear()
                self.t = reached
                self.states = step.at(reached)
                self.methods[step.name] = None
            if not kind.may_resume:
                barred.append(kind)

    def _note_occupancy(self) -> None:
        if self._occupancy is not None:
            self._occupancy.add_matrices(self.equation.system_states(self.states))


def _controller(model: Model | ReversedModel, start: float) -> StepController:
    """The controller of the next evolution, whose steps are shorter than in the coarser run."""
    statistics = model.statistics
    controller = StepController(
        span=(model.window[1] - start) or math.inf,
        size=model.resolution.options.get("first_step"),
        bounds=statistics.bounds,
    )
    number = len(statistics.steps)
    if number < len(statistics.coarser_steps):
        starts, sizes = np.reshape(statistics.coarser_steps[number], (-1, 2)).T
        # The error of a step falls as the eighth power of its size.
        controller.limits = Mesh(starts, sizes * model.resolution.gain ** (1 / 8))
    statistics.steps.append(controller.history)
    return controller
