"""Advances a batch of matrices through the segments of a model."""

import math
from collections.abc import Iterator

import numpy as np

from .. import defaults
from .._scan import Mesh
from ..integrators import INTEGRATORS
from ..integrators.integrator import Demand, Integrator
from ..model.equation import Equation
from ..model.model import Model, Segment, carry


class Evolution:
    """``states`` at the time ``t``, from the system's matrices ``rhos`` of shape (B, size, size).

    In a model that starts in a steady state, they give only the trace of each member.
    Between calls the caller may replace ``states`` by any batch, and change ``demand``.
    """

    def __init__(self, model: Model, rhos: np.ndarray, hermitian: bool = True) -> None:
        self._resolution = resolution = model.resolution
        self._segments = model.segments()
        self._segment = next(self._segments)
        self.t = self._segment.start
        first, states = model.bare, rhos.swapaxes(0, 1)
        if model.steady is not None:
            first, states = (
                model.steady[0],
                model.steady[1][:, None] * states.trace(0, 0, 2)[:, None],
            )
        self.states = carry(states, first, self.equation, self.t)
        self.occupancy = model.occupancy
        if self.occupancy is not None:
            self.occupancy.add_matrices(self.equation.system_states(self.states))
        hermitian = hermitian and model.system.keeps_hermitian
        self.demand = Demand(model.window[1], hermitian, size=resolution.options.get("first_step"))
        self.demand.span = (model.window[1] - self.t) or math.inf
        # Whether `nsteps` bounds the steps from one time to the next, as it does in QuTiP.
        self.is_limited = False
        # The names of the integrators that served.
        self.methods: dict[str, None] = {}
        if coarser := resolution.coarser_steps[len(resolution.steps) :][:1]:
            starts, sizes = np.reshape(coarser[0], (-1, 2)).T
            self.demand.shorter = Mesh(starts, sizes * resolution.gain**0.125)
        resolution.steps.append(self.demand.steps)

    @property
    def equation(self) -> Equation:
        return self._segment.equation

    def follow(self, model: Model, rhos: np.ndarray) -> None:
        """Go on from the system's matrices ``rhos``, in a model without light that starts now."""
        self.states = np.ascontiguousarray(rhos.swapaxes(0, 1))
        self._segments, self.demand.end = model.segments(), model.window[1]
        self._segment = next(self._segments)

    def advance(self, until: float) -> None:
        for _ in self.steps(until):
            pass

    def visit(self, times: np.ndarray) -> Iterator[tuple[slice, Integrator]]:
        """Each part of the sorted ``times``, with the step that reports it."""
        self.demand.wanted = times
        most = self._resolution.options.get("nsteps") if self.is_limited else None
        done = count = 0
        for step in self.steps(times[-1]):
            stop, count = int(times.searchsorted(step.last, "right")), count + 1
            for first in range(done, stop, defaults.TIMES_AT_ONCE):
                yield slice(first, min(first + defaults.TIMES_AT_ONCE, stop)), step
                done, count = stop, 0
            if count > (most or math.inf):
                raise RuntimeError(f"Excess work before t = {step.end:g}: raise options['nsteps'].")

    def steps(self, until: float) -> Iterator[Integrator]:
        """The steps up to ``until``, ending in the segment that reports that time."""
        while True:
            segment = self._segment
            arrived = until <= segment.last
            stop = float(max(min(until, segment.end), self.t) if arrived else segment.end)
            for step in self._across(segment, stop):
                step.last = step.end if step.end < stop else until if arrived else segment.last
                yield step
                done = 1 - (self.demand.end - step.end) / self.demand.span
                self._resolution.progress.update(done, self.equation.dimension)
            if arrived:
                return
            self._segment = next(self._segments)
            if self.equation is not segment.equation:
                self.states = carry(self.states, segment.equation, self.equation, self.t)

    def _across(self, segment: Segment, stop: float) -> Iterator[Integrator]:
        setup, kinds = (segment, self._resolution, self.demand), list(INTEGRATORS)
        if self.occupancy is not None:  # the caller may have changed the states
            self.occupancy.add_matrices(self.equation.system_states(self.states))
        if stop <= self.t:
            yield Integrator(*setup, self.states, (self.t, stop))
        while self.t < stop:
            kind = next(each for each in kinds if each.serves(*setup))
            step, reached = kind(*setup, self.states, (self.t, stop)), self.t
            for _ in step.steps():
                reached = step.end
                yield step
                if self.occupancy is not None:
                    self.occupancy.add_matrices(step.sampled_system_states())
            if reached > self.t:
                self.t, self.states, self.methods[step.name] = reached, step.at(reached), None
            if not kind.may_resume:
                kinds.remove(kind)
